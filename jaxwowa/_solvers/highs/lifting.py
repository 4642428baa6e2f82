"""The auxiliary variables y, t and d that make each WOWA term linear: (30)-(34)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._model.arrays import Array, Matrix
from ..._model.canonical import Canonical
from .pairs import Pairs

_LARGEST_WEIGHT = 1e4
_SMALL_ENTRY = 1e-7  # HiGHS drops much smaller ones
_LARGE_OUTCOME = 1e3


@dataclass(frozen=True)
class Lifting:
    """Columns x, y, then t and d of each term. Rows that define y, then each term's pairs.

    Over the auxiliaries, the least ``expressions[j] @ z + constants[j]`` is ``weight`` times
    term j. The weight lifts the products w'_k p_i clear of HiGHS's absolute tolerances.
    """

    pairs: Sequence[Pairs]
    weight: float
    outcomes: Array  # those that have a variable y_i
    rows: Matrix  # CSR
    row_lower: Array
    row_upper: Array
    row_units: Array  # what each row was divided by
    lower: Array
    upper: Array
    expressions: Array  # (terms, columns)
    constants: Array

    def dual_points(self, multipliers: Array, shares: Array) -> list[Array]:
        """Each term's v, from the multipliers of these rows and of its expression."""
        z = (multipliers / (self.row_units * self.weight))[self.outcomes.size :]
        parts = np.split(z, np.cumsum([pairs.cap.size for pairs in self.pairs], dtype=int))
        return [
            pairs.dual_point(part / share if share > 0 else 0 * part)
            for pairs, part, share in zip(self.pairs, parts, shares, strict=False)
        ]


def objective_weight(pairs: Sequence[Pairs]) -> float:
    """The power of two that brings the mean product w'_k p_i near 1."""
    smallest = min((each.cap.mean() for each in pairs if each.cap.size), default=1.0)
    return float(np.exp2(np.round(-np.log2(np.clip(smallest, 1 / _LARGEST_WEIGHT, 1.0)))))


def lift(
    form: Canonical, pairs: Sequence[Pairs], weight: float, *, rescale: bool = True
) -> Lifting:
    """With ``rescale``, y and d get units of their own where p is tiny or an outcome is huge."""
    q, offset = form.cost.size, form.offset
    uses = np.bincount(np.concatenate([np.zeros(0, int), *(each.outcome for each in pairs)]))
    used = np.flatnonzero(uses)
    place = np.cumsum(uses > 0) - 1
    C, units = _outcome_rows(form, used, rescale)
    # An outcome that meets one threshold only needs no variable: its row of C takes its place.
    outcomes = used if uses.sum() > used.size else used[:0]
    width = q + outcomes.size + sum(each.mass.size + each.cap.size for each in pairs)

    index = np.arange(outcomes.size)
    blocks = [_extended(C, width, [(q + index, -np.ones(index.size))])] if outcomes.size else []
    sides, row_units = [-offset[outcomes] / units[index]], [units[index]]
    lower = np.append(form.region.lower, np.full(width - q, -np.inf))
    expressions, constants = np.zeros((len(pairs), width)), np.zeros(len(pairs))
    start = q + outcomes.size
    for j, (term, each) in enumerate(zip(form.terms, pairs, strict=True)):
        at, count = place[each.outcome], each.cap.size
        t, d = start + np.arange(each.mass.size), start + each.mass.size + np.arange(count)
        start += t.size + count
        stretch = np.ones(count)
        if rescale and (term is not form.objective):
            stretch = (_SMALL_ENTRY / (weight * each.cap * units[at])).clip(1, 1 / _SMALL_ENTRY)
        entries = [(t[each.threshold], -1 / units[at]), (d, -stretch)]
        if outcomes.size:
            left, side = sparse.csr_array((count, q)), np.zeros(count)
            entries.insert(0, (q + at, np.full(count, float(term.sign))))
        else:
            left = C if np.array_equal(each.outcome, used) else C[at]
            left, side = term.sign * left, -term.sign * offset[each.outcome] / units[at]
        blocks.append(_extended(left, width, entries))
        sides.append(side)
        row_units.append(units[at])
        lower[d] = 0
        expressions[j, :q] = term.sign * (each.fixed @ form.C)
        expressions[j, t], expressions[j, d] = each.mass, each.cap * units[at] * stretch
        constants[j] = term.sign * (each.fixed @ offset)

    row_upper = np.concatenate(sides)
    return Lifting(
        pairs,
        weight,
        outcomes,
        stacked(blocks, width),
        np.where(np.arange(row_upper.size) < outcomes.size, row_upper, -np.inf),
        row_upper,
        np.concatenate(row_units),
        lower,
        np.append(form.region.upper, np.full(width - q, np.inf)),
        weight * expressions,
        weight * constants,
    )


def stacked(blocks: Sequence[Matrix], width: int) -> Matrix:
    """The rows of dense or sparse blocks as CSR, each padded on the right to ``width``."""
    parts = [_compressed(block) for block in blocks]
    counts = np.concatenate([[0], *(np.diff(part.indptr) for part in parts)])
    values = np.concatenate([np.zeros(0), *(part.data for part in parts)])
    columns = np.concatenate([np.zeros(0, np.int32), *(part.indices for part in parts)])
    return sparse.csr_array((values, columns, counts.cumsum()), shape=(counts.size - 1, width))


def _compressed(A: Matrix) -> Matrix:
    """As CSR. For a dense matrix this is several times quicker than SciPy's way through COO."""
    if sparse.issparse(A):
        return A
    present = A != 0
    columns = np.broadcast_to(np.arange(A.shape[1], dtype=np.int32), A.shape)[present]
    starts = np.append(0, present.sum(axis=1).cumsum())
    return sparse.csr_array((A[present], columns, starts), shape=A.shape)


def _outcome_rows(form: Canonical, used: Array, rescale: bool) -> tuple[Matrix, Array]:
    """Those rows of C as CSR, each divided by its unit, and the units."""
    C = _compressed(form.C[used])
    units = np.ones(used.size)
    if rescale and np.abs(C.data).max(initial=0) > _LARGE_OUTCOME:
        units = np.maximum(abs(C).max(axis=1).toarray().ravel() / _LARGE_OUTCOME, 1.0)
        C.data /= np.repeat(units, np.diff(C.indptr))
    return C, units


def _extended(A: Matrix, width: int, entries: Sequence[tuple[Array, Array]]) -> Matrix:
    """A CSR matrix with more entries, given as (columns, values), at the end of every row."""
    count = len(entries)
    ends = np.repeat(A.indptr[1:], count)
    columns, values = (np.column_stack(part).ravel() for part in zip(*entries, strict=True))
    starts = A.indptr + count * np.arange(A.shape[0] + 1)
    arrays = np.insert(A.data, ends, values), np.insert(A.indices, ends, columns), starts
    return sparse.csr_array(arrays, shape=(A.shape[0], width))
