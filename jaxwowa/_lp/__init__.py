"""Exact answers from HiGHS: the paper's linear programs, in full or reduced."""
