"""Read the body of a long file with NumPy's parser, once its two ends have shown the layout."""

import re
from bisect import bisect_left
from itertools import groupby

import numpy as np

from .cells import LABEL_NAME, is_number, is_whole
from .columns import Cells, Roles, parse
from .layout import Grid, columns_of
from .source import TextBlock, TextFile
from .table import Hints
from .text import rows_of

_SWAP_MARKS = bytes.maketrans(b".,", b",.")
_FRACTION = re.compile(r"\n[-+]?\d*[.,]\d*[1-9]\d*\n")
_NUMBER = re.compile(r"\n[-+]?\d*[.,]?\d+\n")


def read_body(
    source: TextFile, sample: list[TextBlock], grid: Grid, roles: Roles, known: Cells, hints: Hints
) -> Cells | TextBlock:
    """Return all the cells, or a block that does not fit. Those of ``sample`` are ``known``."""
    if sum(block.lines for block in sample) == source.lines:
        return known
    sampled = {block.line for block in sample}
    intruders = [_intruder(grid, j, hints) for j in roles.labels]
    whole, filled = Cells(np.empty((source.lines, len(roles.numeric))), [[] for _ in intruders]), 0
    for block in source:
        if block.line in sampled:
            rows = slice(*(bisect_left(grid.lines, block.line + k) for k in (0, block.lines)))
            part = Cells(known.values[rows], [labels[rows] for labels in known.labels])
        else:
            found = _by_library(block, grid, roles) or _by_cell(block, grid, roles, hints)
            if found is None or any(map(_holds, found.labels, intruders)):
                return block
            part = found
        whole.values[filled : filled + len(part.values)] = part.values
        filled += len(part.values)
        for labels, more in zip(whole.labels, part.labels, strict=True):
            labels += more
    return whole._replace(values=whole.values[:filled])


def _intruder(grid: Grid, j: int, hints: Hints) -> re.Pattern[str] | None:
    """The kind of number that would put it in doubt that column ``j`` holds labels."""
    numbers = [cell for cell in grid.columns[j] if is_number(cell)]
    if not all(map(is_whole, numbers)) or (numbers and hints.labels):
        return None
    return _FRACTION if numbers or j == 0 or LABEL_NAME.fullmatch(grid.names[j]) else _NUMBER


def _holds(labels: list[str], intruder: re.Pattern[str] | None) -> bool:
    return intruder is not None and intruder.search("\n".join(["", *labels, ""])) is not None


def _by_library(block: TextBlock, grid: Grid, roles: Roles) -> Cells | None:
    """Read plainly written rows, or return None."""
    text, delimiter = block.text, grid.delimiter
    quoted, percent = '"' in text, "%" in text
    if text.isspace() or (quoted and delimiter != " " and ' "' in text):
        return None
    if not roles.mark_is_proven and delimiter == ";" and "." in text:
        return None
    if roles.mark == ",":
        text, delimiter = _swap_marks(text), _swap_marks(delimiter)
    lines = (text.replace("%", "e-2") if percent else text).split("\n")

    trailing = delimiter != " " and lines[0].endswith(delimiter)
    width = max(len(grid.names), lines[0].count(delimiter) + 1 if trailing else 0)
    numeric = set(roles.numeric)
    # One field for each run of numbers, and one for every other column.
    runs = [list(run) for _, run in groupby(range(width), lambda j: -1 if j in numeric else j)]
    fields = [(str(run[0]), float if run[0] in numeric else object, (len(run),)) for run in runs]
    try:
        between = None if delimiter == " " else delimiter
        records = np.loadtxt(lines, fields, None, between, quotechar='"', ndmin=1)
    except (ValueError, TypeError):
        return None
    if quoted and len(records) != len(lines) - lines.count(""):
        return None  # A quotation runs on over a line end.

    values = np.hstack([records[str(run[0])] for run in runs if run[0] in numeric])
    words = {j: records[str(j)][:, 0].tolist() for j, *_ in runs if j not in numeric}
    labels = [list(map(str.strip, words.pop(j))) for j in roles.labels]
    if not np.isfinite(values).all() or any(map(any, words.values())):
        return None
    if percent and any("e-2" in "".join(column) for column in labels):
        return None
    if roles.mark == ",":
        labels = [_swap_marks("\n".join(column)).split("\n") for column in labels]
    if roles.p is not None:
        values = values[:, np.argsort(np.argsort(roles.numeric))]
    return Cells(values, labels)


def _swap_marks(text: str) -> str:
    return text.encode().translate(_SWAP_MARKS).decode()


def _by_cell(block: TextBlock, grid: Grid, roles: Roles, hints: Hints) -> Cells | None:
    """Read rows in any form that `parse` knows, or return None."""
    rows = list(rows_of(block.text, grid.delimiter, range(block.line, block.line + block.lines)))
    if any(len(row.cells) > len(grid.names) for row in rows):
        return None
    columns = columns_of(rows, len(grid.names))
    if any(any(columns[j]) for j in roles.margins):
        return None
    marks = "" if roles.mark_is_proven else ".," if grid.delimiter == ";" else ","
    if any(mark in "".join(columns[j]) for mark in marks for j in roles.numeric):
        return None
    cells, bad = parse(columns, roles, hints)
    return None if bad.any() else cells
