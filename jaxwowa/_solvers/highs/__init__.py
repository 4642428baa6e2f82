"""Exact answers from HiGHS: the paper's linear programs, in full or reduced."""

from .cost import estimate_seconds
from .exact import solve_model
from .reduced import REDUCED_START_TOL, solve_reduced

__all__ = ["REDUCED_START_TOL", "estimate_seconds", "solve_model", "solve_reduced"]
