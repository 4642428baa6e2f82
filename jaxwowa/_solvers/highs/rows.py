"""Sparse rows as three bare arrays, which HiGHS reads as they are.

A small program is built in less time than a few of SciPy's constructors take to check their input.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import _budget as budget
from ..._model.arrays import Array, Matrix


class Rows(NamedTuple):
    counts: Array  # of the entries in each row
    columns: Array  # of each entry, row after row
    values: Array

    @classmethod
    def of(cls, A: Matrix) -> "Rows":
        """The nonzeros of a dense or CSR matrix."""
        if not isinstance(A, np.ndarray):
            return cls(np.diff(A.indptr), A.indices, A.data)
        columns = np.empty(A.shape, np.int32)
        columns[:] = np.arange(A.shape[1], dtype=np.int32)
        present = A != 0
        if present.all():
            return cls(np.full(len(A), A.shape[1]), columns.ravel(), A.ravel())
        return cls(present.sum(axis=1), columns[present], A[present])

    @classmethod
    def empty(cls, height: int) -> "Rows":
        return cls(np.zeros(height, int), np.zeros(0, np.int32), np.zeros(0))

    @classmethod
    def stacked(cls, blocks: Sequence["Rows"]) -> "Rows":
        return cls(*(np.concatenate(parts) for parts in zip(*blocks, strict=True)))

    @property
    def starts(self) -> Array:
        return self.counts.cumsum() - self.counts

    def sums(self, entries: Array, operation: np.ufunc = np.add) -> Array:
        """Combine a number for each entry into one for each row. An empty row gives 0."""
        result, filled = np.zeros(self.counts.size), self.counts > 0
        if entries.size:
            result[filled] = operation.reduceat(entries, self.starts[filled])
        return result

    def times(self, z: Array) -> Array:
        if not z.any():
            return np.zeros(self.counts.size)
        return self.sums(self.values * z[self.columns])

    def combination(self, multipliers: Array, width: int) -> Array:
        """``multipliers @ A``."""
        return np.bincount(self.columns, self.values * multipliers.repeat(self.counts), width)

    def scaled(self, factors: Array) -> "Rows":
        """Each row times its factor."""
        if (factors == 1).all():
            return self
        return self._replace(values=self.values * factors.repeat(self.counts))

    def with_entries(self, entries: Sequence[tuple[Array, Array]]) -> "Rows":
        """With more entries, given as (columns, values), at the end of every row."""
        counts = self.counts + len(entries)
        ends = counts.cumsum()
        size = self.values.size + len(entries) * counts.size
        columns, values, old = np.empty(size, np.int32), np.empty(size), np.ones(size, bool)
        for back, (where, what) in enumerate(entries, start=-len(entries)):
            budget.check()
            places = ends + back
            columns[places], values[places], old[places] = where, what, False
        columns[old], values[old] = self.columns, self.values
        return Rows(counts, columns, values)

    def in_columns(self, kept: Array) -> "Rows":
        """Only the columns that the mask marks, numbered afresh."""
        if kept.all():
            return self
        numbers = np.where(kept, kept.cumsum() - 1, -1).astype(np.int32).take(self.columns)
        stay = np.flatnonzero(numbers >= 0)
        ends = stay.searchsorted(self.counts.cumsum())
        ends[1:] -= ends[:-1].copy()
        return Rows(ends, numbers.take(stay), self.values.take(stay))

    def transposed(self, width: int) -> "Rows":
        order = np.argsort(self.columns, kind="stable")
        owners = np.arange(self.counts.size, dtype=np.int32).repeat(self.counts)
        return Rows(np.bincount(self.columns, minlength=width), owners[order], self.values[order])
