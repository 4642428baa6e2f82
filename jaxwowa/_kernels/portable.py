"""The evaluation kernel in pure JAX."""

from jax import Array, lax

from .formulas import from_order
from .operations import Request
from .ordering import portable_order


def evaluate(request: Request, y: Array, p: Array, w: Array) -> tuple[Array, Array]:
    return from_order(request, y, p, w, portable_order(lax.stop_gradient(y)))
