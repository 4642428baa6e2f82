"""Typical sizes of a model's data. They guide the solvers' units, and never a verdict."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import _budget as budget
from .._model.arrays import Array, Matrix
from .._model.model import Model, Operator
from .._model.regions import Entries

_GAP = 1e4  # sizes this far above all smaller ones are penalties, or stand-ins for infinity
_NOISE = 1e-14  # and those this far below the next are what rounding left of a zero
_SAMPLE = 48  # rows of a dense matrix that show its columns' sizes
_MOST_VALUES = 1024
_GEOMETRIC_STEPS, _MAXIMUM_PASSES = 60, 3


def typical(values: Array, share: float = 0.1) -> float:
    """The median size, or 0. If ``share`` of them lie far below the rest, it is their median."""
    values = np.abs(values[values != 0])
    values = np.sort(values[:: values.size // _MOST_VALUES | 1])
    if not values.size:
        return 0.0
    if values[-1] > _GAP * values[0]:
        jumps = values[1:] / values[:-1]
        gaps = np.flatnonzero((jumps > _GAP) & (jumps < 1 / _NOISE)) + 1
        values = values[: gaps[gaps >= share * values.size].min(initial=values.size)]
    return float(np.sqrt(values[(values.size - 1) // 2]) * np.sqrt(values[values.size // 2]))


class Sample(NamedTuple):
    """Some rows of a matrix, among those that count in a term."""

    operator: Operator
    entries: Entries  # absolute values, with the operator's columns applied


def samples(model: Model) -> dict[int, Sample]:
    """One for each distinct matrix, by its id."""
    found: dict[int, Sample] = {}
    for term in model.terms:
        C = term.operator.matrix
        if id(C) not in found:
            rows = np.flatnonzero(model.counted_rows(C))
            i, j, a = Entries.of(_sample(C, rows))
            entries = Entries(i, j, np.abs(a) * term.operator.columns[j])
            found[id(C)] = Sample(term.operator, entries)
    return found


def _sample(C: Matrix, rows: Array) -> Matrix:
    if sparse.issparse(C):
        return C if rows.size == C.shape[0] else C[rows]
    block = C[rows[:: rows.size // _SAMPLE + 1]]
    if (missed := ~block.any(axis=0)).any():
        block[0, missed] = np.abs(C[:, missed][rows]).max(axis=0)
    return block


def column_sizes(entries: Entries, q: int) -> Array:
    """The lower median of each column's entries, which a few penalties do not move."""
    _, j, a = (part[entries.values > 0] for part in entries)
    counts = np.bincount(j, minlength=q)
    ordered = np.append(a[np.lexsort((a, j))], 0.0)
    return np.where(counts > 0, ordered[np.cumsum(counts) - counts + (counts - 1) // 2], 0.0)


def largest_at(index: Array, values: Array, size: int) -> Array:
    """The largest value at each index, or 1 if there is none."""
    largest = np.zeros(size)
    np.maximum.at(largest, index, values)
    return np.where(largest > 0, largest, 1.0)


def equilibrate(model: Model, sampled: dict[int, Sample]) -> Array:
    """Units of x, up to one common factor, that follow any rescaling of rows and columns.

    They are the least-squares fit of the entries' logarithms, as in Curtis and Reid's scaling,
    followed by Ruiz's passes on the largest entries. Each matrix of outcomes counts as one row.
    """
    q, given = model.size, model.region.entries
    rows = [column_sizes(sample.entries, q) for sample in sampled.values()]
    rows += [np.abs(function.linear) for function in model.constraints]
    added = Entries.of(np.array([*rows, np.abs(model.objective.linear)]))
    r = model.region.b.size + len(rows) + 1
    i = np.append(given.rows, added.rows + model.region.b.size)
    j, a = np.append(given.columns, added.columns), np.abs(np.append(given.values, added.values))
    # A row with one entry says nothing. The cost ties together what nothing else connects.
    several = (np.bincount(i, minlength=r) > 1)[i]
    alone = np.bincount(j[several & (i < r - 1)], minlength=q) == 0
    weights = np.where(i == r - 1, np.where(alone[j], 1.0, 1e-2), 1.0) * several
    x = np.exp(_least_squares(i, j, np.log(a), weights, r, q))
    i, j, a = (part[weights == 1] for part in (i, j, a))
    for _ in range(_MAXIMUM_PASSES):
        scaled = a * x[j]
        x = x / np.sqrt(largest_at(j, scaled / largest_at(i, scaled, r)[i], q))
    return x


def _least_squares(i: Array, j: Array, logs: Array, weights: Array, r: int, q: int) -> Array:
    """The s for which ``logs + s[j]`` varies least within each row, by conjugate gradients."""
    in_row = np.maximum(np.bincount(i, weights, r), 1e-9)
    in_column = np.maximum(np.bincount(j, weights, q), 1e-9)

    def pull(values: Array) -> Array:
        return np.bincount(
            j, weights * (values - (np.bincount(i, weights * values, r) / in_row)[i]), q
        )

    s, rest = np.zeros(q), -pull(logs)
    search = rest / in_column
    size = rest @ search
    for _ in range(_GEOMETRIC_STEPS):
        if np.abs(rest / in_column).max() < 0.003:
            break
        budget.check()
        image = pull(search[j])
        step = size / (search @ image)
        s, rest = s + step * search, rest - step * image
        size, before = rest @ (rest / in_column), size
        search = rest / in_column + size / before * search
    return s
