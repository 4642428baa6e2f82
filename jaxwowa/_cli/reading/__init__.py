"""Read a table of numbers from CSV, TSV or .npy. Nothing here imports JAX.

What a file makes plain is taken and reported in ``Table.notes``. What it leaves ambiguous raises
a ``ValueError`` that names the place and the flag that settles it.
"""

import io
import sys
from pathlib import Path

import numpy as np

from .columns import find_column, read_columns
from .layout import find_grid
from .table import Hints, Table
from .text import decode, split

__all__ = ["Hints", "Table", "read_table"]

_NPY_MAGIC = b"\x93NUMPY"


def read_table(path: str, hints: Hints) -> Table:
    """Read the file at ``path``, or standard input for ``-``."""
    try:
        return _read(path, hints)
    except (ValueError, OSError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ValueError(f"{'standard input' if path == '-' else path}: {reason}") from None


def _read(path: str, hints: Hints) -> Table:
    if path == "-":
        data = sys.stdin.buffer.read()
    else:
        with open(path, "rb") as file:
            data = file.read(len(_NPY_MAGIC))
            if data == _NPY_MAGIC and Path(path).is_file():
                return _from_array(_load(path), hints)
            data += file.read()
    if data.startswith(_NPY_MAGIC):
        return _from_array(_load(io.BytesIO(data)), hints)

    notes: list[str] = []
    rows, delimiter = split(decode(data, hints.encoding, notes), hints, notes)
    grid = find_grid(rows, delimiter, hints, notes)
    return read_columns(grid, delimiter, hints, notes)


def _load(source: str | io.BytesIO) -> np.ndarray:
    try:
        return np.load(source, mmap_mode="r" if isinstance(source, str) else None)
    except (ValueError, EOFError) as error:
        raise ValueError(f"this .npy file is cut short or holds no plain array ({error})") from None


def _from_array(array: np.ndarray, hints: Hints) -> Table:
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            "need a non-empty vector or matrix of real numbers, "
            f"but found shape {array.shape} and type {array.dtype}"
        )
    if hints.skip_rows or hints.skip_footer or hints.header_rows:
        raise ValueError("--skip-rows, --skip-footer and --header-rows apply to text, not to .npy")
    array = np.atleast_2d(array)
    names = [""] * array.shape[1]
    notes = [f"{array.shape[0]} rows x {array.shape[1]} columns of {array.dtype}, with no header"]
    aside = [find_column(label, names, "--labels") for label in hints.labels or ()]
    labels = {f"column {j + 1}": [f"{value:.15g}" for value in array[:, j]] for j in aside}
    p = None
    if hints.p_column is not None:
        aside.append(find_column(hints.p_column, names, "--p"))
        p = np.array(array[:, aside[-1]], dtype=float)
    kept = [j for j in range(len(names)) if j not in aside]
    if not kept:
        raise ValueError("no column of numbers is left")
    # A slice of a memory map stays on disk; a list of columns would load it.
    adjacent = kept[-1] - kept[0] + 1 == len(kept)
    values = array[:, kept[0] : kept[-1] + 1] if adjacent else array[:, kept]
    return Table(values, [f"column {j + 1}" for j in kept], labels, p, notes)
