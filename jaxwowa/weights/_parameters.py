"""Checks on the parameters of the families."""

import math
import operator
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Tail = Literal["upper", "lower"]
Vector = NDArray[np.float64]


def count(name: str, value: Any, *, least: int = 1) -> int:
    """Return ``value`` as a number of weights."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(
            f"{name} is the number of weights and must be an integer, not {value!r}"
        ) from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, not {number}")
    return number


def real(name: str, value: Any, *, most: float = math.inf, zero: bool = True) -> float:
    """Return ``value`` as a finite float from 0 to ``most``; ``zero`` says if 0 is allowed."""
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be one real number, not {value!r}")
    number = float(value)
    if not (math.isfinite(number) and 0 <= number <= most) or (number == 0 and not zero):
        interval = ("[0, " if zero else "(0, ") + ("inf)" if math.isinf(most) else f"{most:g}]")
        raise ValueError(f"{name} must lie in {interval}, not {number:g}")
    return number


def is_upper(tail: Tail) -> bool:
    """Say whether ``tail`` names the largest outcomes."""
    if tail not in ("upper", "lower"):
        raise ValueError(f"tail must be 'upper' or 'lower', not {tail!r}")
    return tail == "upper"
