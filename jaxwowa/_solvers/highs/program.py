"""Linear programs, and the other programs that can be derived from one."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._model.arrays import Array, Matrix


@dataclass(frozen=True)
class Program:
    """Minimise ``cost @ z + constant`` with ``row_lower <= A z <= row_upper`` and z in a box.

    The first ``decisions`` columns are x. Only the first ``constraints`` rows restrict x: the
    others define auxiliary variables. Except in a dual, a row is an equality or has no lower side.
    """

    cost: Array
    A: Matrix  # CSC
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    decisions: int = 0
    constraints: int = 0
    constant: float = 0.0
    integer: Array | None = None  # a mask of the decisions

    def with_box(self, lower: Array, upper: Array) -> "Program":
        """The same program with other limits on x."""
        return replace(
            self,
            lower=np.append(lower, self.lower[self.decisions :]),
            upper=np.append(upper, self.upper[self.decisions :]),
        )

    def with_columns(self, columns: Matrix, cost: Array) -> "Program":
        """The same program with more non-negative variables."""
        return replace(
            self,
            cost=np.append(self.cost, cost),
            A=sparse.hstack([self.A, columns], format="csc") if cost.size else self.A,
            lower=np.append(self.lower, np.zeros(cost.size)),
            upper=np.append(self.upper, np.full(cost.size, np.inf)),
        )


def unit_columns(rows: Array, values: Array, height: int) -> Matrix:
    """Columns with one entry each."""
    return sparse.csc_array((values, rows, np.arange(rows.size + 1)), shape=(height, rows.size))


class Dual(NamedTuple):
    program: Program
    origin: Array  # x is this plus the duals of the first rows
    columns: Array  # the primal's column behind each row


def dual(primal: Program) -> Dual:
    """The dual, as the minimisation of its negative and without its constant.

    Its first columns are the multipliers of the primal's rows. A non-negative auxiliary that
    appears in one row only, like d_ik of (30), becomes a simple bound, as in (35).
    """
    A, q = primal.A, primal.decisions
    lower = np.where(primal.row_lower == primal.row_upper, -np.inf, 0.0)
    upper = np.full(lower.size, np.inf)
    single = (np.diff(A.indptr) == 1) & (primal.lower == 0) & (primal.upper == np.inf)
    single[:q] = False
    rows, values = A.indices[A.indptr[:-1][single]], A.data[A.indptr[:-1][single]]
    sides = -primal.cost[single] / values
    np.minimum.at(upper, rows[values < 0], sides[values < 0])
    np.maximum.at(lower, rows[values > 0], sides[values > 0])

    kept = np.flatnonzero(~single)
    A, cost, low, high = A[:, kept], primal.cost[kept], primal.lower[kept], primal.upper[kept]
    origin = np.clip(0.0, low, high)
    program = Program(
        primal.row_upper - A @ origin,
        A.T.tocsc(),
        np.where(high > origin, -cost, -np.inf),
        np.where(low < origin, -cost, np.inf),
        lower,
        upper,
    )
    # Each finite side of the box away from the origin has a multiplier of its own.
    reach = np.stack([low, high]) - origin
    side, column = np.nonzero(np.isfinite(reach) & (reach != 0))
    reach = reach[side, column]
    columns = unit_columns(column, np.sign(reach), kept.size)
    return Dual(program.with_columns(columns, np.abs(reach)), origin[:q], kept)


def least_violation(program: Program, weight: float) -> Program:
    """Minimise the total violation of the constraints. Its multipliers prove infeasibility."""
    count = program.constraints
    equal = np.flatnonzero(program.row_lower[:count] == program.row_upper[:count])
    rows = np.append(np.arange(count), equal)
    signs = np.append(-np.ones(count), np.ones(equal.size))
    aimless = replace(program, cost=np.zeros_like(program.cost), constant=0.0, integer=None)
    columns = unit_columns(rows, signs, program.A.shape[0])
    return aimless.with_columns(columns, np.full(rows.size, weight))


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
