"""Project onto a box cut by one hyperplane. The simplex is the usual case."""

import jax
import jax.numpy as jnp
from jax import lax

from .saddle import Budget, Variables

_MOST_STEPS = 100
_Search = tuple[jax.Array, jax.Array, jax.Array, jax.Array]  # theta, its bracket, steps left


def project_on_budget(
    z: jax.Array, variables: Variables, budget: Budget, theta: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The nearest point, clip(z - theta * step * a), and its theta.

    Newton's method on the falling, piecewise-linear a @ x(theta), kept inside a bracket. From the
    previous theta it takes a step or two. Optax's projections sort or bisect afresh each time,
    which would cost more than the rest of an iteration.
    """
    a, b = budget
    direction = variables.step * a
    eps = jnp.finfo(z.dtype).eps
    ends = [
        (z - side) / jnp.where(a == 0, 1, direction) for side in (variables.lower, variables.upper)
    ]
    enters = jnp.where(a == 0, jnp.inf, jnp.minimum(*ends))  # x_j moves between these thetas
    leaves = jnp.where(a == 0, -jnp.inf, jnp.maximum(*ends))

    def point(theta: jax.Array) -> jax.Array:
        return jnp.clip(z - theta * direction, variables.lower, variables.upper)

    def improve(carry: _Search) -> _Search:
        theta, low, high, steps = carry
        excess = jnp.sum(a * point(theta)) - b
        rising = excess > 0
        low, high = jnp.where(rising, theta, low), jnp.where(rising, high, theta)
        # Distances ahead, in the direction of travel, to where each x_j starts and stops moving.
        starts = jnp.where(rising, enters - theta, theta - leaves)
        stops = jnp.where(rising, leaves - theta, theta - enters)
        slope = jnp.sum(jnp.where((starts <= 0) & (stops > 0), a * direction, 0))
        kink = jnp.min(jnp.where(starts > 0, starts, jnp.where(stops > 0, stops, jnp.inf)))
        newton = jnp.abs(excess) / jnp.where(slope > 0, slope, 1)
        exact = (slope > 0) & (newton <= kink)
        stuck = (excess == 0) | ((slope == 0) & (kink == jnp.inf))
        distance = jnp.where(slope > 0, newton, kink + 2 * eps * jnp.abs(theta))
        new = theta + jnp.where(rising, distance, -distance)
        stuck |= (new == theta) | jnp.isnan(new)
        new = jnp.where(exact | ((low < new) & (new < high)), new, (low + high) / 2)
        steps = jnp.where(exact | stuck | (new == theta), 0, steps - 1)
        return jnp.where(stuck, theta, new), low, high, steps

    far = jnp.asarray(jnp.inf, z.dtype)
    start = (theta, -far, far, jnp.asarray(_MOST_STEPS, jnp.int32))
    theta = lax.while_loop(lambda carry: carry[3] > 0, improve, start)[0]
    return point(theta), theta
