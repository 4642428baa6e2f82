"""A program held by HiGHS, as it is or as its dual, and always spoken of as the primal."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import highspy
import numpy as np

from ... import _budget as budget
from ..._model.arrays import Array
from ..._model.solution import Status
from .engine import Engine, configure
from .program import DualProgram, Program
from .rows import Rows

# By default HiGHS drops entries up to 1e-9, refuses those from 1e15, and takes 1e20 for infinity.
_BASE = {
    "output_flag": False,
    "small_matrix_value": 1e-12,
    "large_matrix_value": np.inf,
    "infinite_cost": 1e100,
    "infinite_bound": 1e100,
}
_Place = highspy.HighsBasisStatus
_PLACES = np.array([_Place.kLower, _Place.kBasic, _Place.kUpper], object)
_BRIEF = 5e6  # rows times entries, up to which a run takes a few hundredths of a second


class HighsRun(NamedTuple):
    """How a run ended. INFEASIBLE and UNBOUNDED are only hints: a dual swaps them."""

    status: Status
    z: Array | None = None  # the primal's columns
    multipliers: Array | None = None  # of the primal's rows, non-negative for an inequality
    bound: float = -np.inf  # the optimum, if it was reached


class Session:
    """Later runs start from the last basis."""

    def __init__(
        self, engine: Engine, program: Program | None = None, formulation: str = "primal"
    ) -> None:
        self.engine, self._highs = engine, _new_highs()
        self._settings: dict[str, Any] = {}
        if program is not None:
            self.load(program, formulation)

    def load(self, program: Program, formulation: str = "primal") -> None:
        """Replace the program, and forget the basis."""
        self._primal = program
        self._dual = DualProgram(program) if formulation == "dual" else None
        held = self._dual.program if self._dual else program
        self._width, self._entries = held.cost.size, held.A.values.size
        budget.check()
        self._loaded = _load(self._highs, held)

    def run(self, settings: Mapping[str, Any]) -> HighsRun:
        """Settings stay in force for later runs. The user's own override them."""
        if (reached := self.engine.limit_reached) or not self._loaded:
            return HighsRun(reached or Status.NUMERICAL_ERROR)
        highs = self._highs
        wanted = {**settings, **self.engine.options.highs}
        if changes := dict(wanted.items() - self._settings.items()):
            configure(highs, changes)
            self._settings |= changes
        height = highs.getNumRow()
        brief = height * self._entries <= _BRIEF
        status = self.engine.run(highs, height + self._width, brief=brief)
        if status is None:
            self._abandon()
            return HighsRun(Status.TIME_LIMIT)
        solution = highs.getSolution()
        columns = np.array(solution.col_value) if solution.value_valid else None
        rows = np.array(solution.row_dual) if solution.dual_valid else None
        bound = -np.inf
        if status == Status.OPTIMAL:
            bound = highs.getObjectiveValue() * (-1 if self._dual else 1)
        if self._dual:
            z = None if rows is None else self._dual.primal_point(rows)
            height = self._primal.row_upper.size
            return HighsRun(status, z, None if columns is None else columns[:height], bound)
        z = None if columns is None else columns[: self._width]
        return HighsRun(status, z, None if rows is None else -rows, bound)

    def _abandon(self) -> None:
        """HiGHS is still running, so later calls must go to an empty stand-in."""
        self._highs, self._loaded, self._entries = _new_highs(), False, 0

    def basis(self, multipliers: Array) -> Array | None:
        """A mask of the basic columns and then rows, after a run that gave these multipliers."""
        if not self._entries or self._settings.get("solver") != "simplex":
            return None
        status, index = self._highs.getBasicVariables()  # type: ignore[attr-defined]
        if status != highspy.HighsStatus.kOk:
            return None
        basic = np.zeros(self._width + index.size, bool)
        basic[np.where(index >= 0, index, self._width - 1 - index)] = True  # row i is -1 - i
        return self._dual.primal_basis(basic, multipliers) if self._dual else basic

    def set_basis(self, basic: Array, z: Array) -> None:
        """Start from this basis, with the other columns at the limit nearest to z.

        HiGHS mends a basis that is singular or has the wrong size.
        """
        if not (self._loaded and self._entries):
            return
        if self._dual:
            basic, raised = self._dual.dual_basis(basic, z)
            raised[self._width :] = np.isinf(self._dual.program.row_lower)
        else:
            raised = np.ones(basic.size, bool)
            raised[: z.size] = self._primal.upper - z < z - self._primal.lower
        places, basis = _PLACES[np.where(basic, 1, 2 * raised)].tolist(), highspy.HighsBasis()
        basis.col_status, basis.row_status = places[: self._width], places[self._width :]
        self._highs.setBasis(basis)

    def set_box(self, lower: Array, upper: Array) -> None:
        """Change the limits of x in a program that is held as it is."""
        index = np.arange(lower.size, dtype=np.int32)
        self._highs.changeColsBounds(lower.size, index, lower, upper)

    def set_cost(self, cost: Array) -> None:
        """Change the objective of a program that is held as it is."""
        self._highs.changeColsCost(cost.size, np.arange(cost.size, dtype=np.int32), cost)

    def delete_rows(self, rows: Array) -> None:
        self._highs.deleteRows(rows.size, rows.astype(np.int32))
        self._entries = self._highs.getNumNz()

    def add_row(self, columns: Array, values: Array, upper: float) -> None:
        """Add an inequality to a program that is held as it is."""
        status = self._highs.addRow(-np.inf, upper, columns.size, columns, values)
        self._loaded &= status != highspy.HighsStatus.kError
        self._entries += columns.size


def _new_highs() -> highspy.Highs:
    highs = highspy.Highs()
    for name, value in _BASE.items():
        highs.setOptionValue(name, value)
    return highs


def _load(highs: highspy.Highs, program: Program) -> bool:
    A, box = program.A, (program.cost, program.lower, program.upper)
    if not program.cost.size:  # HiGHS does not look at the rows of a model without columns
        A, box = Rows.empty(1) if program.transposed else A, (np.zeros(1),) * 3
    kinds = np.zeros(box[0].size, np.int32)
    if program.integer is not None:
        kinds[: program.decisions] = program.integer
    layout = highspy.MatrixFormat.kColwise if program.transposed else highspy.MatrixFormat.kRowwise
    status = highs.passModel(
        kinds.size,
        program.row_upper.size,
        A.values.size,
        int(layout),
        int(highspy.ObjSense.kMinimize),
        program.constant,
        *box,
        program.row_lower,
        program.row_upper,
        A.starts.astype(np.int32),
        A.columns.astype(np.int32, copy=False),
        A.values,
        kinds,
    )
    return bool(status != highspy.HighsStatus.kError)
