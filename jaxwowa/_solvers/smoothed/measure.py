"""Estimate the audit inside the compiled loop, to know when to stop and ask for the real one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._kernels.projection import support
from ..._model.units import FLOOR
from .saddle import (
    Point,
    Saddle,
    Triplets,
    Vector,
    multiply,
    multiply_transposed,
    outcome_prices,
    reduced_costs,
)


class Primal(NamedTuple):
    x: Vector
    value: Vector
    violation: Vector
    bribe: Vector  # how much the violations may have improved the value
    scale: Vector


class Dual(NamedTuple):
    densities: tuple[Vector, ...]
    multipliers: tuple[Vector, ...]  # one for each block; 1 for the objective
    u: Vector | None
    budget: Vector
    bound: Vector
    residual: Vector


def _magnitudes(A: Vector | Triplets) -> Vector | Triplets:
    return A._replace(values=jnp.abs(A.values)) if isinstance(A, Triplets) else jnp.abs(A)


def _ratio(excess: Vector, size: Vector) -> jax.Array:
    return jnp.max(excess / jnp.maximum(size, jnp.finfo(excess.dtype).tiny))


def measure_primal(
    saddle: Saddle,
    point: Point,
    y: jax.Array,
    multipliers: tuple[Vector, ...],
    orders: tuple[Vector, ...],
) -> Primal:
    x, cost = point.x, saddle.variables.cost
    value = jnp.sum(cost * x)
    size = jnp.sum(jnp.abs(cost * x)) + jnp.abs(saddle.constant)
    violation = bribe = jnp.zeros_like(value)
    for block, multiplier, order in zip(saddle.blocks, multipliers, orders, strict=True):
        level, _ = support(block.sign * y, block.p, block.curve, order)
        terms = jnp.sum(block.columns * jnp.abs(x)) + block.offset
        if block is saddle.objective:
            value, size = level, terms
        else:
            excess = jnp.maximum(level - block.limit, 0)
            allowed = jnp.maximum(jnp.abs(block.limit), FLOOR * terms)
            violation = jnp.maximum(violation, _ratio(excess, allowed))
            bribe += multiplier * excess
    if (rows := saddle.rows) is not None:
        residual = multiply(rows.A, x, rows.b.size) - rows.b
        excess = jnp.abs(jnp.maximum(residual, rows.floor))
        terms = multiply(_magnitudes(rows.A), jnp.abs(x), rows.b.size)
        violation = jnp.maximum(violation, _ratio(excess, jnp.maximum(rows.unit, FLOOR * terms)))
        bribe += jnp.sum(jnp.abs(point.u) * excess)
    floor = FLOOR * jnp.maximum(size, saddle.least_size)
    return Primal(x, value, violation, bribe, jnp.maximum(jnp.abs(value + saddle.constant), floor))


def measure_dual(
    saddle: Saddle, point: Point, multipliers: tuple[Vector, ...], budget: jax.Array, tol: Vector
) -> Dual:
    """Minimise the Lagrangian over the box, with the best of a few budget multipliers."""
    variables = saddle.variables
    reduced = reduced_costs(saddle, point)
    constant = jnp.sum(outcome_prices(saddle, point) * saddle.offset)
    size = jnp.abs(variables.cost)
    for block, multiplier in zip(saddle.blocks, multipliers, strict=True):
        constant -= multiplier * block.limit
        size += multiplier * block.columns
    if (rows := saddle.rows) is not None:
        constant -= jnp.sum(point.u * rows.b)
        size += multiply_transposed(_magnitudes(rows.A), jnp.abs(point.u), size.size)

    trials = budget[None]
    if saddle.budget is not None:
        # Beyond these two, a variable that its own limits do not hold would run off.
        # On the simplex the first is the best of all multipliers.
        a, b = saddle.budget
        zeroing = -reduced / jnp.where(a == 0, 1, a)
        up = jnp.isinf(variables.upper) | (variables.implied_upper < variables.upper)
        down = jnp.isinf(variables.lower) | (variables.implied_lower > variables.lower)
        least = jnp.max(jnp.where((a > 0) & up | (a < 0) & down, zeroing, -jnp.inf))
        most = jnp.min(jnp.where((a < 0) & up | (a > 0) & down, zeroing, jnp.inf))
        trials = jnp.stack([budget, least, most])
        trials = jnp.where(jnp.isfinite(trials), trials, budget)
        reduced = reduced + trials[:, None] * a
        constant = constant - trials * b
        size += jnp.abs(budget * a)
    reduced = jnp.atleast_2d(reduced)

    lower, upper = variables.implied_lower, variables.implied_upper
    side = jnp.where(reduced > 0, lower, upper)
    endless, near = jnp.isinf(side), jnp.clip(0, lower, upper)
    reach = jnp.sign(reduced) * (2 * jnp.abs(point.x - near) + variables.unit)
    bounds = constant + jnp.sum(reduced * jnp.where(endless, near - reach, side), axis=1)
    best = jnp.argmax(bounds)
    runaway = jnp.where(endless, jnp.abs(reduced), 0)[best]
    residual = _ratio(runaway, jnp.maximum(size, variables.price))
    bound = jnp.where(residual <= tol, bounds[best], -jnp.inf)
    return Dual(point.densities, multipliers, point.u, trials[best], bound, residual)
