"""Solve a grid of problems, over devices and hosts, into a folder that survives a crash."""

from .run import sweep
from .table import load_sweep

__all__ = ["load_sweep", "sweep"]
