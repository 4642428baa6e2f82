"""The smoothed and HiGHS solvers, and what chooses and combines them."""
