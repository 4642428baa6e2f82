"""When to restart the iteration, and with what steps."""

import jax
import jax.numpy as jnp

from .saddle import Point, Saddle, Vector, multiply
from .state import CHECK_EVERY, State, choose

# Restart when the fixed-point error has fallen enough, or has fallen somewhat and is rising
# again, or when this epoch has taken a large share of all the iterations.
_ENOUGH, _SOMEWHAT, _LONG_EPOCH = 0.3, 0.8, 0.2

# At a restart the primal weight moves this share of the way (in logarithms) to the ratio of the
# distances that the dual and x have travelled, by a limited factor.
_REBALANCE, _MOST_REBALANCE = 0.35, 5.0

# Near the optimum few variables and pools are free, and K acts on them with far less than its
# full norm. So the step grows at each restart, and backs off when a move shows it to be unstable.
_GROWTH, _CEILING_GROWTH, _LONGEST_STEP = 1.4, 1.1, 1e3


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


def consider_restart(
    saddle: Saddle, state: State, before: Point, image: Point, dy: jax.Array
) -> State:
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
    anchor = choose(restart & ~undo, image, state.anchor)
    return state._replace(
        point=choose(restart, anchor, state.point),
        anchor=anchor,
        anchored=jnp.where(state.anchored, ~quick, started & ~falling),
        weight=weight,
        step=step,
        ceiling=jnp.where(too_long, shorter, ceiling),
        epoch=jnp.where(restart, 0, state.epoch),
        first_error=jnp.where(restart, fresh, state.first_error),
        last_error=jnp.where(restart, fresh, error),
    )
