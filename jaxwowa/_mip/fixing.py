"""The continuous models that an integer model becomes when its box is narrowed."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._model.arrays import Array
from .._model.model import Function, Model
from .._model.precision import EPS, accurate_product
from .._model.regions import Region


def relaxation(model: Model, lower: Array, upper: Array) -> Model:
    """No variable need be whole. A fixed one is moved into the constants and then held at 0, so
    that its coefficients, which may be huge, have no part in any rounding."""
    old, moves = model.region, lower < upper
    at = np.where(moves, 0.0, lower)

    def rest(function: Function) -> Function:
        terms = []
        for term in function.terms:
            operator = term.operator
            offset = accurate_product(
                operator.matrix, operator.factor * operator.columns * at, term.offset
            )
            operator = replace(operator, columns=operator.columns * moves)
            terms.append(replace(term, operator=operator, offset=offset))
        constant = accurate_product(function.linear[None], at, np.array([function.constant]))[0]
        return Function(function.linear * moves, float(constant), tuple(terms))

    A = sparse.csr_array(old.A * moves) if sparse.issparse(old.A) else old.A * moves
    b = -accurate_product(old.A, at, -old.b)
    b[np.abs(b) <= 2 * EPS * (np.abs(old.b) + old.activity(at))] = 0  # as in 0.1 + 0.2 <= 0.3
    region = Region(A, b, old.equalities, lower - at, upper - at, np.zeros(model.size, bool))
    return Model(rest(model.objective), tuple(map(rest, model.constraints)), region)


def with_fixed(x: Array, lower: Array, upper: Array) -> Array:
    """The model's point for a point of its relaxation."""
    return np.where(lower < upper, x, lower) + 0.0


def pattern_box(model: Model, x: Array) -> tuple[Array, Array] | None:
    """The points with x's whole numbers and, under a Count, its zeros and signs. None if empty."""
    region, count = model.region, model.count
    x = np.where(region.integer, np.round(x), x).clip(region.lower, region.upper) + 0.0
    lower, upper = (np.where(region.integer, x, side) for side in (region.lower, region.upper))
    if count is not None:
        if not count.least <= np.count_nonzero(x) <= count.most:
            return None
        floored = count.floor > 0
        lower = np.where(
            (x == 0) | (floored & (x > 0)), np.maximum(lower, count.floor * (x > 0)), lower
        )
        upper = np.where(
            (x == 0) | (floored & (x < 0)), np.minimum(upper, -count.floor * (x < 0)), upper
        )
    return (lower + 0.0, upper + 0.0) if (lower <= upper).all() else None
