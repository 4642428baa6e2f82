"""Whether reduced costs that are zero to rounding are harmless.

They need not be. Between nearly dependent columns, such as a timestamp and an intercept, a
reduced cost of 1e-14 can hide a direction in which the objective falls steeply. So the audit
asks how far the dual point is from one whose reduced costs there are exactly zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._model.arrays import Array, dense
from .._model.model import Model
from .._model.precision import ROUNDING, accurate_product, power_of_two

DEPENDENT = 4e-15
"""Columns with a relative singular value below this are dependent to rounding."""

MOST_COLUMNS, MOST_CELLS = 500, 10**8  # of a block of columns that is worth factorising

_INDEPENDENT = 1e-3  # above this singular value, rounding is not magnified enough to matter
_DISTINCT = 1e-6  # a dependence to rounding is taken as meant if the other values are above this


class Drift(NamedTuple):
    """The least change of the rows' multipliers and the terms' v that does it."""

    share: float  # of their size
    loss: float  # what it can take from the bound through the right sides and the offsets


def drift(
    model: Model, columns: Array, shares: Array, rows: Array, weighted: Sequence[Array]
) -> Drift:
    """``shares`` weigh the functions, ``rows`` the region's rows, and ``weighted`` the outcomes."""
    weights = [rows, *weighted]
    used = [np.flatnonzero(z) for z in weights]
    if columns.size > MOST_COLUMNS or sum(map(len, used)) * columns.size > MOST_CELLS:
        return Drift(ROUNDING / _INDEPENDENT, 0.0)
    parts, sides = [dense(model.region.A[used[0]][:, columns])], [model.region.b[used[0]]]
    for term, index in zip(model.terms, used[1:], strict=True):
        operator = term.operator
        scale = operator.factor * operator.columns[columns]
        parts.append(dense(operator.matrix[:, columns][index]) * scale)
        sides.append(term.offset[index])
    K, constants = np.vstack(parts), np.concatenate(sides)
    z = np.concatenate([each[index] for each, index in zip(weights, used, strict=True)])
    linear = np.array([function.linear[columns] for function in model.functions])

    # Scale by powers of two, which keeps every dependence exactly as it is.
    units = power_of_two(np.abs(z) @ np.abs(K))
    largest = np.abs(K / units).max(axis=1, initial=0)
    if not (present := largest > 0).any():
        return Drift(0.0, 0.0)
    sizes = power_of_two(largest[present])
    scaled = K[present] / sizes[:, None] / units
    lengths = power_of_two(np.sqrt(np.einsum("ij,ij->j", scaled, scaled)))
    scaled, units = scaled / lengths, units * lengths
    gram = scaled.T @ scaled
    if np.linalg.eigvalsh(gram)[0] > _INDEPENDENT**2:
        change = scaled @ np.linalg.solve(gram, (z @ K + shares @ linear) / units)
    else:
        residual = accurate_product(np.vstack([K, linear]).T, np.append(z, shares))
        change = _least_change(scaled, residual / units)
    share = np.linalg.norm(change) / np.linalg.norm(z[present] * sizes)
    return Drift(float(share), float(np.abs(change / sizes) @ np.abs(constants[present])))


def _least_change(K: Array, residual: Array) -> Array:
    """The shortest d with ``d @ K = residual``, leaving out dependences that are meant."""
    images, values, directions = np.linalg.svd(K, full_matrices=False)
    along, resolved = directions @ residual, values > DEPENDENT * values[0]
    if values[resolved][-1] > _DISTINCT:
        return images[:, resolved] @ (along[resolved] / values[resolved])
    for k in np.flatnonzero(~resolved):  # harmless only if the dependence is exact
        values[k] = max(float(np.linalg.norm(accurate_product(K, directions[k]))), 1e-20)
    return images @ (along / values)
