"""The ordering permutation of rows, on either back end."""

import jax.numpy as jnp
from jax import Array, lax

from . import native
from .operations import Operation, Request, call_through_xla


def order_descending(y: Array) -> Array:
    """Return int32 indices that put each row of ``y`` in order, from largest to smallest."""
    return native.dispatch(_compiled_order, portable_order, lax.stop_gradient(y))


def portable_order(y: Array) -> Array:
    return jnp.argsort(-y, axis=-1).astype(jnp.int32)


def _compiled_order(y: Array) -> Array:
    return call_through_xla(Request(Operation.ORDER), y, y[..., :0], y[..., :0])[0]
