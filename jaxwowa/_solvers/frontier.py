"""The best weighted mean for each bound on a WOWA."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._model.arrays import vector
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
    if rho is None:
        limits = np.linspace(*_ends(safest, problem(mean, sense), run), points)
    else:
        limits = vector(rho, "rho")
        if not limits.size:
            raise ValueError("rho is empty; give at least one bound")

    found: dict[int, Solution] = {}
    start = None
    with progress_bar(progress, "points", limits.size) as bar:
        for k in np.argsort(-sign * limits):  # from the loosest bound, which is the easiest
            found[k] = run(problem(mean, sense, Bound(risk, sign, float(limits[k]))), start)
            start = found[k] if found[k].status == Status.OPTIMAL else start
            bar.report(1)
    return stack([found[k] for k in range(limits.size)])


def _ends(
    safest: Problem, boldest: Problem, run: Callable[[Problem], Solution]
) -> tuple[float, float]:
    """The tightest bound that can be met, and the loosest that matters."""
    safe, bold = run(safest), run(boldest)
    for name, end in (("risk", safe), ("mean", bold)):
        if end.status != Status.OPTIMAL:
            remedy = "Pass rho= to choose the bounds. " * (end.status != Status.INFEASIBLE)
            raise ValueError(
                f"the frontier has no end at the best {name}: that problem came out "
                f"{end.status}. {remedy}{end.message}"
            )
    sign = safest._sign
    # `safe` may owe a little of its value to a violation, so back off by its tolerance.
    tightest = sign * safe.value + safe.tol * min(abs(safe.value), np.ptp(safe.y))
    return sign * tightest, sign * max(tightest, evaluate(safest._criteria[0], bold.y))
