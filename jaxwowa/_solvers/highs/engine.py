"""Run HiGHS: options, limits shared by the runs of one solve, and progress."""

from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np

from ... import _budget as budget
from ..._model.solution import Status
from ..attempt import Options
from ..progress import Progress
from .worker import Callback, Listener, run_in_thread

TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}

_STATUSES = {
    highspy.HighsModelStatus.kOptimal: Status.OPTIMAL,
    highspy.HighsModelStatus.kTimeLimit: Status.TIME_LIMIT,
    highspy.HighsModelStatus.kInterrupt: Status.TIME_LIMIT,
    highspy.HighsModelStatus.kIterationLimit: Status.ITERATION_LIMIT,
    highspy.HighsModelStatus.kInfeasible: Status.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Status.UNBOUNDED,
    highspy.HighsModelStatus.kUnboundedOrInfeasible: Status.UNBOUNDED,
}
_LARGEST_COUNT = 2**31 - 1
_PIVOTS_PER_LINE = 50  # for each row and column; a sound run needs about one
_INTERIOR_STEPS = 500  # a sound run needs under 100
# HiGHS can also loop without counting a step. A run of 1,000 rows and columns needs well under a
# second, so it is given up after this many, and larger ones with the square of their size.
_PATIENCE = 10.0


class Engine:
    """What the runs of one solve share."""

    def __init__(self, options: Options, progress: Progress | None = None) -> None:
        self.options = options
        self.iterations = 0
        self._progress, self._reported = progress or Progress(), 0
        if options.highs:
            configure(highspy.Highs(), {"output_flag": False, **options.highs})
        self._user_limits = {
            name: int(most)
            for name, most in options.highs.items()
            if name.endswith("iteration_limit")
        }
        if "threads" in options.highs:
            highspy.Highs.resetGlobalScheduler(True)

    @property
    def limit_reached(self) -> Status | None:
        return self.options.limit_reached(self.iterations)

    def run(self, highs: highspy.Highs, size: int, *, brief: bool) -> Status | None:
        """Solve an LP with this many rows and columns. None if HiGHS had to be left running.

        A ``brief`` run is not watched: Ctrl-C and the progress bar can wait for its end.
        """
        left, patience = max(budget.seconds_left(), 0.0), _PATIENCE * (1 + (size / 1000) ** 2)
        if "time_limit" in self.options.highs:
            patience = np.inf
        if min(left, patience) < np.inf:  # HiGHS's clock runs on from one run to the next
            highs.setOptionValue("time_limit", highs.getRunTime() + min(left, patience))
        for name, most in self._limits(size).items():
            highs.setOptionValue(name, most)
        if brief:
            highs.run()
        elif not self._run_watched(highs):
            return None
        info = highs.getInfo()
        counts = (
            info.simplex_iteration_count,
            info.ipm_iteration_count,
            info.crossover_iteration_count,
            info.pdlp_iteration_count,
        )
        self.iterations += sum(max(n, 0) for n in counts)
        self._report(0)
        status = _STATUSES.get(highs.getModelStatus(), Status.NUMERICAL_ERROR)
        if status == Status.TIME_LIMIT and patience < left and not budget.expired():
            return Status.NUMERICAL_ERROR
        if status != Status.ITERATION_LIMIT or self.limit_reached or self._user_limits:
            return status
        return Status.NUMERICAL_ERROR

    def _limits(self, size: int) -> dict[str, int]:
        """What is left of the user's limit. HiGHS can cycle for ever, so there always is one."""
        most = self.options.max_iterations
        left = _LARGEST_COUNT if most is None else min(most - self.iterations, _LARGEST_COUNT)
        limits = {
            "simplex_iteration_limit": min(left, _PIVOTS_PER_LINE * (size + 20)),
            "ipm_iteration_limit": min(left, _INTERIOR_STEPS),
        }
        if self.options.highs:  # only the user can choose that solver
            limits["pdlp_iteration_limit"] = left
        return limits | {name: min(n, left) for name, n in self._user_limits.items()}

    def _run_watched(self, highs: highspy.Highs) -> bool:
        listeners: dict[Any, Listener] = {
            Callback.kCallbackSimplexInterrupt: lambda s: self._report(s.simplex_iteration_count),
            Callback.kCallbackIpmInterrupt: lambda s: self._report(s.ipm_iteration_count),
        }
        if self.options.highs:
            return run_in_thread(highs, listeners)
        # Our settings are serial, and each new thread would start a team of workers in vain.
        highs.setOptionValue("threads", 1)
        if ended := run_in_thread(highs, listeners):
            highs.setOptionValue("threads", 0)
        return ended

    def _report(self, in_this_run: int) -> None:
        done = self.iterations + in_this_run
        self._progress.report(max(done - self._reported, 0))
        self._reported = max(done, self._reported)


def configure(highs: highspy.Highs, settings: Mapping[str, Any]) -> None:
    for name, value in settings.items():
        if not isinstance(name, str) or highs.getOptionType(name)[0] != highspy.HighsStatus.kOk:
            raise ValueError(f"highs_options: HiGHS has no option {name!r}; see its manual")
        value = value.item() if isinstance(value, np.generic) else value
        usable = isinstance(value, bool | int | float | str)
        if not usable or highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise ValueError(f"highs_options: HiGHS does not accept {value!r} for {name!r}")
