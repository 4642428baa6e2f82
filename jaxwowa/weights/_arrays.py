"""Convert a caller's numbers to an array, and point at a wrong entry."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def as_real(numbers: Any, name: str) -> Any:
    """Return a floating-point array: of JAX if ``numbers`` is or holds one, else of NumPy."""
    if type(numbers) is np.ndarray and numbers.dtype.char in "df" and numbers.dtype.isnative:
        return numbers
    if np.ma.is_masked(numbers):
        raise TypeError(f"{name} has masked entries; fill them, and give them p = 0 to omit them")
    if isinstance(numbers, jax.Array) or _holds_jax(numbers):
        array: Any = jnp.asarray(numbers)
        if jnp.iscomplexobj(array):
            raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    try:
        array = np.asarray(numbers)
        if array.dtype.kind == "O" and numbers is not None:
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize <= 4:
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.dtype.kind not in "biuf":
        found = array.dtype if array.ndim else type(numbers).__name__
        raise TypeError(f"{name} must hold real numbers, not {found}")
    return array.astype(np.float64, copy=False)


def first_entry(name: str, array: np.ndarray, wrong: np.ndarray) -> str:
    """Describe the first wrong entry, as in ``w[2] is -1``."""
    place = tuple(np.argwhere(wrong)[0]) if array.ndim else ()
    index = f"[{', '.join(map(str, place))}]" if place else ""
    return f"{name}{index} is {float(array[place]):.12g}"


def _holds_jax(numbers: Any) -> bool:
    if not isinstance(numbers, list | tuple):
        return False
    if set(map(type, numbers)) <= {float, int}:
        return False
    return any(isinstance(item, jax.Array) or _holds_jax(item) for item in numbers)
