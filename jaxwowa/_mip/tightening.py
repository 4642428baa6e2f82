"""Big-M tightening, and the ranges of outcomes that big-Ms come from.

Big-M rows and penalties are brought within the range that HiGHS's absolute tolerances can handle.
Neither change loses a feasible point or raises any function, so dual bounds stay valid.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from time import perf_counter

import numpy as np
from scipy import sparse

from .. import _budget as budget
from .._audit.primal import evaluate
from .._model.arrays import Array, Matrix, dense, extremes
from .._model.model import Function, Model, Term
from .._model.precision import ROUNDING
from .._model.regions import Entries, Region
from .._presolve.scaling import largest_at, typical
from .nonconvex import concave_floor, layers

_WORTH_TIGHTENING = 10.0
TRUSTED_RANGE = 1e5  # of a coefficient over what decides the optimum; tolerances are near 1e-7
_LARGEST_VALUE = 1e9  # that a variable or row is forced to: beyond, its rounding is that tolerance

_MOST_CELLS = 5e6  # outcomes times decisions that can be sorted in a fraction of a second
_CALL = 500  # outcomes that could be sorted in the time that a call takes


def _whole_box(region: Region) -> tuple[Array, Array]:
    """The box, with each integer variable between the whole numbers that the rows allow."""
    lower, upper = np.ceil(region.box[0] - 1e-9), np.floor(region.box[1] + 1e-9)
    return np.where(region.integer, lower, region.lower), np.where(
        region.integer, upper, region.upper
    )


def tightened(region: Region) -> Region:
    """Cut each big-M down to what its row needs on the box that the rows imply."""
    whole, stated = region.integer, _whole_box(region)
    lower, upper = np.where(whole, stated, region.box)
    if (lower > upper).any():
        return replace(region, lower=stated[0], upper=stated[1])
    i, j, a = region.entries
    worst = np.where(a > 0, upper[j], lower[j])
    most = np.bincount(i, a * worst, region.b.size) - region.b
    big = whole[j] & (i >= region.equalities) & (np.abs(a) > _WORTH_TIGHTENING * most[i])
    a, b, starts = a.copy(), region.b.copy(), np.searchsorted(i, np.arange(region.b.size + 1))
    for row in np.unique(i[big]):
        span = slice(starts[row], starts[row + 1])
        # One step from its worst value, such a variable must make room for this much and no more.
        need = math.fsum([*(a[span] * worst[span]), -b[row]])
        new = np.where(big[span], np.sign(a[span]) * np.minimum(np.abs(a[span]), need), a[span])
        if need > 0:
            changed = worst[span] * big[span]
            b[row] = math.fsum([b[row], *(-a[span] * changed), *(new * changed)])
            a[span] = new
        else:  # it holds on the whole box
            a[span], b[row] = 0, 0
    if not big.any():
        return replace(region, lower=stated[0], upper=stated[1])
    A = sparse.csr_array((a, (i, j)), shape=region.A.shape)
    return Region(A, b, region.equalities, lower, upper, whole)


def capped(model: Model, caps: Array, units: Array) -> Model:
    """Lower each penalty, so that one unit of its variable adds at most its function's cap."""
    rises = model.region.lower >= 0

    def lowered(function: Function, cap: float) -> Function:
        ceiling = np.where(rises, cap / units, np.inf)
        terms = tuple(_capped_term(term, ceiling / (term.mass or 1.0)) for term in function.terms)
        return Function(np.minimum(function.linear, ceiling), function.constant, terms)

    objective, *constraints = map(lowered, model.functions, caps)
    return replace(model, objective=objective, constraints=tuple(constraints))


def _capped_term(term: Term, ceiling: Array) -> Term:
    operator = term.operator
    scale = operator.factor * operator.columns
    if (
        term.slopes.min() < 0
        or (np.max(extremes(operator.matrix) * scale, axis=0) <= ceiling).all()
    ):
        return term  # with a negative weight, lowering an outcome can raise the term
    C: Matrix = operator.rows()
    if sparse.issparse(C):
        C.data = np.minimum(C.data, ceiling[C.indices])
    else:
        C = np.minimum(C, ceiling)
    return replace(
        term, operator=replace(operator, matrix=C, factor=1.0, columns=np.ones_like(scale))
    )


def is_well_scaled(model: Model, sizes: Array) -> bool:
    """Whether HiGHS can be trusted on a balanced model whose functions have these sizes."""
    for function, size in zip(model.functions, sizes, strict=True):
        largest = np.abs(function.linear).max()
        for term in function.terms:
            entries = np.abs(extremes(term.operator.matrix)).max(axis=0) * term.operator.columns
            outcomes = max(
                abs(term.operator.factor) * entries.max(), np.abs(term.offset[term.p > 0]).max()
            )
            largest = max(largest, term.mass * outcomes)
        if largest > TRUSTED_RANGE * size or not 1 / TRUSTED_RANGE < size < TRUSTED_RANGE:
            return False
    region, equal = model.region, model.region.b[: model.region.equalities]
    if np.concatenate([equal, -region.b, region.lower, -region.upper]).max() > _LARGEST_VALUE:
        return False
    i, _, a = model.region.entries
    a, count = np.abs(a), model.region.b.size
    largest = largest_at(i, a, count)
    wide = np.flatnonzero(largest * largest_at(i, 1 / a, count) > TRUSTED_RANGE).tolist()
    return all(
        largest[row] <= TRUSTED_RANGE * typical(a[i == row], 0.0) or _is_small(model.region, row)
        for row in wide
    )


def _is_small(region: Region, row: int) -> bool:
    """Whether a row's small entries are only small: their variables cannot make up for that."""
    a = np.abs(region.row(row))
    small = (a > 0) & (a < a.max() / TRUSTED_RANGE)
    reach = np.abs(region.box).max(axis=0)[small]
    return bool(region.integer[small].all() and a[small] @ reach < 1e-9 * a.max())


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
    """The finite bounds of one term's counted outcomes, or None if ``least`` could not find them.

    ``least`` bounds a linear function of x from below. It is asked for each infinite bound, and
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
