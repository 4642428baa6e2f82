"""Check the options that solve, solve_batch and frontier share."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._model.aligning import Axis
from .._model.arrays import sized, vector
from .._model.duals import fits, from_duals
from .._model.lowering import Lowered
from .._model.problem import Problem, lower
from .._model.solution import Solution
from .attempt import Options, Start

_METHODS = ("auto", "smoothed", "highs")
_FORMULATIONS = ("auto", "primal", "dual", "reduced")
_LEAST_TOL = {"float64": 1e-13, "float32": 1e-6}


def check_choice(problem: Problem, method: str, formulation: str) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"expected a jw.Problem, not {type(problem).__name__}")
    for name, given, choices in (
        ("method", method, _METHODS),
        ("formulation", formulation, _FORMULATIONS),
    ):
        if given not in choices:
            raise ValueError(
                f"{name} must be one of {', '.join(map(repr, choices))}, not {given!r}"
            )
    if method == "smoothed" and formulation != "auto":
        raise ValueError(f"formulation={formulation!r} is a HiGHS model; use method='highs'")
    lowered = lower(problem)
    if lowered.is_discrete and (method == "smoothed" or formulation == "dual"):
        asked = "method='smoothed'" if method == "smoothed" else f"formulation={formulation!r}"
        what = "integer variables"
        if not lowered.model.region.integer.any():
            what = "a Count" if lowered.model.count else "a non-convex term"
        raise ValueError(
            f"{asked} cannot handle {what}; leave method and formulation as 'auto', or solve a "
            "convex problem instead"
        )


def check_options(
    tol: float,
    time_limit: float | None,
    max_iterations: int | None,
    progress: bool,
    dtype: Any,
    highs_options: Mapping[str, Any] | None = None,
) -> Options:
    """``time_limit`` is only checked here: the budget carries it."""
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in _LEAST_TOL:
        raise ValueError(f"dtype must be 'float64' or 'float32', not {dtype!r}")
    if not (isinstance(tol, Real) and _LEAST_TOL[name] <= tol < 1):
        raise ValueError(f"tol must be from {_LEAST_TOL[name]:g} to below 1 in {name}, not {tol!r}")
    if time_limit is not None and not (isinstance(time_limit, Real) and time_limit >= 0):
        raise ValueError(f"time_limit must be a number of seconds or None, not {time_limit!r}")
    if max_iterations is not None and not (
        isinstance(max_iterations, Integral) and max_iterations >= 1
    ):
        raise ValueError(f"max_iterations must be a positive integer, not {max_iterations!r}")
    if not isinstance(highs_options, Mapping | None):
        raise TypeError("highs_options must be a dict, such as {'solver': 'ipm'}")
    return Options(float(tol), max_iterations, bool(progress), name, highs_options or {})


def check_start(lowered: Lowered, start: ArrayLike | Solution | None) -> Start:
    if start is None or (isinstance(start, Solution) and np.isnan(start.x).all()):
        return Start()  # a Solution without a point, such as an infeasible one, is no start
    x = vector(start.x if isinstance(start, Solution) else start, "start")
    x = sized(x, lowered.model.size, "start", "column of C")
    x = Axis(lowered.keys).take(x, start, "start")
    if isinstance(start, Solution) and lowered.denominator is None and fits(lowered, start.duals):
        dual = from_duals(lowered, lowered.model, start.duals)
        if all(np.isfinite(part).all() for part in (*dual.points, dual.multipliers, dual.rows)):
            return Start(x, dual)
    return Start(x)
