"""Restarted, reflected Halpern PDHG, as pure functions of an explicit state.

The dual step maximises v.y - |v - v_old|^2 / (2 sigma) over the polytope B: it is the gradient
of the smoothed WOWA with mu = 1 / sigma, re-centred on the last dual point.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..._kernels.projection import project, project_cone
from .budget import project_on_budget
from .measure import Dual, Primal, measure_dual, measure_primal
from .restarts import consider_restart
from .saddle import Point, Saddle, Vector, multiply, outcomes, reduced_costs
from .state import CHECK_EVERY, Hints, State, choose

CHECKS_PER_CALL = 128

# The pull of the anchor damps oscillation, but caps progress at a factor k in k steps. So it is
# switched off for as long as the error falls quickly without it, as it does when m is large.
_OVER_RELAXATION = 0.5


def _step(saddle: Saddle, state: State, point: Point, hints: Hints) -> tuple[Point, Hints, Any]:
    """One PDHG step. Also returns the outcomes at the extrapolated point."""
    variables = saddle.variables
    tau, sigma = state.step / state.weight, state.step * state.weight
    z = point.x - tau * variables.step * reduced_costs(saddle, point)
    if saddle.budget is None:
        x, budget = jnp.clip(z, variables.lower, variables.upper), hints.budget
    else:
        x, theta = project_on_budget(z, variables, saddle.budget, tau * hints.budget)
        budget = theta / tau
    ahead = 2 * x - point.x
    y = outcomes(saddle, ahead)

    results = []
    for block, old, order, multiplier in zip(
        saddle.blocks, point.densities, hints.orders, hints.multipliers, strict=True
    ):
        size = sigma * block.step
        z = old + size * block.sign * y
        if block is saddle.objective:
            density, order = project(z, block.p, block.curve, order)
        else:
            limit = size * block.limit
            density, multiplier, order = project_cone(
                z, block.p, block.curve, limit, multiplier, order
            )
        results.append((density, order, multiplier))
    densities, orders, multipliers = (tuple(result[k] for result in results) for k in range(3))
    u = None
    if (rows := saddle.rows) is not None:
        residual = multiply(rows.A, ahead, rows.b.size) - rows.b
        u = jnp.maximum(point.u + sigma * rows.step * residual, rows.floor)
    return Point(x, densities, u), Hints(orders, multipliers, budget), y


def _relax(state: State, point: Point, image: Point, k: Vector) -> Point:
    """Reflect through the image and pull towards the anchor, or just over-relax."""
    pull = jnp.where(state.anchored, 1 / (state.epoch + k + 2).astype(point.x.dtype), 0)
    beyond = jnp.where(state.anchored, 1, _OVER_RELAXATION).astype(point.x.dtype)

    def mix(old: Vector, new: Vector, anchor: Vector) -> Vector:
        ahead = new + beyond * (new - old)
        return ahead + pull * (anchor - ahead)

    return jax.tree.map(mix, point, image, state.anchor)


def _keep_best(state: State, primal: Primal, latest: Dual) -> State:
    # A bound with a residual depends on the x it was charged at, so it cannot be kept for later.
    keep = (state.dual.residual == 0) & ~(latest.bound >= state.dual.bound)
    dual = choose(keep, state.dual, latest)

    def error(point: Primal, scale: Vector) -> jax.Array:
        gap = (jnp.abs(point.value - dual.bound) + point.bribe) / scale
        return jnp.maximum(gap, point.violation)

    old, new = error(state.primal, primal.scale), error(primal, primal.scale)
    nearer = primal.violation <= jnp.maximum(state.primal.violation, 1e-6)
    better = jnp.where(
        jnp.isinf(dual.bound), nearer & jnp.isfinite(primal.value), (new <= old) | jnp.isnan(old)
    )
    primal = choose(better, primal, state.primal)
    worst = jnp.where(jnp.isinf(primal.scale), primal.violation, error(primal, primal.scale))
    return state._replace(primal=primal, dual=dual, latest=latest, error=worst)


def check_block(saddle: Saddle, state: State, count: Vector, tol: Vector) -> State:
    """Take ``count`` >= 1 steps, then measure the last one and consider a restart."""

    def iterate(k: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        point, _, hints, _ = carry
        image, hints, y = _step(saddle, state, point, hints)
        return _relax(state, point, image, k), (point, image), hints, y

    start = (state.point, (state.point, state.point), state.hints, saddle.offset)
    point, (before, image), hints, ahead = lax.fori_loop(jnp.int32(0), count, iterate, start)
    state = state._replace(
        point=point, hints=hints, iterations=state.iterations + count, epoch=state.epoch + count
    )
    y = outcomes(saddle, image.x)
    primal = measure_primal(saddle, image, y, hints.multipliers, hints.orders)
    dual = measure_dual(saddle, image, hints.multipliers, hints.budget, tol)
    return consider_restart(saddle, _keep_best(state, primal, dual), before, image, ahead - y)


def trace_row(state: State) -> jax.Array:
    """A row of the history, with the gap's denominator in place of the gap."""
    primal = state.primal
    count = state.iterations.astype(primal.value.dtype)
    return jnp.stack([count, primal.value, state.dual.bound, primal.scale, primal.violation])


@jax.jit
def advance(saddle: Saddle, state: State, until: Vector, tol: Vector) -> tuple[State, jax.Array]:
    """Iterate until the error is within tol or ``until`` iterations are done, and trace it."""

    def unfinished(carry: tuple[Any, ...]) -> jax.Array:
        state, _, checks = carry
        return ~(state.error <= tol) & (state.iterations < until) & (checks < CHECKS_PER_CALL)

    def block(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, trace, checks = carry
        # The first check comes after one step, which is enough for a start that is optimal.
        count = jnp.where(state.iterations == 0, 1, CHECK_EVERY - state.iterations % CHECK_EVERY)
        state = check_block(saddle, state, jnp.minimum(count, until - state.iterations), tol)
        return (
            state,
            lax.dynamic_update_index_in_dim(trace, trace_row(state), checks, 0),
            checks + 1,
        )

    trace = jnp.zeros((CHECKS_PER_CALL, 5), saddle.offset.dtype)
    return lax.while_loop(unfinished, block, (state, trace, jnp.int32(0)))[:2]
