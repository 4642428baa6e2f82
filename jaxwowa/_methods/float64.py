"""Run a caller's JAX function in float64 when the rest of their program uses float32.

JAX remembers its conversion of a NumPy array for as long as any trace holds it, whichever
precision was in force. So a matrix that a live ``jit`` has used in float32 comes back as float32
in float64 code, which rounds it or fails, and the same happens the other way round. Only
``jax.clear_caches`` lets go of it. That costs the caller their compiled code, so it is done only
when such a conversion is seen.
"""

import gc
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np


def _constants(jaxpr: Any) -> Iterator[Any]:
    """Every constant of a traced function and of those that it calls."""
    yield from getattr(jaxpr, "consts", ())
    for equation in getattr(jaxpr, "eqns", ()):
        yield from (operand.val for operand in equation.invars if hasattr(operand, "val"))
        for inner in jax.tree.leaves(list(equation.params.values())):
            yield from _constants(inner)


def _conversions(function: Callable[[], Any]) -> list[Any]:
    """JAX's own copies of the NumPy arrays that ``function`` uses."""
    constants = _constants(jax.make_jaxpr(lambda: function())())  # a new lambda is not cached
    return [a for a in constants if np.ndim(a) and not isinstance(a, jax.Array)]


@contextmanager
def in_float64(function: Callable[[], Any]) -> Iterator[None]:
    """Turn float64 on for a block that uses the same arrays as ``function`` does."""
    if jax.config.values["jax_enable_x64"]:
        yield
        return
    wide = []
    try:
        with jax.enable_x64():
            # Our own trace is gone by now, so a conversion that survives is somebody else's.
            if _survive([weakref.ref(a) for a in _conversions(function) if a.dtype.itemsize == 4]):
                jax.clear_caches()
            held = _conversions(function)
            wide = [weakref.ref(a) for a in held if a.dtype.itemsize > 4]
            yield
    finally:
        held = []
        if _survive(wide):
            jax.clear_caches()


def _survive(references: list[weakref.ref]) -> bool:
    if any(reference() is not None for reference in references):
        gc.collect()
    return any(reference() is not None for reference in references)
