"""The best weighted mean for each bound on a WOWA."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._model.arrays import Array, vector
from .._model.audit import evaluate
from .._model.criteria import Bound, Linear, Wowa
from .._model.problem import Problem
from .._model.regions import Polyhedron, Simplex
from .._model.solution import Solution, Status, stack
from .options import check_options
from .progress import progress_bar
from .solve import solve


def frontier(
    C: Any,
    risk: Wowa,
    points: int = 20,
    *,
    over: Simplex | Polyhedron | None = None,
    offset: ArrayLike | None = None,
    rho: ArrayLike | None = None,
    maximize: bool | None = None,
    method: str = "auto",
    tol: float = 1e-6,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    progress: bool = False,
) -> Solution:
    """Optimise the mean of the outcomes, weighted by ``risk``'s p, for a range of bounds on it.

    The bounds are ``points`` evenly spaced values, from the best attainable ``risk`` to its value
    where the mean is best, unless ``rho`` lists them. Each solve starts from its neighbour's.

    Increasing weights give ``risk >= rho`` and decreasing ones ``risk <= rho``. The mean is
    minimised if large outcomes worsen ``risk`` (they are losses), and otherwise maximised, as it
    is for a dispersion such as the Gini mean difference. ``maximize`` overrides that.
    ``time_limit`` is for the whole frontier.

    Returns a batch: ``.value`` holds the means, ``.rho[:, 0]`` the bounds, ``.levels[:, 0]`` the
    WOWA reached, ``.multipliers[:, 0]`` the slopes, and ``.x`` the decisions.

    >>> import jaxwowa as jw
    >>> curve = jw.frontier([[2, 0], [0, 1]], jw.Wowa([0.25, 0.75]), points=3)
    >>> curve.levels[:, 0].round(3).tolist(), curve.value.round(3).tolist()
    ([0.667, 0.583, 0.5], [0.667, 0.833, 1.0])
    """
    if not isinstance(risk, Wowa):
        raise TypeError(f"risk must be a jw.Wowa, not {type(risk).__name__}")
    if not isinstance(points, Integral) or points < 2:
        raise ValueError(f"points must be an integer of at least 2, not {points!r}")
    options = check_options(tol, time_limit, max_iterations, progress, "float64")
    sign = -1 if risk._first_rise(-1) is None else 1
    if risk._first_rise(sign) is not None:
        raise ValueError("risk's weights both rise and fall; a frontier needs monotone weights")

    def problem(objective: Wowa | Linear, sense: int, *bounds: Bound) -> Problem:
        goal: dict[str, Any] = {"minimize" if sense > 0 else "maximize": objective}
        return Problem(C, **goal, subject_to=bounds, over=over, offset=offset)

    def run(task: Problem, start: Solution | None = None) -> Solution:
        left = max(options.seconds_left, 0.0)
        return solve(
            task, method, tol=tol, time_limit=left, max_iterations=max_iterations, start=start
        )

    safest = problem(risk, sign)
    criterion = safest._criteria[0]
    if maximize is None:
        maximize = sign * criterion.total <= 1e-9 * criterion.mass
    mean, sense = Linear(criterion.p), -1 if maximize else 1

    def trace(limits: Array) -> Solution:
        found: dict[int, Solution] = {}
        start = None
        with progress_bar(progress, "points", limits.size) as bar:
            for k in np.argsort(-sign * limits):  # from the loosest bound, which is the easiest
                found[k] = run(problem(mean, sense, Bound(risk, sign, float(limits[k]))), start)
                start = found[k] if found[k].status == Status.OPTIMAL else start
                bar.report(1)
        return stack([found[k] for k in range(limits.size)])

    if rho is not None:
        if not (limits := vector(rho, "rho")).size:
            raise ValueError("rho is empty; give at least one bound")
        return trace(limits)
    safe, bold = _end(run(safest), "risk"), _end(run(problem(mean, sense)), "mean")
    tightest = sign * safe.value + _margin(safe)

    def reaching(end: Solution) -> Array:
        return sign * np.linspace(tightest, max(tightest, evaluate(criterion, end.y)), points)

    curve = trace(reaching(bold))
    if abs(curve.value[-2] - bold.value) <= 2 * _margin(bold) and curve.rho[0] != curve.rho[-1]:
        # Several points share the best mean, so the frontier ends at the safest of them.
        best = Bound(Wowa([1.0], criterion.p), sense, bold.value + sense * _margin(bold))
        if (end := run(problem(risk, sign, best))).status == Status.OPTIMAL:
            return trace(reaching(end))
    return curve


def _end(end: Solution, name: str) -> Solution:
    """Any feasible point will do for an end of the frontier, if a limit cut its solve short."""
    if end.status == Status.UNBOUNDED or not end.violation <= end.tol:
        remedy = "Pass rho= to choose the bounds. " * (end.status != Status.INFEASIBLE)
        raise ValueError(
            f"the frontier has no end at the best {name}: that problem came out "
            f"{end.status}. {remedy}{end.message}"
        )
    return end


def _margin(end: Solution) -> float:
    """An end may owe a little of its value to a violation, so a bound backs off by this much."""
    return float(end.tol * min(abs(end.value), np.ptp(end.y) or np.inf))
