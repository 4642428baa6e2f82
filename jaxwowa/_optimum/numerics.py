"""Small numerical tools that the rest of this package shares."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernels.native import vary_alike
from .._model.precision import ROUNDING

Carry = TypeVar("Carry")
Product = Callable[[Array], Array]

_MOST_STEPS = 2000


def epsilon(like: Any) -> float:
    return float(jnp.finfo(like.dtype).eps)


def rounding(like: Any) -> float:
    """A sum within this share of its terms is zero. In float64 it is inside the audit's rule."""
    return max(ROUNDING / 2, 16 * epsilon(like))


def divide(top: Any, bottom: Array, otherwise: Any = 0) -> Array:
    """``top / bottom`` where that is positive."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), otherwise)


def dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def unsorted(like: Array) -> Array:
    """A projection's hint, for when nothing is known of the order."""
    return jnp.arange(like.size, dtype=jnp.int32)


def varying(tree: Carry, *like: Array) -> Carry:
    """Under ``shard_map``, mark every leaf as varying wherever one of them or ``like`` does."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, vary_alike(*leaves, *like)[: len(leaves)])


def repeat_while(
    going: Callable[[Carry], Array], step: Callable[[Carry], Carry], start: Carry, like: Array
) -> Carry:
    """``lax.while_loop``, whose carry must vary over the same devices before and after a step."""
    return lax.while_loop(going, lambda carry: varying(step(carry), like), varying(start, like))


def least_squares(forward: Product, backward: Product, b: Array, enough: Any = 0) -> Array:
    """The shortest z that minimises ``|forward(z) - b|``, for a map whose rows are near length 1.

    Conjugate gradients on the normal equations, until the residual is within ``enough`` or is
    orthogonal to the range. It keeps four vectors, however many steps it takes.
    """
    eps, size = epsilon(b), jnp.abs(b).max(initial=0)
    b = divide(b, size)  # so that the squares neither overflow nor vanish
    small = jnp.maximum(divide(enough, size), 2 * eps) ** 2
    gradient = backward(b)
    limit = min(4 * min(b.size, gradient.size) + 20, _MOST_STEPS)

    def going(carry: tuple[Array, ...]) -> Array:
        _, residual, _, slope, steps = carry
        left = dot(residual, residual)
        return (left > small) & (slope > eps**1.5 * left) & (steps < limit)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        z, residual, direction, slope, steps = carry
        image = forward(direction)
        length = divide(dot(residual, image), dot(image, image))
        residual = residual - length * image
        gradient = backward(residual)
        new = dot(gradient, gradient)
        return z + length * direction, residual, gradient + new / slope * direction, new, steps + 1

    start: tuple[Array, ...] = (0 * gradient, b, gradient, dot(gradient, gradient), jnp.int32(0))
    return size * repeat_while(going, step, start, gradient)[0]
