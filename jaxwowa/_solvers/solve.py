"""The public entry point for one problem."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

from numpy.typing import ArrayLike, DTypeLike

from .. import _budget as budget
from .._model.lowering import Lowered
from .._model.model import Model
from .._model.problem import Problem, lower
from .._model.solution import Solution
from .attempt import Options, Result, Start
from .conclude import conclude
from .continuous import solve_continuous
from .messages import unlimited
from .options import check_choice, check_options, check_start
from .ratio import Dinkelbach
from .strategy import Solver


def solve(
    problem: Problem,
    method: str = "auto",
    *,
    formulation: str = "auto",
    tol: float = 1e-6,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    start: ArrayLike | Solution | None = None,
    progress: bool = False,
    dtype: DTypeLike = "float64",
    highs_options: Mapping[str, Any] | None = None,
) -> Solution:
    """Solve a problem, and certify the answer against its data.

    Args:
        problem: What to solve.
        method: ``"smoothed"`` (first-order), ``"highs"`` (exact),
            or ``"auto"``, which takes the cheaper and falls back on the other after a stall.
        formulation: HiGHS's model: the paper's ``"primal"`` or ``"dual"``, or ``"reduced"``, a
            small LP chosen by a first-order point and grown until it is exact. For a discrete
            problem, ``"primal"`` is HiGHS's own search and ``"reduced"`` a tree with cuts.
        tol: The largest relative gap and violation that count as optimal.
        time_limit: In seconds. Compilation counts, but cannot be interrupted. Ctrl-C ends the solve
            in the same way, and its ``KeyboardInterrupt`` holds the result as ``solution``.
        max_iterations: For each solver that runs. The smoothed solver's default is 200,000. A
            discrete search counts nodes.
        start: Decisions, or an earlier Solution whose duals are used too, for the smoothed
            solver to start from. The paper's LP models do not use it. A discrete search takes
            it as its first point, if it is feasible.
        progress: Report on standard error.
        dtype: Of the smoothed iteration. The certificate is always checked in float64.
        highs_options: Passed to HiGHS, such as ``{"solver": "ipm"}``.

    >>> import jaxwowa as jw
    >>> problem = jw.Problem([[2, 0], [0, 1]], maximize=jw.Wowa([0.25, 0.75]))
    >>> solution = jw.solve(problem)
    >>> str(solution.status), solution.x.round(4).tolist()
    ('optimal', [0.3333, 0.6667])
    """
    began = perf_counter()
    check_choice(problem, method, formulation)
    options = check_options(tol, time_limit, max_iterations, progress, dtype, highs_options)
    lowered = lower(problem)

    def work() -> Solution:
        found = find(lowered, Solver(method, formulation), options, check_start(lowered, start))
        return conclude(lowered, found, options.tol, perf_counter() - began)

    return budget.run_within(time_limit, work)


def find(lowered: Lowered, solver: Solver, options: Options, start: Start) -> Result:
    """Solve any problem, given what to do with a canonical form."""
    step = partial(solve_model, lowered, solver)
    if lowered.denominator is None:
        return step(lowered.model, options, start)
    return Dinkelbach(lowered.model, lowered.denominator, step, options).run(start)


def solve_model(
    lowered: Lowered, solver: Solver, model: Model, options: Options, start: Start
) -> Result:
    """``model`` is the lowered one, or a step towards it that has no ratio."""
    if not model.is_discrete:
        return solve_continuous(model, solver, options, start)
    from . import integer  # most solves need not pay for importing it

    quiet, exact = replace(options, progress=False), Solver("highs")
    try:
        with integer.search_bar(options.progress, lowered.sign * (model is lowered.model)) as show:
            return integer.solve_discrete(model, exact, quiet, start, solver.formulation, show)
    except integer.UnlimitedOutcomeError as error:
        raise ValueError(unlimited(lowered, error.function, error.outcome, error.side)) from None
