"""What counts as rounding, and products in twice the precision for when it matters."""

import numpy as np

from .._numerics import Vector
from .arrays import Array, Matrix

EPS = float(np.finfo(np.float64).eps)
TINY = float(np.finfo(np.float64).tiny)

ROUNDING = 1e-13
"""A sum is zero to rounding if it is within this share of the magnitudes that were summed.

It is about 500 roundings, which covers a sum of 250,000 terms whose errors add at random.
"""

_SPLITTER = 2.0**27 + 1  # splits a float64 into halves whose products are exact
_CELLS = 1 << 16  # handled at a time, so that temporaries stay in cache


def rounding(like: Vector) -> float:
    """The same share for the array audit: half of it in float64, which is well inside the plain
    audit's rule, and in float32 what a long sum can lose."""
    return max(ROUNDING / 2, 16 * float(np.finfo(like.dtype).eps))


def power_of_two(values: Array | float) -> Array:
    """The nearest one, or 1 for 0. Scaling by it is exact."""
    return np.exp2(np.round(np.log2(np.where(values > 0, values, 1.0))))


def worst_ratio(excess: Array, size: Array) -> float:
    return float(np.max(excess / np.maximum(size, TINY), initial=0.0))


def accurate_product(A: Matrix, x: Array, offset: Array | None = None) -> Array:
    """``A @ x + offset`` for a vector x, as if computed in twice the precision and then rounded.

    Each product and each sum is split into its result and its rounding error, after Dekker and
    Knuth, and the errors are added at the end.
    """
    if not isinstance(A, np.ndarray):
        i, j = (A := A.tocoo()).coords
        return accurate_sums(i, A.data, x[j], np.zeros(A.shape[0]) if offset is None else offset)
    used = np.flatnonzero(x)
    result, step = np.zeros(A.shape[0]), _CELLS // (used.size + 1) + 1
    for start in range(0, result.size, step):
        rows = slice(start, start + step)
        block = A[rows][:, used]
        terms, errors = _two_product(block, x[used])
        error = errors.sum(axis=1)
        terms = np.column_stack([terms, result[rows] if offset is None else offset[rows]])
        while (half := terms.shape[1] // 2) > 0:
            a, b = terms[:, :half], terms[:, half : 2 * half]
            total = a + b
            late = total - a
            error += ((a - (total - late)) + (b - late)).sum(axis=1)
            terms = np.hstack([total, terms[:, 2 * half :]])
        result[rows] = terms[:, 0] + error
    return result


def accurate_sums(rows: Array, a: Array, b: Array, offset: Array) -> Array:
    """Likewise ``offset`` plus, in each row, the products ``a * b`` that belong to it.

    The products are cut at a place so high that their leading parts add up exactly, in any order
    (Rump, Ogita and Oishi, 2008).
    """
    used, count = np.flatnonzero(b), offset.size
    rows, (terms, errors) = rows[used], _two_product(a[used], b[used])
    cut = 4 * power_of_two(np.bincount(rows, np.abs(terms), count))[rows]
    leading = (cut + terms) - cut
    rest = np.bincount(rows, (terms - leading) + errors, count)
    return (np.bincount(rows, leading, count) + offset) + rest


def _two_product(a: Array, b: Array) -> tuple[Array, Array]:
    product = a * b
    (a_high, a_low), (b_high, b_low) = _halves(a), _halves(b)
    return product, ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low


def _halves(a: Array) -> tuple[Array, Array]:
    scaled = _SPLITTER * a
    high = scaled - (scaled - a)
    return high, a - high
