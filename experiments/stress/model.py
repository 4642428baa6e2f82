"""A problem as plain arrays, evaluated straight from the paper's definitions."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


@dataclass(frozen=True)
class Term:
    """A WOWA for which ``sign * WOWA`` is convex. As a bound, ``sign * (WOWA - rho) <= 0``."""

    knots: Array  # (n + 1,), from 0 to 1
    w: Array  # (n,): the weight between two knots, largest outcomes first
    p: Array  # sums to 1
    sign: int
    signed: bool = False
    as_quantifier: bool = False
    rho: float = 0.0

    def weights(self, order: Array) -> Array:
        """Equation (7): the weight of each outcome, if they fall in this order."""
        mass, omega = np.append(0.0, np.cumsum(self.p[order])), np.empty(order.size)
        omega[order] = np.diff(np.interp(mass, self.knots, np.append(0.0, np.cumsum(self.w))))
        return omega

    def __call__(self, y: Array) -> float:
        """Equation (6)."""
        order = np.argsort(-y)
        return float(self.weights(order)[order] @ y[order])


@dataclass(frozen=True)
class Rows:
    """``A x = b`` in the first ``equalities`` rows, ``A x <= b`` in the rest, and a box."""

    A: Array
    b: Array
    equalities: int
    lower: Array
    upper: Array
    integer: Array

    def violation(self, x: Array) -> float:
        residual = self.A @ x - self.b
        residual[: self.equalities] = np.abs(residual[: self.equalities])
        parts = [
            residual / np.maximum(1, np.abs(self.A) @ np.abs(x)),
            np.maximum(self.lower - x, x - self.upper) / np.maximum(1, np.abs(x)),
            np.abs(x - np.round(x))[self.integer],
        ]
        return float(np.concatenate(parts).max(initial=0.0))


@dataclass(frozen=True)
class Model:
    """Minimise ``sign`` times the WOWA ``objective``, or else ``on_y @ y + on_x @ x``."""

    C: Array
    offset: Array
    sign: int
    objective: Term | None
    on_y: Array
    on_x: Array
    bounds: tuple[Term, ...]
    rows: Rows

    def outcomes(self, x: Array) -> Array:
        return self.C @ x + self.offset

    def value(self, x: Array) -> float:
        y = self.outcomes(x)
        return self.objective(y) if self.objective else float(self.on_y @ y + self.on_x @ x)

    def violation(self, x: Array) -> float:
        y = self.outcomes(x)
        excess = [b.sign * (b(y) - b.rho) / max(1, abs(b.rho)) for b in self.bounds]
        return max([self.rows.violation(x), *excess])
