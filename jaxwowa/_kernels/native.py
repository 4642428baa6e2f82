"""Loading the compiled CPU kernel, and choosing between it and pure JAX."""

import ctypes
import functools
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from typing import Any, Literal

import jax
from jax import Array, lax

_unusable = False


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
    if choice != "portable" and not _unusable and _load() is not None:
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
    leaves, structure = jax.tree.flatten(arguments)
    leaves = vary_alike(*leaves)

    def run(function: Callable[..., Any], *leaves: Array) -> Any:
        results, tree = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        return jax.tree.unflatten(tree, vary_alike(leaves[0], *results)[1:])

    if backend() == "portable" or not _xla_accepts_kernel():
        return run(portable, *leaves)
    return lax.platform_dependent(
        *leaves, cpu=functools.partial(run, native), default=functools.partial(run, portable)
    )


def vary_alike(*arrays: Array) -> list[Array]:
    """Under ``shard_map``, mark all as varying along each mesh axis along which any one does."""
    varying = [jax.typeof(array).manual_axis_type.varying for array in arrays]
    union = frozenset().union(*varying)
    return [
        array if own == union else lax.pcast(array, tuple(union - own), to="varying")
        for array, own in zip(arrays, varying, strict=True)
    ]


@functools.cache
def _register(loaded: ctypes.CDLL, symbol: str) -> None:
    jax.ffi.register_ffi_target(symbol, jax.ffi.pycapsule(getattr(loaded, symbol)), platform="cpu")


@functools.cache
def _load() -> ctypes.CDLL | None:
    spec = find_spec("._library", __package__)
    if spec is None or spec.origin is None:
        return None
    limit = os.environ.get("JAXWOWA_SIMD") or "avx512"
    if limit not in ("avx512", "avx2", "baseline"):
        raise ValueError(f"JAXWOWA_SIMD must be avx512, avx2 or baseline, not {limit!r}")
    threads = os.environ.get("JAXWOWA_NUM_THREADS") or "1"
    if not threads.isdecimal() or int(threads) < 1:
        raise ValueError(f"JAXWOWA_NUM_THREADS must be a positive integer, not {threads!r}")
    try:
        return ctypes.CDLL(spec.origin)
    except OSError as error:
        _give_up(error)
        return None


@functools.cache
def _xla_accepts_kernel() -> bool:
    """Make one trial call, since a handler built against another jaxlib can be refused.

    This starts XLA, so it waits until XLA is needed: NumPy callers stay free to fork.
    """
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out
        return False

    def trial() -> None:
        with jax.default_device(cpu):
            ffi_call("jaxwowa_probe", jax.ShapeDtypeStruct((), "int32"))().block_until_ready()

    try:
        # A new thread is outside the caller's traces and meshes.
        with ThreadPoolExecutor(1) as outside:
            outside.submit(trial).result()
    except (AttributeError, RuntimeError, ValueError) as error:
        _give_up(error)
        return False
    return True


def _give_up(error: Exception) -> None:
    global _unusable
    _unusable = True
    warnings.warn(
        f"jaxwowa's compiled kernel is unusable, so the slower portable one runs: {error}. "
        "Reinstall jaxwowa to rebuild it",
        RuntimeWarning,
        stacklevel=2,
    )
