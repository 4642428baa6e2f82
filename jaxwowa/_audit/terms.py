"""The audit's own formulas for one term: its value, and whether v is one of its dual points."""

import numpy as np

from .._model.arrays import Array
from .._model.model import Term
from .._model.precision import EPS

_SELECTIVE = 2048  # with more outcomes than this, a tail is selected before it is sorted


def _partial_sums(values: Array) -> Array:
    return np.concatenate([[0.0], np.cumsum(values, dtype=np.longdouble).astype(float)])


def _leading(term: Term, y: Array) -> Array:
    """Enough of the largest outcomes to cover the term's reach, in order."""
    count = int(1.1 * term.reach * y.size) + 2
    while y.size > _SELECTIVE and 2 * count < y.size:
        top = np.argpartition(y, -count)[-count:]
        if term.p[top].sum() > term.reach * (1 + 1e-9):
            return top[np.argsort(-y[top])]
        count *= 3
    return np.argsort(-y)


def weights(term: Term, y: Array) -> Array:
    """The omega of (7), in y's own order."""
    if not term.convex:
        return _any_weights(term, y)
    order = _leading(term, y)
    p = term.p[order]
    levels = _partial_sums(p)
    segment = np.searchsorted(term.knots[1:-1], levels)
    first, last = term.slopes[segment[:-1]], term.slopes[segment[1:]]
    # A difference of w* would lose a tiny p, so it is kept between the slopes that it averages.
    omega = term.p * term.slopes[-1]
    omega[order] = np.diff(np.interp(levels, term.knots, term.heights)).clip(p * last, p * first)
    return omega


def _any_weights(term: Term, y: Array) -> Array:
    """For slopes in any order. A huge outcome beside a knot gets no weight from rounding."""
    order = np.argsort(-y)
    p = term.p[order]
    levels = _partial_sums(p)
    nearest = term.knots[np.searchsorted((term.knots[1:] + term.knots[:-1]) / 2, levels)]
    levels = np.where(np.abs(levels - nearest) <= 4 * EPS * (nearest > 0), nearest, levels)
    first = np.searchsorted(term.knots[1:-1], levels[:-1], side="right")
    within = np.searchsorted(term.knots[1:-1], levels[1:]) <= first
    omega, rises = np.empty(y.size), np.diff(np.interp(levels, term.knots, term.heights))
    omega[order] = np.where(within, p * term.slopes[first], rises)
    return omega


def evaluate(term: Term, y: Array) -> float:
    """The term's value at these outcomes, by (6)."""
    return float(weights(term, y) @ y)


def as_dual_point(term: Term, v: Array) -> tuple[Array, float] | None:
    """None if v is outside the polytope of (35), where partial sums by falling v/p stay under w*.

    Otherwise v with each entry exactly within its limits, so that a huge outcome cannot magnify
    its rounding, and the rounding that is left in the partial sums, as a share of the mass.
    """
    if not term.convex:
        return None
    steepest = max(abs(term.slopes[0]), abs(term.slopes[-1]))
    slack = (1e-11 + 1e-15 * v.size) * term.mass + 1e-14 * min(steepest, v.size * term.mass)
    least = term.p * term.slopes[-1]
    inside = v.clip(least, term.p * term.slopes[0])
    if not np.abs(v - inside).max() <= slack:
        return None
    raised = np.flatnonzero(inside > least)  # the others come last, and cannot add to the excess
    raised = raised[np.argsort(-inside[raised] / term.p[raised])]
    ceiling = np.interp(_partial_sums(term.p[raised]), term.knots, term.heights)
    excess = max((_partial_sums(inside[raised]) - ceiling).max(), abs(inside.sum() - term.total))
    return (inside, float(excess / (term.mass or 1.0))) if excess <= slack else None
