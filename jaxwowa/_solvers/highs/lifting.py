"""The auxiliary variables y, t and d that make each WOWA term linear: (30)-(34)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import _budget as budget
from ..._model.arrays import Array
from ..._model.model import Model, Term
from .pairs import Pairs
from .rows import Rows

_LARGEST_WEIGHT = 1e4
_SMALL_ENTRY = 1e-7  # HiGHS drops much smaller ones
_LARGE_OUTCOME = 1e3
_REUSE = 1.5  # pairs for each outcome, from which a variable y_i makes the program smaller


class TermBlock(NamedTuple):
    """Where a term lies in a lifting."""

    t: slice  # columns
    d: slice  # columns
    z: slice  # rows, one for each pair
    units: Array  # what those rows were divided by


class _Outcomes(NamedTuple):
    """The variables y that stand for some of a term's outcomes, up to a factor."""

    outcomes: Array  # sorted
    first: int  # column
    units: Array
    factor: float


class Lifting:
    """Columns x, y, then t and d of each term. Rows that define y, then each term's pairs.

    Over the auxiliaries, the least ``expressions[j] @ z`` is ``weight`` times term j, less the part
    that its pairs have fixed. The weight lifts the products w'_k p_i clear of HiGHS's absolute
    tolerances. With ``rescale``, y and d get units of their own where p is tiny or y is huge.
    """

    def __init__(
        self, model: Model, pairs: Sequence[Pairs], weight: float, *, rescale: bool = True
    ) -> None:
        self.pairs, self.weight, self._rescale = pairs, weight, rescale
        self.width, self.height = model.size, 0
        self.rows: list[Rows] = []
        self.sides: list[Array] = []
        self.outcomes: list[Array] = []  # for each set of variables y, those that exist
        shared: dict[int, _Outcomes] = {}
        for group in _sharing_outcomes(model.terms):
            used = np.concatenate([pairs[j].outcome for j in group])
            # An outcome that meets one threshold only needs no variable: its row takes its place.
            if sum(pairs[j].mass.size for j in group) > 1:
                index = np.unique(used)
                if used.size > (_REUSE if rescale else 1) * index.size:
                    shared |= dict.fromkeys(group, self._define(model.terms[group[0]], index))
        self.equalities = self.height

        width = self.width + sum(each.mass.size + each.cap.size for each in pairs)
        self.lower, self.expressions = np.full(width, -np.inf), np.zeros((len(pairs), width))
        self.blocks = [self._lift(model, j, shared.get(j)) for j in range(len(pairs))]

    def dual_point(self, j: int, multipliers: Array, share: float) -> Array:
        """Term j's v, from the multipliers of these rows and of its expression."""
        block = self.blocks[j]
        z = multipliers[block.z] / (block.units * self.weight)
        return self.pairs[j].dual_point(z / share if share > 0 else 0 * z)

    def _define(self, term: Term, index: Array) -> _Outcomes:
        """Add variables y, with the sign of the user's outcomes."""
        rows, units = self._outcome_rows(term, index)
        first, sign = self.width, np.sign(term.operator.factor)
        self.width += index.size
        rows = rows.scaled(np.full(index.size, sign))
        entry = np.arange(first, self.width), -np.ones(index.size)
        self._add_rows(rows.with_entries([entry]), -sign * term.offset[index] / units)
        self.outcomes.append(index)
        return _Outcomes(index, first, units, abs(term.operator.factor))

    def _lift(self, model: Model, j: int, y: _Outcomes | None) -> TermBlock:
        """Add t, d and the rows ``y_i - t_k - d_ik <= 0``."""
        term, pairs, count = model.terms[j], self.pairs[j], self.pairs[j].cap.size
        t = slice(self.width, self.width + pairs.mass.size)
        d = slice(t.stop, t.stop + count)
        self.width = d.stop
        if not count:
            return TermBlock(t, d, slice(0), np.ones(0))
        if y is None:
            rows, units = self._outcome_rows(term, pairs.outcome)
            entries, side = [], -term.offset[pairs.outcome] / units
        else:
            at = y.outcomes.searchsorted(pairs.outcome)
            rows, units, side = Rows.empty(count), y.units[at], np.zeros(count)
            entries = [(y.first + at, np.full(count, term.operator.factor / y.factor))]
        budget.check()
        stretch = np.ones(count)
        if self._rescale and model.owners[j]:
            stretch = (_SMALL_ENTRY / (self.weight * pairs.cap * units)).clip(1, 1 / _SMALL_ENTRY)
        entries += [(t.start + pairs.threshold, -1 / units), (np.arange(d.start, d.stop), -stretch)]
        self._add_rows(rows.with_entries(entries), side)
        self.lower[d] = 0
        self.expressions[j, t] = self.weight * pairs.mass
        self.expressions[j, d] = self.weight * pairs.cap * units * stretch
        return TermBlock(t, d, slice(self.height - count, self.height), units)

    def _add_rows(self, rows: Rows, side: Array) -> None:
        budget.check()
        self.rows.append(rows)
        self.sides.append(side)
        self.height += side.size

    def _outcome_rows(self, term: Term, index: Array) -> tuple[Rows, Array]:
        """Those rows of the term's map, each divided by its unit, and the units."""
        rows = Rows.of(term.operator.rows(index))
        largest = max(rows.values.max(initial=0), -rows.values.min(initial=0))
        if not self._rescale or largest <= _LARGE_OUTCOME:
            return rows, np.ones(index.size)
        units = np.maximum(rows.sums(np.abs(rows.values), np.maximum) / _LARGE_OUTCOME, 1.0)
        return rows.scaled(1 / units), units


def objective_weight(pairs: Sequence[Pairs]) -> float:
    """The power of two that brings the mean product w'_k p_i near 1."""
    smallest = min((each.cap.sum() / each.cap.size for each in pairs if each.cap.size), default=1)
    return 2.0 ** round(-np.log2(min(max(smallest, 1 / _LARGEST_WEIGHT), 1.0)))


def _sharing_outcomes(terms: Sequence[Term]) -> list[list[int]]:
    """Groups of the terms whose outcomes are multiples of one another."""

    def alike(a: Term, b: Term) -> bool:
        return a.operator.matrix is b.operator.matrix and np.array_equal(
            a.offset * b.operator.factor, b.offset * a.operator.factor
        )

    groups: list[list[int]] = []
    for j, term in enumerate(terms):
        if group := next((each for each in groups if alike(terms[each[0]], term)), None):
            group.append(j)
        else:
            groups.append([j])
    return groups
