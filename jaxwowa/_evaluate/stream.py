"""Evaluate an array that is larger than memory, a chunk of rows at a time."""

import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._files import atomic_path

_CHUNK_ELEMENTS = 1 << 21  # 16 MB of float64: enough to hide the cost of a call


def _is_file(source: Any) -> bool:
    return isinstance(source, os.PathLike) or (isinstance(source, str) and source.endswith(".npy"))


def _open(source: Any) -> Any:
    """Map a .npy file. Each chunk maps it anew, so that the pages already read are let go."""
    if not _is_file(source):
        return source
    try:
        return np.lib.format.open_memmap(source, mode="r")
    except ValueError as error:
        raise ValueError(f"{source} is not a complete .npy file of numbers: {error}") from None


def _rows(axis: int, start: int, stop: int) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(start, stop))


def _cut(source: Any, axis: int, total: int, start: int, stop: int) -> Any:
    """Return the rows of an argument that has them on ``axis`` (negative); else the argument."""
    array = _open(source)
    if np.ndim(array) >= -axis and np.shape(array)[axis] == total:
        array = np.asarray(array)[_rows(np.ndim(array) + axis, start, stop)]
    if isinstance(array, np.ndarray):
        return np.asarray(array, dtype=array.dtype.newbyteorder("="))
    return array


def _chunks(
    call: Callable[[int, int], Any], axis: int, total: int, step: int
) -> Iterator[tuple[tuple[slice, ...], Any]]:
    """Yield each chunk's place in the whole result, and its result."""
    for start in range(0, max(total, 1), step):
        stop = min(start + step, total)
        result = call(start, stop)
        for part in result if isinstance(result, tuple) else (result,):
            if np.shape(part)[axis : axis + 1] != (stop - start,):
                raise ValueError(
                    f"the function must give a result for each row, but {stop - start} rows gave "
                    f"shape {np.shape(part)}; pass weights as arguments of stream, not in a closure"
                )
        yield _rows(axis, start, stop), result


def _whole_shape(part: np.ndarray, axis: int, total: int) -> tuple[int, ...]:
    return (*part.shape[:axis], total, *part.shape[axis + 1 :])


def _gather(chunks: Iterator[tuple[tuple[slice, ...], Any]], axis: int, total: int) -> Any:
    wholes: list[np.ndarray] = []
    for place, result in chunks:
        parts = [np.asarray(part) for part in (result if isinstance(result, tuple) else [result])]
        wholes = wholes or [np.empty(_whole_shape(a, axis, total), a.dtype) for a in parts]
        for whole, part in zip(wholes, parts, strict=True):
            whole[place] = part
    return tuple(wholes) if isinstance(result, tuple) else wholes[0]


def _write(
    chunks: Iterator[tuple[tuple[slice, ...], Any]], axis: int, total: int, out: Path
) -> Any:
    if out.exists():
        raise FileExistsError(f"{out} exists already; delete it, or give another name as out")
    with atomic_path(out) as draft:
        for place, result in chunks:
            if isinstance(result, tuple):
                raise ValueError("out holds one array; stream each of the results separately")
            part = np.asarray(result)
            mode = "r+" if draft.exists() else "w+"
            shape = _whole_shape(part, axis, total)
            whole = np.lib.format.open_memmap(draft, mode, part.dtype, shape)
            whole[place] = part
            whole.flush()
            del whole
    return _open(out)


def stream(
    function: Callable[..., Any],
    y: Any,
    *args: Any,
    chunk_rows: int | None = None,
    out: str | os.PathLike[str] | None = None,
    **kwargs: Any,
) -> Any:
    """Return ``function(y, *args, **kwargs)``, reading ``y`` a chunk of rows at a time.

    Args:
        function: An evaluation function such as ``jw.wowa``, ``jw.lorenz`` or ``jw.gini``, or any
            other that treats the rows of ``y`` independently.
        y: A .npy path or an array, memory-mapped or not, of shape ``(..., m)``. It is cut along
            its longest leading axis.
        *args, **kwargs: Passed on. A .npy path is opened, and an array that has the rows of ``y``,
            such as a ``p`` for each row, is cut along with it.
        chunk_rows: Rows in a chunk. By default a chunk has about two million elements.
        out: A new .npy file for a result that is itself too large for memory. It appears only
            when it is complete.

    Returns:
        NumPy results, shaped as from one call; memory-mapped from ``out`` if that is given.

    >>> import numpy as np, jaxwowa as jw
    >>> jw.stream(jw.owa, np.arange(8.0).reshape(4, 2), [0.75, 0.25], chunk_rows=2)
    array([0.75, 2.75, 4.75, 6.75])
    """
    if not callable(function):
        raise TypeError("the first argument must be a function, as in stream(jw.wowa, y, w)")
    if chunk_rows is not None and not (isinstance(chunk_rows, int | np.integer) and chunk_rows > 0):
        raise ValueError(f"chunk_rows must be a positive integer, got {chunk_rows!r}")
    y = Path(y) if isinstance(y, str) else y
    shape = np.shape(_open(y))
    if len(shape) < 2:
        raise ValueError(
            f"y has shape {shape}, and stream needs rows, (..., m); call the function directly"
        )
    cut_axis = int(np.argmax(shape[:-1])) - len(shape)
    total = shape[cut_axis]
    step = chunk_rows or max(1, _CHUNK_ELEMENTS * total // max(1, math.prod(shape)))
    # Weights with more axes than y put theirs in front of the rows.
    result_axis = max(np.ndim(_open(a)) for a in (y, *args, *kwargs.values())) + cut_axis

    def call(start: int, stop: int) -> Any:
        positional = [_cut(a, cut_axis, total, start, stop) for a in (y, *args)]
        named = {name: _cut(a, cut_axis, total, start, stop) for name, a in kwargs.items()}
        return function(*positional, **named)

    chunks = _chunks(call, result_axis, total, step)
    if out is None:
        return _gather(chunks, result_axis, total)
    return _write(chunks, result_axis, total, Path(out))
