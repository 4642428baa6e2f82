"""The public evaluation functions."""

from .averages import owa, subgradient, value_and_subgradient, wowa
from .distribution import cvar, gini, lorenz, quantile

__all__ = [
    "cvar",
    "gini",
    "lorenz",
    "owa",
    "quantile",
    "subgradient",
    "value_and_subgradient",
    "wowa",
]
