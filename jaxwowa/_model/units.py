"""The natural sizes of a problem's quantities, which make every tolerance relative.

Each size is homogeneous in the data, so rescaling C, a row or a column changes no verdict.
Where the data suggest several sizes the smallest is taken, which can only tighten a check.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .arrays import Array, column_moment, row_sizes
from .regions import Entries, Region, Simplex

if TYPE_CHECKING:
    from .problem import Problem

FLOOR = 1e-3
"""A quantity counts as at least this share of the terms that were summed to give it."""

_PASSES = 20
_FLAT = 1e-13  # an offset that varies by less than this share is constant
_OUTLIER = 1e3  # an outcome counts as at most this many times the median one


class Units(NamedTuple):
    columns: Array  # (criteria, q): sum |w| * (p @ |C|), with outlying rows capped
    offsets: Array  # (criteria,): sum |w| * (p @ |offset|)
    matrix: Entries  # |A|, then one row of `columns` per criterion, then |cost|
    x: Array  # (q,)
    rows: Array  # of each row of `matrix`
    prices: Array  # (q,): of the reduced costs
    outcomes: Array  # (m,): |C| @ x + |offset|, with zeros raised to the least of the others
    typical: Array  # (criteria,): sum |w| * (p @ outcomes), with outlying rows capped
    lower: Array  # the box, tightened by what the rows imply
    upper: Array


def measure_units(problem: "Problem") -> Units:
    # A huge outcome that w ignores, as max-min does the best off, must not loosen every check.
    # Which are huge depends on the size of x, and that on the offset: so measure twice.
    offsets, zeros = np.abs(problem.offset), np.zeros(problem._cost.size)
    box = (zeros, zeros + 1) if isinstance(problem.over, Simplex) else _implied_box(problem._region)
    first = _discounts(offsets)
    units = _measure(problem, first, box)
    sizes = row_sizes(problem.C, units.x) + offsets
    second = _discounts(sizes)
    if not np.array_equal(first, second):
        units = _measure(problem, second, box)
    sizes = np.maximum(sizes, sizes[sizes > 0].min(initial=sizes.max()))
    typical = np.array([c.mass * (c.p * second) @ sizes for c in problem._criteria])
    return units._replace(outcomes=sizes, typical=typical)


def _discounts(sizes: Array) -> Array | float:
    """The factors that bring outlying sizes down to the cap."""
    positive = sizes[sizes > 0]
    if not positive.size or positive.max() <= _OUTLIER * positive.min():
        return 1.0
    cap = _OUTLIER * np.quantile(positive, 0.5, method="lower")
    return 1.0 if positive.max() <= cap else cap / np.maximum(sizes, cap)


def _measure(problem: "Problem", discounts: Array | float, box: tuple[Array, Array]) -> Units:
    region, criteria = problem._region, problem._criteria
    q, r = region.lower.size, region.b.size
    columns = np.zeros((len(criteria) + 1, q))
    offsets, levels = np.zeros((2, len(criteria)))
    for k, criterion in enumerate(criteria):
        p = criterion.p * discounts
        columns[k] = criterion.mass * column_moment(problem.C, p, np.abs)
        offsets[k] = criterion.mass * (p @ np.abs(problem.offset))
        levels[k] = offsets[k] + abs(criterion.limit or 0.0)
        if offsets[k]:  # a constant in the offset says nothing of how far x has to move
            varying = criterion.mass * (p @ np.abs(problem.offset - p @ problem.offset / p.sum()))
            levels[k] = varying if _FLAT * levels[k] < varying < FLOOR * levels[k] else levels[k]
            least = np.abs(problem.offset[(problem.offset != 0) & (p > 0)]).min()
            levels[k] = min(levels[k], _OUTLIER * criterion.mass * least)
    columns[-1] = np.abs(problem._cost)
    given, added = region.entries, Entries.of(columns)
    matrix = Entries(
        np.concatenate([given.rows, added.rows + r]),
        np.concatenate([given.columns, added.columns]),
        np.concatenate([np.abs(given.values), added.values]),
    )

    rows = np.concatenate([np.abs(region.b), levels, [0.0]])
    sides = np.abs([region.lower, region.upper])
    x = np.where(sides > 0, sides, np.inf).min(axis=0)  # upper=1e9 often stands for "no limit"
    x[x == np.inf] = 0
    if not rows.any() and not x.any() and matrix.values.size:
        x[matrix.columns[0]] = 1.0  # a cone has no size of its own
    rows, x = _spread(matrix, rows, x)

    goal = columns[-1] if problem._objective is None else columns[0]
    transposed = Entries(matrix.columns, matrix.rows, matrix.values)
    prices, _ = _spread(transposed, goal, np.zeros(rows.size))
    return Units(columns[:-1], offsets, matrix, x, rows, prices, np.empty(0), np.empty(0), *box)


def _smallest(index: Array, values: Array, size: int) -> Array:
    """The least positive value at each index, or 0 if there is none."""
    least = np.full(size, np.inf)
    np.minimum.at(least, index, np.where(values > 0, values, np.inf))
    least[least == np.inf] = 0
    return least


def _spread(matrix: Entries, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Carry known sizes (the positive ones) to the rest through rows_i ~ matrix_ij columns_j."""
    i, j, a = matrix
    found = _smallest(j, rows[i] / a, columns.size)
    columns = np.where((found > 0) & ((columns == 0) | (found < columns)), found, columns)
    for _ in range(_PASSES):
        rows = np.where(rows > 0, rows, _smallest(i, a * columns[j], rows.size))
        if not (rows[i] > 0)[columns[j] == 0].any():
            break
        columns = np.where(columns > 0, columns, _smallest(j, rows[i] / a, columns.size))
    return rows, columns


def _implied_box(region: Region) -> tuple[Array, Array]:
    """Tighten the box by what the rows imply, for as long as infinite sides become finite."""
    lower, upper = region.lower, region.upper
    i, j, a = region.entries
    equal = i < region.equalities
    b = np.concatenate([region.b, -region.b])  # an equality is two inequalities
    i = np.concatenate([i, i[equal] + region.b.size])
    j, a = np.concatenate([j, j[equal]]), np.concatenate([a, -a[equal]])
    rising = a > 0
    missing = np.isinf(lower).sum() + np.isinf(upper).sum()
    for _ in range(_PASSES):
        least = a * np.where(rising, lower[j], upper[j])
        endless = np.isinf(least)
        least[endless] = 0
        usable = np.bincount(i, endless, b.size)[i] == endless  # all the other terms are finite
        rounding = 1e-12 * (np.abs(b) + np.bincount(i, np.abs(least), b.size))
        side = ((b + rounding - np.bincount(i, least, b.size))[i] + least) / a
        low, high = np.full_like(lower, -np.inf), np.full_like(upper, np.inf)
        np.minimum.at(high, j[usable & rising], side[usable & rising])
        np.maximum.at(low, j[usable & ~rising], side[usable & ~rising])
        lower = np.clip(low, lower, upper)
        upper = np.clip(high, lower, upper)
        before, missing = missing, np.isinf(lower).sum() + np.isinf(upper).sum()
        if missing in (0, before):
            break
    return lower, upper
