"""Solve one problem in short calls, between which limits and Ctrl-C are noticed."""

from collections.abc import Callable
from time import perf_counter
from typing import Protocol

from .. import _budget as budget
from .._model.arrays import Array
from .._model.solution import Status
from .._presolve.presolve import Presolved
from .._solver import Options, Result, Start, progress_bar
from .eager import EagerRunner
from .pacing import Pace, compiles, is_taped, iteration_seconds
from .saddle import Goal, State
from .taped import TapedRunner
from .termination import SmoothedRun

_WATCH_EVERY = 40  # iterations, or a quarter of those done so far
_COLD = Start()

Watch = Callable[[int, float], bool]


class Runner(Protocol):
    def advance(self, state: State, goal: Goal) -> tuple[State, Array]: ...


def _runner(run: SmoothedRun) -> Runner:
    dtype = run.options.dtype
    if run.traceable and compiles(run.form.model):
        from .compiled import CompiledRunner  # imports JAX

        return CompiledRunner(run.saddle, dtype)
    if run.traceable and is_taped(run.form.model, dtype):
        return TapedRunner(run.saddle, run.state)
    return EagerRunner(run.saddle, dtype)


def solve_smoothed(
    form: Presolved,
    options: Options,
    start: Start = _COLD,
    watch: Watch | None = None,
) -> Result:
    """``watch(iterations, error)`` is called every few checks, and may return True to give up."""
    try:
        run = SmoothedRun(form, options, start)
    except budget.OverdueError:
        return Result(Status.TIME_LIMIT, "smoothed", x=start.x, dual=start.dual)
    saddle = None
    with progress_bar(options.progress, "it") as bar:
        while True:
            if saddle is not run.saddle:
                saddle, runner = run.saddle, _runner(run)
                pace = Pace(iteration_seconds(form.model))
            done, began = int(run.state.iterations), perf_counter()
            pause = min(run.next_look, done + pace.per_call)
            if watch is not None:
                pause = min(pause, done + max(_WATCH_EVERY, done // 4))
            limit = min(run.limit, done + pace.affordable(budget.seconds_left()))
            try:
                state, trace = runner.advance(run.state, Goal(run.target, pause, limit))
            except budget.OverdueError:
                return run.stop(Status.TIME_LIMIT)
            count, error = int(state.iterations) - done, float(state.error)
            pace.record(count, perf_counter() - began)
            bar.report(count, error=error)
            if result := run.review(state, trace):
                return result
            if watch is not None and watch(run.iterations, error):
                return run.stop(Status.NUMERICAL_ERROR, "The iteration was too slow to finish.")
