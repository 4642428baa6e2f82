"""The first-order solver: restarted Halpern PDHG whose dual step is the smoothed gradient."""

from .batch import solve_smoothed_batch
from .driver import solve_smoothed
from .run import Run

__all__ = ["Run", "solve_smoothed", "solve_smoothed_batch"]
