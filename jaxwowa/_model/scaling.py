"""Choose units in which a problem's coefficients, decisions and objective are all near 1."""

from typing import NamedTuple

import numpy as np

from .arrays import Array
from .problem import Problem
from .regions import Entries, Simplex

_GEOMETRIC_PASSES = 4
_MAXIMUM_PASSES = 3


class Scales(NamedTuple):
    """What one canonical unit is worth in the user's. Powers of two, but for ``objective``."""

    x: Array
    rows: Array
    y: float
    objective: float


def balance(problem: Problem) -> Scales:
    units, region = problem._units, problem._region
    r = region.b.size
    if isinstance(problem.over, Simplex):
        x, rows = np.ones(region.lower.size), np.ones(r)
    else:
        x, rows = _equilibrate(problem)
        size = _typical_size(problem, x, rows)
        x = np.where(region.integer, 1.0, _power_of_two(x * size))
        i, j, a = region.entries
        rows = _power_of_two(_largest(i, np.abs(a) * x[j], r))
        empty = (np.bincount(i, minlength=r) == 0) & (region.b != 0)
        rows[empty] = _power_of_two(np.abs(region.b[empty]))

    masses = np.array([criterion.mass or 1.0 for criterion in problem._criteria])
    outcomes = (units.columns * x / masses[:, None]).ravel()
    y = float(_power_of_two(np.array(_median(outcomes) or _median(units.offsets / masses))))
    if problem._objective is None:
        return Scales(x, rows, y, _median(np.abs(problem._cost) * x) or 1.0)
    return Scales(x, rows, y, y * float(masses[0]))


def _equilibrate(problem: Problem) -> tuple[Array, Array]:
    """Column and row units. Starting from the natural units makes them follow any rescaling."""
    units = problem._units
    i, j, a = units.matrix
    q, r = units.x.size, units.rows.size
    cost = i == r - 1
    # The cost sets the unit only of a variable that appears nowhere else.
    kept = ~cost | (np.bincount(j, minlength=q) == 1)[j]
    i, j, a = Entries(i[kept], j[kept], a[kept])
    start = np.where(units.x > 0, units.x, 1.0)
    logs, log_x = np.log(a), np.log(start)
    in_row = np.maximum(np.bincount(i, minlength=r), 1)
    in_column = np.maximum(np.bincount(j, minlength=q), 1)
    for _ in range(_GEOMETRIC_PASSES):
        log_rows = np.bincount(i, logs + log_x[j], r) / in_row
        log_x = log_x - np.bincount(j, logs + log_x[j] - log_rows[i], q) / in_column
    x, rows = np.exp(log_x), np.exp(log_rows)
    for _ in range(_MAXIMUM_PASSES):
        scaled = a * x[j] / rows[i]
        x, rows = x / np.sqrt(_largest(j, scaled, q)), rows * np.sqrt(_largest(i, scaled, r))
    return x, rows


def _typical_size(problem: Problem, x: Array, rows: Array) -> float:
    """Equilibration leaves one factor free: take it from the right-hand sides and the box."""
    region, units = problem._region, problem._units
    limits = [abs(criterion.limit or 0.0) for criterion in problem._criteria]
    sides = np.concatenate([np.abs(region.b), units.offsets + limits, [0.0]]) / rows
    sides[np.bincount(units.matrix.rows, minlength=rows.size) == 0] = 0
    box = (np.abs([units.lower, units.upper]) / x)[np.isfinite([region.lower, region.upper])]
    return _median(np.append(sides, _median(box))) or 1.0


def _largest(index: Array, values: Array, size: int) -> Array:
    """The largest value at each index, or 1 if there is none."""
    largest = np.zeros(size)
    np.maximum.at(largest, index, values)
    return np.where(largest > 0, largest, 1.0)


def _median(values: Array) -> float:
    """The median of the positive values (geometric between the middle two), or 0."""
    values = np.sort(values[values > 0])
    if not values.size:
        return 0.0
    return float(np.sqrt(values[(values.size - 1) // 2]) * np.sqrt(values[values.size // 2]))


def _power_of_two(values: Array) -> Array:
    return np.exp2(np.round(np.log2(np.where(values > 0, values, 1.0))))
