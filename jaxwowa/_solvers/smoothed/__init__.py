"""The first-order solver: restarted Halpern PDHG whose dual step is the smoothed gradient."""

from .driver import solve_smoothed

__all__ = ["solve_smoothed"]
