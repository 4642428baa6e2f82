"""Projections onto B, the polytope of the v in dual (35), and onto the sets WOWA(r) <= limit.

For decreasing weights WOWA(y) is the maximum of v.y over B. A point of B is held as its density
v / p, and distances are weighted by p, in which norm a projection is a sort and an isotonic fit.

All arrays are vectors of one type, float32 or float64; ``vmap`` batches them. ``p`` is
non-negative and sums to 1. An outcome with p = 0 has no effect, and gets a finite density.
``order`` is any int32 permutation. It is only a hint: each function returns the order of its
argument from largest to smallest, and passing that to the next call saves most of the sort.
None of these functions has a derivative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from . import native
from . import projection_portable as portable


class Curve(NamedTuple):
    """The generation function g of (10), whose integral is w*. A segment may have no width."""

    knots: Array  # (n + 1,), non-decreasing from 0 to 1
    slopes: Array  # (n,), non-increasing, of any sign


def project(z: Array, p: Array, curve: Curve, order: Array) -> tuple[Array, Array]:
    """Return the density of the point of B nearest to ``p * z``, and the order of ``z``.

    The density is z - r, where r is the decreasing isotonic fit to z - omega / p.
    """
    return _run("jaxwowa_project", portable.project, [z.shape], z, p, curve, order)


def project_cone(
    z: Array, p: Array, curve: Curve, limit: ArrayLike, multiplier: ArrayLike, order: Array
) -> tuple[Array, Array, Array]:
    """Return z - r for the nearest r with WOWA(r) <= limit, its multiplier, and the order.

    ``p * (z - r)`` lies in ``multiplier * B``; both are 0 if ``z`` is within the limit. The given
    multiplier is where the search starts. Slopes that integrate to 0 keep WOWA non-negative, and
    for them a negative limit counts as 0.
    """
    scalars = jnp.asarray(limit, z.dtype), jnp.asarray(multiplier, z.dtype)
    shapes = [z.shape, ()]
    return _run("jaxwowa_project_cone", portable.project_cone, shapes, z, p, curve, order, *scalars)


def support(y: Array, p: Array, curve: Curve, order: Array) -> tuple[Array, Array]:
    """Return WOWA(y), the maximum of v.y over B, and the order of ``y``."""
    return _run("jaxwowa_support", portable.support, [()], y, p, curve, order)


def _run(
    symbol: str,
    in_jax: Callable[..., Any],
    shapes: list[tuple[int, ...]],
    z: Array,
    p: Array,
    curve: Curve,
    order: Array,
    *scalars: Array,
) -> Any:
    """Call either back end for float results of the given shapes, followed by the order."""
    results = (
        *(jax.ShapeDtypeStruct(shape, z.dtype) for shape in shapes),
        jax.ShapeDtypeStruct(z.shape, jnp.int32),
    )

    def compiled(*arguments: Array) -> tuple[Array, ...]:
        return tuple(native.ffi_call(symbol, results, vmap_method="expand_dims")(*arguments))

    def pure(z: Array, p: Array, knots: Array, slopes: Array, _: Array, *scalars: Array) -> Any:
        return in_jax(z, p, knots, slopes, *scalars)

    return native.dispatch(compiled, pure, z, p, *curve, order, *scalars)
