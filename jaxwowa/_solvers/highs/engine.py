"""Run HiGHS: options, limits shared by the runs of one solve, progress and Ctrl-C."""

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import highspy
import numpy as np

from ..._model.arrays import Array, Matrix
from ..._model.solution import Status
from ..attempt import Options
from ..progress import Progress
from .program import Program, dual

LIMITS = (Status.TIME_LIMIT, Status.ITERATION_LIMIT)
TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}

_BASE = {"output_flag": False, "small_matrix_value": 1e-12, "large_matrix_value": np.inf}
_STATUSES = {
    highspy.HighsModelStatus.kOptimal: Status.OPTIMAL,
    highspy.HighsModelStatus.kTimeLimit: Status.TIME_LIMIT,
    highspy.HighsModelStatus.kIterationLimit: Status.ITERATION_LIMIT,
    highspy.HighsModelStatus.kSolutionLimit: Status.ITERATION_LIMIT,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
    highspy.HighsModelStatus.kUnboundedOrInfeasible: Status.UNBOUNDED,
}
_Callback = highspy.cb.HighsCallbackType
_INTERRUPTS = (
    _Callback.kCallbackSimplexInterrupt,
    _Callback.kCallbackIpmInterrupt,
    _Callback.kCallbackMipInterrupt,
)
_LARGEST_COUNT = 2**31 - 1


class Run(NamedTuple):
    """How a run ended. INFEASIBLE and UNBOUNDED are only hints: a dual swaps them."""

    status: Status
    x: Array | None = None
    multipliers: Array | None = None  # of the primal's rows, non-negative for an inequality
    bound: float = -np.inf  # of a MIP


class Engine:
    """What the runs of one solve share."""

    def __init__(self, options: Options, progress: Progress | None = None) -> None:
        self.options = options
        self.iterations = 0
        self._progress, self._reported = progress or Progress(), 0
        self._interrupted = False
        if options.highs:
            _configure(highspy.Highs(), {"output_flag": False, **options.highs})
        if "threads" in options.highs:
            highspy.Highs.resetGlobalScheduler(True)

    @property
    def limit_reached(self) -> Status | None:
        if self.options.seconds_left <= 0:
            return Status.TIME_LIMIT
        most = self.options.max_iterations
        return Status.ITERATION_LIMIT if most is not None and self.iterations >= most else None

    def run(self, highs: highspy.Highs, settings: Mapping[str, Any], *, integer: bool) -> Status:
        """Iterations are simplex and interior-point steps, or the nodes of a MIP."""
        if self.limit_reached:
            return self.limit_reached
        limits: dict[str, Any] = {}
        if np.isfinite(self.options.deadline):  # HiGHS's clock runs on from one run to the next
            limits["time_limit"] = highs.getRunTime() + max(self.options.seconds_left, 0.0)
        if self.options.max_iterations is not None:
            left = min(self.options.max_iterations - self.iterations, _LARGEST_COUNT)
            names = ("simplex_iteration_limit", "ipm_iteration_limit", "pdlp_iteration_limit")
            limits |= dict.fromkeys(["mip_max_nodes"] if integer else names, left)
        _configure(highs, {**settings, **self.options.highs, **limits})
        highs.setCallback(self._poll, None)
        for kind in _INTERRUPTS:
            highs.startCallback(kind)
        with self._deferred_interrupt():
            highs.run()
        info = highs.getInfo()
        counts = (
            info.simplex_iteration_count,
            info.ipm_iteration_count,
            info.crossover_iteration_count,
            info.pdlp_iteration_count,
        )
        self.iterations += sum(max(n, 0) for n in ([info.mip_node_count] if integer else counts))
        self._report(self.iterations)
        return _STATUSES.get(highs.getModelStatus(), Status.NUMERICAL_ERROR)

    def _poll(self, kind: Any, _message: str, state: Any, reply: Any, _data: None) -> None:
        reply.user_interrupt = self._interrupted
        if not self.options.progress:
            return
        if kind == _Callback.kCallbackMipInterrupt:
            self._report(self.iterations + state.mip_node_count)
        elif kind == _Callback.kCallbackIpmInterrupt:
            self._report(self.iterations + state.ipm_iteration_count)
        else:
            self._report(self.iterations + state.simplex_iteration_count)

    def _report(self, done: int) -> None:
        self._progress.report(max(done - self._reported, 0))
        self._reported = max(done, self._reported)

    @contextmanager
    def _deferred_interrupt(self) -> Iterator[None]:
        """Let HiGHS stop in good order on Ctrl-C: no exception may cross its C++ frames."""
        main = threading.current_thread() is threading.main_thread()
        if not main or not callable(previous := signal.getsignal(signal.SIGINT)):
            yield
            return

        def note(*_: object) -> None:
            self._interrupted = True

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)
        if self._interrupted:
            self._interrupted = False
            previous(signal.SIGINT, None)


class Session:
    """A program held by HiGHS, as it is or as its dual. Later runs start from the last basis."""

    def __init__(self, engine: Engine, program: Program, formulation: str = "primal") -> None:
        self._engine, self._primal, self._origin = engine, program, None
        if formulation == "dual":
            program, self._origin, _ = dual(program)
        if not program.cost.size:  # HiGHS does not look at the rows of a model without columns
            program = program.with_columns(np.zeros((program.A.shape[0], 1)), np.zeros(1))
        self._highs = highspy.Highs()
        _configure(self._highs, _BASE)
        self._loaded = _load(self._highs, program)

    def run(self, settings: Mapping[str, Any]) -> Run:
        if not self._loaded:
            return Run(Status.NUMERICAL_ERROR)
        integer, q = self._primal.integer is not None, self._primal.decisions
        status = self._engine.run(self._highs, settings, integer=integer)
        solution = self._highs.getSolution()
        columns = np.array(solution.col_value) if solution.value_valid else None
        rows = np.array(solution.row_dual) if solution.dual_valid else None
        if self._origin is not None:
            x = None if rows is None else self._origin + rows[:q]
            return Run(status, x, None if columns is None else columns[: self._primal.A.shape[0]])
        info = self._highs.getInfo()
        bound = info.mip_dual_bound if integer and info.valid else -np.inf
        x = None if columns is None else columns[:q]
        return Run(status, x, None if rows is None else -rows, bound)

    def set_box(self, lower: Array, upper: Array) -> None:
        """Change the limits of x in a primal program."""
        self._highs.changeColsBounds(
            lower.size, np.arange(lower.size, dtype=np.int32), lower, upper
        )

    def set_basis(self, columns: Array, rows: Array) -> None:
        """Start a primal program from the basis that these masks mark."""
        kind, basis = highspy.HighsBasisStatus, highspy.HighsBasis()
        basis.col_status = [kind.kBasic if basic else kind.kLower for basic in columns.tolist()]
        basis.row_status = [kind.kBasic if basic else kind.kUpper for basic in rows.tolist()]
        self._highs.setBasis(basis)

    def add_rows(self, rows: Matrix, upper: Array) -> None:
        """Add the inequalities ``rows @ z <= upper``, given as CSR, to a primal program."""
        starts, columns = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        lower = np.full(upper.size, -np.inf)
        status = self._highs.addRows(upper.size, lower, upper, rows.nnz, starts, columns, rows.data)
        self._loaded &= status != highspy.HighsStatus.kError


def _configure(highs: highspy.Highs, settings: Mapping[str, Any]) -> None:
    for name, value in settings.items():
        if not isinstance(name, str) or highs.getOptionType(name)[0] != highspy.HighsStatus.kOk:
            raise ValueError(f"highs_options: HiGHS has no option {name!r}; see its manual")
        value = value.item() if isinstance(value, np.generic) else value
        usable = isinstance(value, bool | int | float | str)
        if not usable or highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise ValueError(f"highs_options: HiGHS does not accept {value!r} for {name!r}")


def _load(highs: highspy.Highs, program: Program) -> bool:
    A = program.A
    kinds = np.zeros(A.shape[1], np.int32)
    if program.integer is not None:
        kinds[: program.decisions] = program.integer
    status = highs.passModel(
        A.shape[1],
        A.shape[0],
        A.nnz,
        int(highspy.MatrixFormat.kColwise),
        int(highspy.ObjSense.kMinimize),
        program.constant,
        program.cost,
        program.lower,
        program.upper,
        program.row_lower,
        program.row_upper,
        A.indptr[:-1].astype(np.int32),
        A.indices.astype(np.int32),
        A.data,
        kinds,
    )
    return bool(status != highspy.HighsStatus.kError)
