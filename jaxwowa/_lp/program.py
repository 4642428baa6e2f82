"""Linear programs, and the other programs that can be derived from one.

Their rows are three bare arrays, which HiGHS reads as they are. A small program is built in less
time than a few of SciPy's constructors take to check their input.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import _budget as budget
from .._model.arrays import Array, Matrix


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


@dataclass(frozen=True)
class LinearProgram:
    """Minimise ``cost @ z + constant`` with ``row_lower <= A z <= row_upper`` and z in a box.

    The first ``decisions`` columns are x. Only the first ``constraints`` rows restrict x: the
    others define auxiliary variables. Except in a dual, a row is an equality or has no lower side.
    """

    cost: Array
    A: Rows  # or the columns, if ``transposed``
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    decisions: int = 0
    constraints: int = 0
    constant: float = 0.0
    integer: Array | None = None  # a mask of the decisions
    transposed: bool = False  # as in a dual, whose columns are the primal's rows

    @property
    def entries(self) -> tuple[Array, Array, Array]:
        """The row, the column and the value of each nonzero."""
        lines = np.arange(self.A.counts.size).repeat(self.A.counts), self.A.columns
        return (*lines[::-1], self.A.values) if self.transposed else (*lines, self.A.values)

    def with_box(self, lower: Array, upper: Array) -> "LinearProgram":
        """The same program with other bounds on x."""
        return replace(
            self,
            lower=np.concatenate([lower, self.lower[self.decisions :]]),
            upper=np.concatenate([upper, self.upper[self.decisions :]]),
        )

    def with_rows(self, rows: Rows, upper: Array) -> "LinearProgram":
        """The same program with the inequalities ``rows @ z <= upper`` at its end."""
        return replace(
            self,
            A=Rows.stacked([self.A, rows]),
            row_lower=np.append(self.row_lower, np.full(upper.size, -np.inf)),
            row_upper=np.append(self.row_upper, upper),
        )

    def restricted(self, kept: Array, values: Array) -> "LinearProgram":
        """Without the columns that the mask leaves out, which are held at their ``values``."""
        if kept.all():
            return self
        held = np.where(kept, 0.0, values)
        used = self.A.times(held)
        return LinearProgram(
            self.cost[kept],
            self.A.in_columns(kept),
            self.row_lower - used,
            self.row_upper - used,
            self.lower[kept],
            self.upper[kept],
            int(kept[: self.decisions].sum()),
            self.constraints,
            self.constant + float(self.cost @ held),
        )


class DualProgram:
    """The dual of a program, as the minimisation of its negative, and the way between the two.

    Its first columns are the multipliers of the primal's rows. A non-negative auxiliary that
    appears in one row only, like d_ik of (30), becomes a simple bound, as in (35). Each other
    column of the primal has a row, and each finite variable bound of it away from 0 has a *side*
    column.
    """

    def __init__(self, primal: LinearProgram) -> None:
        A, width = primal.A, primal.cost.size
        lower = np.where(primal.row_lower == primal.row_upper, -np.inf, 0.0)
        upper = np.full(lower.size, np.inf)
        # Such an auxiliary is the last entry of its row, and loosens it.
        rows = np.flatnonzero(A.counts)
        last = A.counts.cumsum()[rows] - 1
        columns, values = A.columns[last], A.values[last]
        single = (np.bincount(A.columns, minlength=width) == 1) & (primal.lower == 0)
        single = (single & (primal.upper == np.inf))[columns]
        single &= (columns >= primal.decisions) & (values < 0)
        self._soft_rows, self._singles = rows[single], columns[single]
        upper[self._soft_rows] = -primal.cost[self._singles] / values[single]

        self.kept = kept = np.ones(width, bool)  # the primal's columns that have a row
        kept[self._singles] = False
        budget.check()
        A, cost = A.in_columns(kept), primal.cost[kept]
        budget.check()
        low, high = primal.lower[kept], primal.upper[kept]
        self._origin = origin = np.minimum(np.maximum(0.0, low), high)
        reach = np.array([low, high]) - origin
        side, self._sided = np.nonzero(np.isfinite(reach) & (reach != 0))
        self._reach = reach = reach[side, self._sided]
        sides = Rows(np.ones(reach.size, int), self._sided.astype(np.int32), np.sign(reach))
        self.program = LinearProgram(
            np.concatenate([primal.row_upper - A.times(origin), np.abs(reach)]),
            Rows.stacked([A, sides]) if reach.size else A,
            np.where(high > origin, -cost, -np.inf),
            np.where(low < origin, -cost, np.inf),
            np.concatenate([lower, np.zeros(reach.size)]),
            np.concatenate([upper, np.full(reach.size, np.inf)]),
            constant=-(primal.constant + float(cost @ origin)),
            transposed=True,
        )

    def primal_point(self, row_duals: Array) -> Array:
        """The primal's columns, with 0 for those that became simple bounds."""
        z = np.zeros(self.kept.size)
        z[self.kept] = self._origin + row_duals
        return z

    def dual_basis(self, basic: Array, z: Array) -> tuple[Array, Array]:
        """Masks of the basic columns and rows, and of those at their upper bound.

        ``basic`` marks the same basis in the primal, at whose vertex z lies.
        """
        columns, rows = basic[: self.kept.size], basic[self.kept.size :]
        full = np.zeros(self.program.cost.size + self._origin.size, bool)
        full[self._soft_rows] = columns[self._singles]
        resting = ~columns[self.kept]
        moved = (z[self.kept] - self._origin)[self._sided]
        sides = resting[self._sided] & (moved / self._reach > 0.5)  # it is 0 or 1, but for noise
        resting[self._sided[sides]] = False
        return np.concatenate([~rows, sides, resting]) & ~full, full

    def primal_basis(self, basic: Array, multipliers: Array) -> Array:
        """The inverse of ``dual_basis``."""
        height, width = multipliers.size, self.program.cost.size
        full = ~basic[self._soft_rows] & (multipliers[self._soft_rows] > 0)
        rows, moving = ~basic[:height], ~basic[width:]
        rows[self._soft_rows[full]] = False
        moving[self._sided[basic[height:width]]] = False
        columns = np.empty(self.kept.size, bool)
        columns[self.kept], columns[self._singles] = moving, full
        return np.concatenate([columns, rows])


def least_violation(program: LinearProgram) -> LinearProgram:
    """The phase-one program: minimise the total violation. Its multipliers are a Farkas ray."""
    count, width = program.constraints, program.cost.size
    equal = np.flatnonzero(program.row_lower[:count] == program.row_upper[:count])
    rows = np.append(equal, np.arange(count)).astype(np.int32)
    slacks = Rows(np.ones(rows.size, int), rows, np.append(np.ones(equal.size), -np.ones(count)))
    return replace(
        program,
        cost=np.append(np.zeros(width), np.ones(rows.size)),
        A=Rows.stacked([program.A.transposed(width), slacks]).transposed(program.row_upper.size),
        lower=np.append(program.lower, np.zeros(rows.size)),
        upper=np.append(program.upper, np.full(rows.size, np.inf)),
        constant=0.0,
        integer=None,
    )


def directions(program: LinearProgram) -> LinearProgram:
    """The best direction in the recession cone, with x in the unit box."""
    row_lower, row_upper, lower, upper = (
        np.where(np.isinf(side), side, 0.0)
        for side in (program.row_lower, program.row_upper, program.lower, program.upper)
    )
    q = program.decisions
    cone = LinearProgram(
        program.cost, program.A, row_lower, row_upper, lower, upper, q, program.constraints
    )
    return cone.with_box(lower[:q].clip(-1, 1), upper[:q].clip(-1, 1))
