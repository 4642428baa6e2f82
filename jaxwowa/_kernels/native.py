"""Loading the compiled CPU kernel, and choosing between it and pure JAX."""

import ctypes
import functools
import os
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any, Literal

import jax
from jax import lax


def backend() -> Literal["native", "portable"]:
    """Name the back end that runs on the CPU: the compiled kernel, or pure JAX.

    Accelerators always run pure JAX. ``JAXWOWA_BACKEND=portable`` turns the compiled kernel off,
    and ``JAXWOWA_BACKEND=native`` makes its absence an error.

    >>> backend() in ("native", "portable")
    True
    """
    choice = os.environ.get("JAXWOWA_BACKEND") or "auto"
    if choice not in ("auto", "native", "portable"):
        raise ValueError(f"JAXWOWA_BACKEND must be auto, native or portable, not {choice!r}")
    if choice != "portable" and _load() is not None:
        return "native"
    if choice == "native":
        raise RuntimeError(
            "JAXWOWA_BACKEND=native, but the compiled kernel is missing or unusable; "
            "reinstall jaxwowa with a C++17 compiler on the PATH"
        )
    return "portable"


def library() -> ctypes.CDLL:
    """Return the compiled kernel. Only for use when `backend` is native."""
    loaded = _load()
    assert loaded is not None
    return loaded


def ffi_call(symbol: str, results: Any, **options: Any) -> Callable[..., Any]:
    """Return ``jax.ffi.ffi_call`` of the handler that the library exports as ``symbol``."""
    _register(library(), symbol)
    return jax.ffi.ffi_call(symbol, results, **options)


def dispatch(native: Callable[..., Any], portable: Callable[..., Any], *arguments: Any) -> Any:
    """Run ``native`` on a CPU that has the compiled kernel, and ``portable`` anywhere else.

    The back end is read while tracing, so a ``jit`` around this keeps its first choice.
    """
    if backend() == "portable":
        return portable(*arguments)
    return lax.platform_dependent(*arguments, cpu=native, default=portable)


@functools.cache
def _register(loaded: ctypes.CDLL, symbol: str) -> None:
    jax.ffi.register_ffi_target(symbol, jax.ffi.pycapsule(getattr(loaded, symbol)), platform="cpu")


@functools.cache
def _load() -> ctypes.CDLL | None:
    spec = find_spec("._library", __package__)
    if spec is None:
        return None
    return ctypes.CDLL(spec.origin)
