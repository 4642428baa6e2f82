"""Bring big-M rows and penalties within the range that HiGHS's absolute tolerances can handle.

Neither change loses a feasible point or raises any function, so bounds stay valid.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._model.arrays import Array, Matrix, extremes
from ..._model.model import Function, Model, Term
from ..._model.regions import Region
from ..._prepare.magnitudes import largest_at, typical

_WORTH_TIGHTENING = 10.0
TRUSTED_RANGE = 1e5  # of a coefficient over what decides the optimum; tolerances are near 1e-7
_LARGEST_VALUE = 1e9  # that a variable or row is forced to: beyond, its rounding is that tolerance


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


def is_tame(model: Model, sizes: Array) -> bool:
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
