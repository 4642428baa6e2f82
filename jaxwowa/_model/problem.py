"""An optimisation problem, checked once."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array, large_constant, matrix, sized, vector
from .criteria import Bound, Linear, Steps, Wowa
from .regions import Polyhedron, Simplex
from .units import Units, measure_units


class Criterion(NamedTuple):
    """A convex WOWA of ``sign * y``: the objective, or a bound with the limit ``sign * rho``."""

    sign: int
    steps: Steps
    p: Array
    mass: float  # the sum of |w|
    heights: Array  # w* at the knots
    limit: float | None

    @property
    def total(self) -> float:
        """The sum of w."""
        return float(self.heights[-1])


class Problem:
    """Optimise a function of the outcomes ``y = C @ x + offset`` over the decisions ``x``.

    Give one of ``maximize`` and ``minimize``, as a :class:`Wowa` or a :class:`Linear`.
    ``subject_to`` lists bounds such as ``risk >= rho``, and ``over`` is a :class:`Simplex` (the
    default) or a :class:`Polyhedron`. ``C`` is dense, ``scipy.sparse`` or a DataFrame, whose
    column names label the solution. The data are copied; treat a problem as read-only.

    >>> Problem([[2, 0], [0, 1]], maximize=Wowa([0.25, 0.75]))
    Problem(2 outcomes, 2 decisions, maximize=Wowa(n=2), over=Simplex())
    """

    def __init__(
        self,
        C: Any,
        *,
        maximize: Wowa | Linear | None = None,
        minimize: Wowa | Linear | None = None,
        subject_to: Iterable[Bound] | Bound = (),
        over: Simplex | Polyhedron | None = None,
        offset: ArrayLike | None = None,
    ) -> None:
        if (maximize is None) == (minimize is None):
            raise ValueError("give exactly one of maximize= and minimize=")
        self.maximize, self.minimize = maximize, minimize
        self._sign, name = (1, "minimize") if maximize is None else (-1, "maximize")
        objective = minimize if maximize is None else maximize
        if not isinstance(objective, Wowa | Linear):
            raise TypeError(f"{name} must be a jw.Wowa or a jw.Linear, not {_kind(objective)}")
        self.over = Simplex() if over is None else over
        if not isinstance(self.over, Simplex | Polyhedron):
            raise TypeError(f"over must be jw.Simplex() or a jw.Polyhedron, not {_kind(over)}")

        self.C = matrix(C, "C")
        m, q = self.C.shape
        if not m or not q:
            raise ValueError(f"C has shape {(m, q)}; it needs at least one row and one column")
        self._labels = tuple(map(str, C.columns)) if hasattr(C, "columns") else None
        given = vector(0.0 if offset is None else offset, "offset", scalar=True)
        self.offset = sized(given, m, "offset", "row of C")
        self._region = self.over._region(q)

        # Everything below describes the minimisation of sign * objective.
        self._objective: Criterion | None = None
        self._on_outcomes, self._cost, self._constant = np.zeros(m), np.zeros(q), 0.0
        if isinstance(objective, Wowa):
            self._objective = _criterion(objective, self._sign, None, m, name)
        else:
            if objective.x is not None:
                self._cost += self._sign * sized(objective.x, q, "Linear's x", "column of C")
            if objective.y is not None:
                g = self._sign * sized(objective.y, m, "Linear's y", "row of C")
                self._cost += g @ self.C
                self._on_outcomes, self._constant = g, float(g @ self.offset)

        self.subject_to = tuple(subject_to) if isinstance(subject_to, Iterable) else (subject_to,)
        bounds = []
        for j, bound in enumerate(self.subject_to):
            place = f"subject_to[{j}]"
            if not isinstance(bound, Bound):
                raise TypeError(f"{place} must be a bound like `risk >= rho`, not {_kind(bound)}")
            bounds.append(_criterion(bound.wowa, bound.sign, bound.sign * bound.rho, m, place))
        self._bounds = tuple(bounds)

    @property
    def _criteria(self) -> tuple[Criterion, ...]:
        """The objective, if it is a WOWA, then the bounds."""
        return self._bounds if self._objective is None else (self._objective, *self._bounds)

    @cached_property
    def _counted(self) -> Array:
        """A mask of the outcomes that count for anything."""
        counted = self._on_outcomes != 0
        for criterion in self._criteria:
            counted |= criterion.p > 0
        return counted

    @cached_property
    def _shift(self) -> float:
        """A large constant in the offset. Sums are taken without it, or it would swamp them."""
        return large_constant(self.offset[self._counted]) if self._counted.any() else 0.0

    @cached_property
    def _units(self) -> Units:
        return measure_units(self)

    def __repr__(self) -> str:
        m, q = self.C.shape
        goal = f"minimize={self.minimize}" if self._sign > 0 else f"maximize={self.maximize}"
        bounds = f", subject_to={list(self.subject_to)}" if self.subject_to else ""
        return f"Problem({m} outcomes, {q} decisions, {goal}{bounds}, over={self.over})"


def _kind(value: Any) -> str:
    return f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__


def _criterion(wowa: Wowa, sign: int, limit: float | None, m: int, place: str) -> Criterion:
    k = wowa._first_rise(sign)
    if k is not None:
        shape, order, use, other, tail = {
            1: ("convex", "decreasing", "minimised or bounded above", "maximise it", "upper"),
            -1: ("concave", "increasing", "maximised or bounded below", "minimise it", "lower"),
        }[sign]
        remedy = "Use monotone weights"
        if wowa._first_rise(-sign) is None:
            other = other if limit is None else "turn the bound round"
            remedy = f"Either {other}, or reverse them (w[::-1], or tail={tail!r} in jw.weights)"
        raise ValueError(
            f"{place}: this WOWA is not {shape}. Only {order} weights can be {use}, and w[{k}] "
            f"breaks that order (w[0] weighs the largest outcome). {remedy}."
        )
    p = np.full(m, 1 / m) if wowa.p is None else sized(wowa.p, m, f"{place}: p", "row of C")
    steps = wowa._oriented(sign)
    if (steps.slopes[1:] > steps.slopes[:-1]).any():  # by rounding only
        from scipy.optimize import isotonic_regression  # slow to import, and seldom needed

        fit = isotonic_regression(steps.slopes, weights=np.diff(steps.knots), increasing=False)
        steps = steps._replace(slopes=fit.x)
    w = steps.slopes * np.diff(steps.knots)
    heights = np.append(0.0, np.cumsum(w, dtype=np.longdouble).astype(float))
    return Criterion(sign, steps, p, float(np.abs(w).sum()), heights, limit)
