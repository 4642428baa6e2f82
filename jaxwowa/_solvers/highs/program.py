"""Linear programs, and the other programs that can be derived from one."""

from dataclasses import dataclass, replace

import numpy as np

from ... import _budget as budget
from ..._model.arrays import Array
from .rows import Rows


@dataclass(frozen=True)
class Program:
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

    def with_box(self, lower: Array, upper: Array) -> "Program":
        """The same program with other limits on x."""
        return replace(
            self,
            lower=np.concatenate([lower, self.lower[self.decisions :]]),
            upper=np.concatenate([upper, self.upper[self.decisions :]]),
        )

    def with_rows(self, rows: Rows, upper: Array) -> "Program":
        """The same program with the inequalities ``rows @ z <= upper`` at its end."""
        return replace(
            self,
            A=Rows.stacked([self.A, rows]),
            row_lower=np.append(self.row_lower, np.full(upper.size, -np.inf)),
            row_upper=np.append(self.row_upper, upper),
        )

    def restricted(self, kept: Array, values: Array) -> "Program":
        """Without the columns that the mask leaves out, which are held at their ``values``."""
        if kept.all():
            return self
        held = np.where(kept, 0.0, values)
        used = self.A.times(held)
        return Program(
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
    column of the primal has a row, and each finite limit of it away from 0 has a *side* column.
    """

    def __init__(self, primal: Program) -> None:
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
        self.program = Program(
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
        """Masks of the basic columns and rows, and of those at their upper limit.

        ``basic`` marks the same basis in the primal, at whose vertex z lies.
        """
        columns, rows = basic[: self.kept.size], basic[self.kept.size :]
        full = np.zeros(self.program.cost.size + self._origin.size, bool)
        full[self._soft_rows] = columns[self._singles]
        resting = ~columns[self.kept]
        moved = (z[self.kept] - self._origin)[self._sided]
        sides = resting[self._sided] & (moved / self._reach > 0.5)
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


def least_violation(program: Program) -> Program:
    """Minimise the total violation of the constraints. Its multipliers prove infeasibility."""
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


def directions(program: Program) -> Program:
    """The best direction of endless movement, with x in the unit box."""
    row_lower, row_upper, lower, upper = (
        np.where(np.isinf(side), side, 0.0)
        for side in (program.row_lower, program.row_upper, program.lower, program.upper)
    )
    q = program.decisions
    cone = Program(
        program.cost, program.A, row_lower, row_upper, lower, upper, q, program.constraints
    )
    return cone.with_box(lower[:q].clip(-1, 1), upper[:q].clip(-1, 1))
