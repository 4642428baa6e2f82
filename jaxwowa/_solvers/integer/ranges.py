"""What the region says of a term's outcomes: their limits, and a linear floor under the term."""

from collections.abc import Callable, Iterable
from time import perf_counter

import numpy as np
from scipy import sparse

from ... import _budget as budget
from ..._audit.terms import evaluate
from ..._model.arrays import Array, dense
from ..._model.model import Function, Model, Term
from ..._model.precision import ROUNDING
from ..._model.regions import Entries, Region
from .windows import concave_floor, layers

_MOST_CELLS = 5e6  # outcomes times decisions that can be sorted in a fraction of a second
_CALL = 500  # outcomes that could be sorted in the time that a call takes


class UnlimitedOutcomeError(ValueError):
    """No big-M exists. ``find`` restates it with the user's names."""

    def __init__(self, function: int, outcome: int, side: str) -> None:
        super().__init__(function, outcome, side)
        self.function, self.outcome, self.side = function, outcome, side


def _corners(region: Region) -> Array | None:
    """Steps such that the region lies among the points ``lower + step_j e_j``, if there are any."""
    if region.budget is None or not np.isfinite(region.lower).all():
        return None
    a = region.row(region.budget)
    return (region.b[region.budget] - a @ region.lower) / a if (a > 0).all() else None


def greatest_leads(term: Term, region: Region) -> Array | None:
    """The most by which each counted outcome can exceed each other, if that is quick to find."""
    present, steps = np.flatnonzero(term.p), _corners(region)
    if steps is None or present.size**2 * (steps.size + 20) > 10 * _MOST_CELLS:
        return None
    rows = term.operator.rows(present)
    corners = (rows @ region.lower + term.offset[present])[:, None] + dense(rows) * steps
    rounding = ROUNDING * (np.abs(corners) + (abs(rows) @ np.abs(region.lower))[:, None])
    below = corners - rounding
    return np.array([(y - below).max(axis=1) for y in corners + rounding])


def outcome_limits(term: Term, region: Region) -> tuple[Array, Array, bool]:
    """Those of the counted outcomes, from the box and the budget, and whether they are exact."""
    present = np.flatnonzero(term.p)
    rows, offset = term.operator.rows(present), term.offset[present]
    (i, j, a), (lower, upper), steps = Entries.of(rows), region.box, _corners(region)
    i, j, a = i[a != 0], j[a != 0], a[a != 0]
    limits = []
    for sign in (-1.0, 1.0):
        budget.check()
        parts = sign * a * np.where(sign * a > 0, upper[j], lower[j])
        most = np.bincount(i, parts + ROUNDING * np.abs(parts), offset.size)
        if steps is not None:
            gains = np.where(np.bincount(i, minlength=offset.size) < steps.size, 0.0, -np.inf)
            np.maximum.at(gains, i, sign * a * steps[j])
            rounding = ROUNDING * (abs(rows) @ np.abs(region.lower) + np.abs(gains))
            most = np.minimum(most, sign * (rows @ region.lower) + gains + rounding)
        limits.append(offset + sign * (most + ROUNDING * np.abs(offset)))
    on_simplex = steps is not None and bool((region.lower + steps <= region.upper).all())
    return limits[0], limits[1], region.b.size == int(on_simplex)


def tightest_limits(
    model: Model, index: int, least: Callable[[Array], float | None], *, thorough_until: float
) -> tuple[Array, Array] | None:
    """The finite limits of one term's counted outcomes, or None if ``least`` could not find them.

    ``least`` bounds a linear function of x from below. It is asked for each infinite limit, and
    for the others too until the clock reads ``thorough_until``.
    """
    term = model.terms[index]
    low, high, exact = outcome_limits(term, model.region)
    exact &= not model.constraints
    for k, i in enumerate(np.flatnonzero(term.p).tolist()):
        if budget.expired():
            return None
        for sign, side in ((1.0, low), (-1.0, high)):
            if np.isfinite(side[k]) and (exact or perf_counter() >= thorough_until):
                continue
            found = least(sign * dense(term.operator.rows(slice(i, i + 1)))[0])
            if found is not None:
                side[k] = sign * max(sign * side[k], found + sign * term.offset[i])
            if np.isinf(side[k]):
                if found is None:
                    return None
                word = "lower" if sign * term.operator.factor > 0 else "upper"
                raise UnlimitedOutcomeError(model.owners[index], i, word)
    return low, np.maximum(low, high)


def _values(term: Term, outcomes: Iterable[Array]) -> Array:
    values = []
    for y in outcomes:
        budget.check()
        values.append(evaluate(term, y))
    return np.array(values)


def minorant(function: Function, region: Region) -> Function | None:
    """A convex function that is nowhere above this one on the region, if one is easily had.

    A concave WOWA lies above the plane through its values at the corners of a simplex. On a
    cone it lies above the sum of its values on the edges, as it is positively homogeneous.
    """
    linear, constant, terms = function.linear.copy(), function.constant, []
    steps = _corners(region)
    origin = region.box[0] if steps is None else region.lower
    for term in function.terms:
        parts = None if term.convex else layers(term)
        terms.append(term if parts is None else parts.convex)
        if parts is None or not parts.rises:
            continue
        if not np.isfinite(origin).all() or (term.p.size + _CALL) * origin.size > _MOST_CELLS:
            return None
        floor, columns = concave_floor(term, parts), term.operator.rows().T
        columns = columns.toarray() if sparse.issparse(columns) else columns
        y = term.operator.apply(origin) + term.offset
        if steps is None or not steps.all():
            level, slope = evaluate(floor, y), _values(floor, columns)
        else:
            corners = (y + s * c for s, c in zip(steps, columns, strict=True))
            level, slope = 0.0, _values(floor, corners) / steps
        slope -= ROUNDING * np.abs(slope)
        linear += slope
        constant += level - slope @ origin - ROUNDING * (abs(level) + abs(slope) @ abs(origin))
    return Function(linear, float(constant), tuple(terms))
