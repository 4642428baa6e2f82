"""The projections of ``projection.py`` in pure JAX. A full sort makes the order hint needless."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .isotonic import find_pools, pool_mean, residual

_MAX_NEWTON_STEPS = 64


class _Ranked(NamedTuple):
    """The outcomes from largest to smallest."""

    z: Array
    p: Array
    mass: Array  # p, with a zero raised to a mass too small to move its neighbours
    slopes: Array  # omega / p of (7)
    order: Array

    def restore(self, values: Array) -> Array:
        return jnp.zeros_like(values).at[self.order].set(values, unique_indices=True)


class _Newton(NamedTuple):
    multiplier: Array  # where the density was computed
    density: Array
    proposal: Array
    steps: Array
    done: Array


def project(z: Array, p: Array, knots: Array, slopes: Array) -> tuple[Array, Array]:
    ranked = _rank(z, p, knots, slopes)
    last = find_pools(ranked.z, ranked.slopes, ranked.mass)
    return ranked.restore(residual(ranked.z, ranked.slopes, ranked.mass, last)), ranked.order


def support(y: Array, p: Array, knots: Array, slopes: Array) -> tuple[Array, Array]:
    ranked = _rank(y, p, knots, slopes)
    return jnp.sum(ranked.p * ranked.slopes * ranked.z), ranked.order


def project_cone(
    z: Array, p: Array, knots: Array, slopes: Array, limit: Array, multiplier: Array
) -> tuple[Array, Array, Array]:
    """Newton's method on WOWA(r), which is convex and piecewise linear in the multiplier.

    The first step lands left of the root, and the later ones climb to it.
    """
    ranked = _rank(z, p, knots, slopes)
    z, p, mass, slopes, _ = ranked
    eps = float(jnp.finfo(z.dtype).eps)
    omega = p * slopes
    flat = eps ** (4 / 3) * jnp.sum(p * jnp.abs(slopes)) ** 2
    # Slopes that integrate to 0 cannot take WOWA below 0.
    limit = jnp.where(jnp.sum(omega) ** 2 <= flat, jnp.maximum(limit, 0), limit)
    outside = jnp.sum(omega * z) > limit

    def step(state: _Newton) -> _Newton:
        current = state.proposal
        last = find_pools(z, current * slopes, mass)
        density = residual(z, current * slopes, mass, last)
        pooled = pool_mean(slopes, mass, last)
        excess = jnp.sum(p * pooled * (z - density)) - limit
        descent = jnp.sum(p * pooled**2)
        proposal = jnp.where(descent > flat, jnp.maximum(current + excess / descent, 0), 0)
        change = jnp.where(state.steps == 0, jnp.abs(proposal - current), proposal - current)
        moving = outside & (change > 4 * eps * current) & jnp.isfinite(proposal)
        steps = state.steps + 1
        return _Newton(current, density, proposal, steps, ~moving | (steps == _MAX_NEWTON_STEPS))

    start = jnp.where(outside & jnp.isfinite(multiplier), jnp.maximum(multiplier, 0), 0)
    # Written in terms of the data, so that under shard_map the state varies as the data does.
    state = _Newton(start, jnp.zeros_like(z), start, jnp.int32(0), start < 0)
    state = lax.while_loop(lambda state: ~state.done, step, state)
    return ranked.restore(state.density), state.multiplier, ranked.order


def find_segments(knots: Array, masses: Array) -> Array:
    """The index of the segment that holds each mass; never one without a width."""
    final = jnp.sum(knots[1:] < knots[-1], dtype=jnp.int32)
    return jnp.clip(jnp.searchsorted(knots, masses, side="right") - 1, 0, final)


def _rank(z: Array, p: Array, knots: Array, slopes: Array) -> _Ranked:
    z = jnp.where((p > 0) | jnp.isfinite(z), z, 0)
    order = jnp.argsort(-z, stable=False).astype(jnp.int32)
    p = p[order]
    mass = jnp.maximum(p, float(jnp.finfo(p.dtype).tiny) ** 0.6)
    return _Ranked(z[order], p, mass, _mean_slopes(p, knots, slopes), order)


def _mean_slopes(p: Array, knots: Array, slopes: Array) -> Array:
    """The mean of the generation function over consecutive intervals of lengths ``p``."""
    edges = jnp.concatenate([jnp.zeros_like(p, shape=1), jnp.cumsum(p)])
    segment = find_segments(knots, edges)
    first, last = segment[:-1], segment[1:]
    areas = jnp.cumsum(slopes * jnp.diff(knots))
    area = (
        slopes[first] * (knots[first + 1] - edges[:-1])
        + (areas[last - 1] - areas[first])
        + slopes[last] * (edges[1:] - knots[last])
    )
    straddles = last > first
    mean = area / jnp.where(straddles, jnp.diff(edges), 1)
    # Rounding must not take a mean outside the slopes that it averages.
    ends = slopes[first], slopes[last]
    mean += lax.stop_gradient(jnp.clip(mean, jnp.minimum(*ends), jnp.maximum(*ends)) - mean)
    return jnp.where(straddles, mean, slopes[first])
