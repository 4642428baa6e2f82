"""Read a table of numbers from CSV, TSV or .npy. Nothing here imports JAX.

What a file makes plain is taken and reported in ``Table.notes``. What it leaves ambiguous raises
a ``ValueError`` that names the place and the flag that settles it.
"""

import io
import shutil
import sys
from contextlib import nullcontext
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO

import numpy as np

from .body import read_body
from .cells import number
from .checks import refuse_doubtful
from .columns import Cells, Roles, assign_roles, describe, find_column, read_cells
from .layout import Grid, find_grid, has_zero_on_top
from .source import TextFile
from .table import Hints, Table
from .text import split

__all__ = ["Hints", "Table", "read_table"]

_NPY_MAGIC = b"\x93NUMPY"
_PIPE_IN_MEMORY = 1 << 25  # bytes; a longer pipe goes to a temporary file
_SECOND_LOOKS = 3  # at the layout, before the whole file is read cell by cell


def read_table(path: str, hints: Hints) -> Table:
    """Read the file at ``path``, or standard input for ``-``."""
    try:
        with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
            if path != "-" and Path(path).is_file():
                is_array = file.read(len(_NPY_MAGIC)) == _NPY_MAGIC
                return _from_array(_load(path), hints) if is_array else _from_text(file, hints)
            with SpooledTemporaryFile(_PIPE_IN_MEMORY) as copy:  # A pipe can be read only once.
                shutil.copyfileobj(file, copy)
                copy.seek(0)
                if copy.read(len(_NPY_MAGIC)) == _NPY_MAGIC:
                    return _from_array(_load(io.BytesIO(_NPY_MAGIC + copy.read())), hints)
                return _from_text(copy, hints)
    except (ValueError, OSError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ValueError(f"{'standard input' if path == '-' else path}: {reason}") from None


def _from_text(file: IO[bytes], hints: Hints) -> Table:
    """Judge the layout by the file's ends, and again with any block that does not fit it."""
    about_text: list[str] = []
    source = TextFile(file, hints, about_text)
    sample = source.ends
    while True:
        notes = about_text.copy()
        grid = find_grid(*split(sample, hints, notes), hints, notes)
        roles = assign_roles(grid, hints)
        cells = read_body(source, sample, grid, roles, read_cells(grid, roles, hints), hints)
        if isinstance(cells, Cells):
            return _table(grid, roles, cells, hints, notes)
        patient = len(sample) < len(source.ends) + _SECOND_LOOKS
        sample = sorted([*sample, cells]) if patient else list(source)


def _table(grid: Grid, roles: Roles, cells: Cells, hints: Hints, notes: list[str]) -> Table:
    """Check the numbers as a whole, and say in ``notes`` what each column was taken for."""
    _blank_codes(cells.values, hints, notes)
    values = cells.values[:, : len(roles.outcomes)]
    refuse_doubtful(grid, roles, values, hints)

    if blank := grid.lines[-1] + 1 - grid.top - len(values):
        notes.append(f"skipped {blank} blank row(s) among the data")
    if roles.margins:
        notes.append(f"skipped as wholly empty: {describe(grid, roles.margins)}")
    notes.append(f"labels: {describe(grid, roles.labels)}" if roles.labels else "no labels")
    if roles.p is not None:
        notes.append(f"p: {describe(grid, [roles.p])}")
    style = ", with decimal commas" if roles.mark == "," else ""
    notes.append(f"numbers: {len(values)} row(s) of {describe(grid, roles.outcomes)}{style}")

    titles = [name or f"column {j + 1}" for j, name in enumerate(grid.names)]
    keys = [titles[j] + f" ({j + 1})" * (titles.count(titles[j]) > 1) for j in roles.labels]
    labels = dict(zip(keys, cells.labels, strict=True))
    p = None if roles.p is None else cells.values[:, -1]
    zero = grid.names == [""] and hints.header_rows is None and has_zero_on_top(grid.columns[0])
    return Table(values, [titles[j] for j in roles.outcomes], labels, p, notes, zero)


def _blank_codes(values: np.ndarray, hints: Hints, notes: list[str]) -> None:
    """Put NaN in the place of the numbers that stand for a missing value."""
    for code in hints.missing or ():
        values[values == number(code, ".")] = np.nan
    if hints.missing:
        notes.append(f"missing: {np.isnan(values).sum()} cell(s)")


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
    if hints.missing:
        array = np.array(array, dtype=array.dtype if array.dtype.kind == "f" else float)
        _blank_codes(array, hints, notes)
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
