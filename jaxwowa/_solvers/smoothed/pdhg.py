"""Restarted, reflected Halpern PDHG, as pure functions of an explicit state.

The dual step maximises v.y - |v - v_old|^2 / (2 sigma) over the polytope B: it is the gradient
of the smoothed WOWA with mu = 1 / sigma, re-centred on the last dual point.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._kernels.projection import project, project_cone
from .budget import project_on_budget
from .measure import Dual, Primal, measure_dual, measure_primal
from .saddle import Point, Saddle, Vector, multiply, outcomes, reduced_costs

CHECK_EVERY = 10
CHECKS_PER_CALL = 128

# Restart when the fixed-point error has fallen enough, or has fallen somewhat and is rising
# again, or when this epoch has taken a large share of all the iterations.
_ENOUGH, _SOMEWHAT, _LONG_EPOCH = 0.3, 0.8, 0.2

# The pull of the anchor damps oscillation, but caps progress at a factor k in k steps. So it is
# switched off for as long as the error falls quickly without it, as it does when m is large.
_OVER_RELAXATION = 0.5

# At a restart the primal weight moves this share of the way (in logarithms) to the ratio of the
# distances that the dual and x have travelled, by a limited factor.
_REBALANCE, _MOST_REBALANCE = 0.35, 5.0

# Near the optimum few variables and pools are free, and K acts on them with far less than its
# full norm. So the step grows at each restart, and backs off when a move shows it to be unstable.
_GROWTH, _CEILING_GROWTH, _LONGEST_STEP = 1.4, 1.1, 1e3


class Hints(NamedTuple):
    """What the projections found last time, to start from next time."""

    orders: tuple[Vector, ...]
    multipliers: tuple[Vector, ...]
    budget: Vector


class State(NamedTuple):
    point: Point
    anchor: Point  # where this epoch began
    anchored: Vector
    hints: Hints
    weight: Vector  # sqrt(dual step / primal step)
    step: Vector  # sqrt(dual step * primal step)
    ceiling: Vector  # of the step, since it last proved too long
    iterations: Vector
    epoch: Vector  # iterations since the last restart
    first_error: Vector  # the fixed-point error at that restart
    last_error: Vector
    primal: Primal  # the best so far
    dual: Dual
    latest: Dual  # if the problem is infeasible, this runs off along a ray
    error: Vector  # of the best pair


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


def _squared_norms(saddle: Saddle, move: Point) -> tuple[jax.Array, jax.Array]:
    """Of the primal and the dual part, in the preconditioned metric."""
    primal = jnp.sum(move.x**2 / saddle.variables.step)
    dual = jnp.zeros_like(primal)
    for block, density in zip(saddle.blocks, move.densities, strict=True):
        dual += jnp.sum(block.p * density**2) / block.step
    if saddle.rows is not None:
        dual += jnp.sum(move.u**2 / saddle.rows.step)
    return primal, dual


def _coupling(saddle: Saddle, move: Point, dy: jax.Array) -> jax.Array:
    """<dual move, K primal move>."""
    total = jnp.zeros((), dy.dtype)
    for block, density in zip(saddle.blocks, move.densities, strict=True):
        total += block.sign * jnp.sum(block.p * density * dy)
    if (rows := saddle.rows) is not None:
        total += jnp.sum(move.u * multiply(rows.A, move.x, rows.b.size))
    return total


def _choose(condition: Vector, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def _restart(saddle: Saddle, state: State, before: Point, image: Point, dy: jax.Array) -> State:
    """Decide whether to start a new epoch at ``image``, and if so choose its steps."""
    eps = jnp.finfo(dy.dtype).eps
    move = jax.tree.map(jnp.subtract, image, before)
    primal, dual = _squared_norms(saddle, move)
    coupling = _coupling(saddle, move, dy)
    primal_noise, dual_noise = ((100 * eps) ** 2 * size for size in _squared_norms(saddle, image))
    started = state.iterations > 1

    def fixed_point_error(weight: Vector) -> jax.Array:
        return jnp.sqrt(jnp.abs(weight * primal + dual / weight - 2 * state.step * coupling))

    norm = jnp.abs(coupling) / jnp.sqrt((primal + primal_noise) * (dual + dual_noise))
    norm = jnp.where(norm > eps, norm, eps)  # of K along this move
    too_long = norm * state.step > 1
    error = fixed_point_error(state.weight)
    undo = too_long & (error > state.first_error)  # the epoch diverged: go back to its anchor
    falling, fallen = error <= _SOMEWHAT * state.first_error, error <= _ENOUGH * state.first_error
    quick = fallen & (state.epoch <= 2 * CHECK_EVERY)
    restart = (
        too_long
        | ~state.anchored
        | fallen
        | (falling & (error > state.last_error))
        | (state.epoch >= _LONG_EPOCH * state.iterations)
    )

    far_primal, far_dual = _squared_norms(saddle, jax.tree.map(jnp.subtract, image, state.anchor))
    ratio = jnp.sqrt((far_dual + dual_noise) / (far_primal + primal_noise)) / state.weight
    change = jnp.clip(ratio**_REBALANCE, 1 / _MOST_REBALANCE, _MOST_REBALANCE)
    moved = (far_primal > primal_noise) | (far_dual > dual_noise)
    weight = jnp.where(restart & started & moved & ~undo, state.weight * change, state.weight)
    weight = jnp.clip(weight, eps**0.75, eps**-0.75)

    shorter = jnp.maximum(0.9 / norm, jnp.minimum(0.7 * state.step, 0.9))
    ceiling = jnp.minimum(state.ceiling * jnp.where(restart, _CEILING_GROWTH, 1), _LONGEST_STEP)
    longer = jnp.minimum(jnp.minimum(_GROWTH * state.step, ceiling), 0.7 / norm)
    step = jnp.where(restart & started, jnp.maximum(state.step, longer), state.step)
    step = jnp.where(too_long, shorter, step)

    fresh = jnp.where(undo, state.first_error, fixed_point_error(weight) * step / state.step)
    anchor = _choose(restart & ~undo, image, state.anchor)
    return state._replace(
        point=_choose(restart, anchor, state.point),
        anchor=anchor,
        anchored=jnp.where(state.anchored, ~quick, started & ~falling),
        weight=weight,
        step=step,
        ceiling=jnp.where(too_long, shorter, ceiling),
        epoch=jnp.where(restart, 0, state.epoch),
        first_error=jnp.where(restart, fresh, state.first_error),
        last_error=jnp.where(restart, fresh, error),
    )


def _keep_best(state: State, primal: Primal, latest: Dual) -> State:
    # A bound with a residual depends on the x it was charged at, so it cannot be kept for later.
    keep = (state.dual.residual == 0) & ~(latest.bound >= state.dual.bound)
    dual = _choose(keep, state.dual, latest)

    def error(point: Primal, scale: Vector) -> jax.Array:
        gap = (jnp.abs(point.value - dual.bound) + point.bribe) / scale
        return jnp.maximum(gap, point.violation)

    old, new = error(state.primal, primal.scale), error(primal, primal.scale)
    nearer = primal.violation <= jnp.maximum(state.primal.violation, 1e-6)
    better = jnp.where(
        jnp.isinf(dual.bound), nearer & jnp.isfinite(primal.value), (new <= old) | jnp.isnan(old)
    )
    primal = _choose(better, primal, state.primal)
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
    return _restart(saddle, _keep_best(state, primal, dual), before, image, ahead - y)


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
