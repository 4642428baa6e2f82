"""Choose the rows that the primal step projects onto, so that every iterate meets them."""

import numpy as np

from ... import _budget as budget
from ..._kernels.projection_sets import Budgets
from ..._model.arrays import Array
from ..._model.regions import Region
from .whitening import DENSE_ROWS

_MOST = 0.9  # of the variables


def choose_budgets(region: Region) -> Array:
    """A mask of rows that share no variable: equalities before inequalities, long before short."""
    i, j, _ = region.entries
    counts = np.bincount(i, minlength=region.b.size)
    if counts.size <= 1:
        return counts > 0
    ends = np.cumsum(counts).tolist()
    chosen, taken = np.zeros(counts.size, bool), np.zeros(region.lower.size, bool)
    free = taken.size
    for row in np.lexsort((-counts, np.arange(counts.size) >= region.equalities)).tolist():
        budget.check()
        members = j[ends[row] - counts[row] : ends[row]]
        if 0 < members.size <= free and not taken[members].any():
            chosen[row] = taken[members] = True
            free -= members.size
            if not free:
                break
    if region.equalities > DENSE_ROWS:
        # So many are whitened without regard to the budgets, which then must not split them.
        tied = np.bincount(j[i < region.equalities], minlength=taken.size) > 0
        if counts[: region.equalities] @ chosen[: region.equalities] < _MOST * tied.sum():
            chosen[: region.equalities] = False
    return chosen


def build_budgets(region: Region, chosen: Array, x: Array) -> tuple[Budgets, Array]:
    """The set in the units ``x``, and what each row was multiplied by to give it length 1."""
    q, r = x.size, max(chosen.size, 1)
    i, j, values = region.entries
    kept = chosen[i]
    i, j, values = i[kept], j[kept], values[kept] * x[j[kept]]
    equality = np.arange(r) < region.equalities
    lengths = np.sqrt(np.bincount(i, values**2, r))
    # An equality is turned so that its variables mostly add to it, as those of a simplex do.
    signs = np.where(equality & (np.bincount(i, values, r) < 0), -1.0, 1.0)
    scales = np.divide(signs, lengths, out=np.zeros(r), where=lengths > 0)
    a, row, loose = np.zeros(q), np.zeros(q, np.int32), np.ones(q, bool)
    a[j], row[j], loose[j] = values * scales[i], i, False
    members = np.concatenate([j, np.flatnonzero(loose)]).astype(np.int32)
    starts = np.searchsorted(i, np.arange(r + 1)).astype(np.int32)
    b = scales * (region.b if chosen.size else 0)
    floor = np.where(equality, -np.inf, 0.0)
    return Budgets(region.lower / x, region.upper / x, a, members, starts, b, floor, row), scales


def along_budgets(budgets: Budgets, move: Array) -> Array:
    """The part of a move that keeps the equalities."""
    across = np.bincount(budgets.row, budgets.a * move, budgets.b.size) * (budgets.floor < 0)
    return move - across[budgets.row] * budgets.a
