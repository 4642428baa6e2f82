"""The public entry point for a solve inside JAX."""

from functools import partial
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._forking import require_usable_jax
from .._model.arrays import sized, traced, vector
from .._model.problem import Problem
from .._model.solution import Duals, Solution
from .._pdhg.termination import DEFAULT_ITERATIONS
from .batching import left_to_the_compiler, member_by_member
from .derivatives import differentiable
from .loop import STEPS_PER_CHECK, solve_on_device
from .model import DeviceModel, fits, from_duals, to_duals
from .numerics import varying
from .result import Optimum
from .statement import ProblemData, read, working_dtype

_DEFAULT_TOL = {"float64": 1e-6, "float32": 1e-5}
_MOST_ITERATIONS = 2**28
_FOLDED = 1024  # entries

_GivenStart = tuple[Any, Duals | None]


def optimum(
    problem: Problem,
    *,
    tol: float | None = None,
    max_iterations: int | None = None,
    ridge: ArrayLike = 0.0,
    start: ArrayLike | Optimum | Solution | None = None,
) -> Optimum:
    """Solve a continuous convex problem as a pure function, under ``jit``, ``vmap`` and ``grad``.

    The problem may be built from tracers, and is solved in the float type of its C. ``value`` has
    derivatives in all the data. With ``ridge > 0``, so have ``x`` and ``y``. A member that is
    infeasible, unbounded or invalid, or that runs out of iterations, is not ``converged``.

    Args:
        problem: What to solve. It cannot hold integers, a Count, a ratio or a non-convex term.
        tol: The largest relative gap and violation: by default 1e-6, or 1e-5 in float32.
        max_iterations: By default 200,000.
        ridge: Adds ``ridge / 2 * x @ x`` to what is minimised, or subtracts it from what is
            maximised. ``value`` includes it.
        start: Decisions, or an earlier result whose duals are used too.

    >>> import jax, jax.numpy as jnp, jaxwowa as jw
    >>> def best(C):
    ...     return jw.optimum(jw.Problem(C, maximize=jw.Wowa([0.25, 0.75]))).value
    >>> value, gradient = jax.value_and_grad(best)(jnp.array([[2.0, 0], [0, 1]]))
    >>> print(f"{value:.3f} {gradient[0, 0]:.3f}")
    0.667 0.111
    """
    require_usable_jax()
    if not isinstance(problem, Problem):
        raise TypeError(f"expected a jw.Problem, not {type(problem).__name__}")
    dtype = working_dtype(problem)
    accuracy = _number(_DEFAULT_TOL[dtype.name] if tol is None else tol, "tol")
    if not (traced(accuracy) or 0 < accuracy < 1):
        raise ValueError(f"tol must be between 0 and 1, not {tol!r}")
    limit = DEFAULT_ITERATIONS if max_iterations is None else max_iterations
    if not (isinstance(limit, Integral) and limit >= 1):
        raise ValueError(
            f"max_iterations must be a positive integer that is not traced, not {max_iterations!r}"
        )
    curvature = _number(ridge, "ridge")
    if not (unknown := traced(curvature)) and curvature < 0:
        raise ValueError(f"ridge cannot be negative, but is {ridge!r}")

    data = read(problem, curvature if unknown or curvature > 0 else None, dtype)
    return _solve(
        data,
        _start(data, start),
        jnp.asarray(accuracy, dtype),
        np.int32(min(int(limit), _MOST_ITERATIONS)),
        count=min(STEPS_PER_CHECK, int(limit)),
        polish=not data.region.simplex and (unknown or data.ridge is None),
    )


def _number(value: Any, name: str) -> Any:
    if np.ndim(value):
        raise ValueError(f"{name} must be one number; for several, use jax.vmap")
    return vector(value, name, scalar=True)


def _start(data: ProblemData, start: Any) -> _GivenStart:
    if start is None:
        return None, None
    earlier = isinstance(start, Optimum | Solution)
    x = vector(start.x if earlier else start, "start", gaps=earlier)
    x = sized(x, data.region.lower.size, "start", "column of C")
    duals = start.duals if earlier and fits(data, start.duals) else None
    return jax.tree.map(lambda part: jnp.asarray(part, data.offset.dtype), (x, duals))


def _held_still(array: Array) -> Array:
    """The barrier keeps XLA from working through large constants while it compiles."""
    array = lax.stop_gradient(array)
    return lax.optimization_barrier(array) if array.size > _FOLDED else array


@partial(jax.jit, static_argnames=("count", "polish"))
def _solve(
    data: ProblemData, start: _GivenStart, tol: Array, limit: Array, *, count: int, polish: bool
) -> Optimum:
    def run(data: ProblemData, start: _GivenStart, tol: Array, limit: Array) -> Any:
        model, (x, duals) = DeviceModel(data, iterating=True), start
        first = x, None if duals is None else from_duals(data, model, duals)
        answer, iterations = solve_on_device(model, first, tol, limit, count=count, polish=polish)
        ridge = jnp.zeros_like(tol) if data.ridge is None else data.ridge
        return answer, iterations, to_duals(data, model, answer.prices), ridge

    data, start, tol, limit = varying((data, start, tol, limit))
    fixed = jax.tree.map(_held_still, (data, start, tol, limit))
    answer, iterations, duals, ridge = member_by_member(run, *fixed)
    value, x, y = left_to_the_compiler(differentiable, data, answer)
    sign = data.sums[0].sign
    return Optimum(
        x=x,
        y=y,
        value=sign * value,
        bound=sign * answer.bound,
        gap=answer.gap,
        violation=answer.violation,
        iterations=iterations,
        converged=answer.converged,
        duals=duals,
        tol=tol,
        ridge=ridge,
    )
