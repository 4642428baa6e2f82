"""Tell a table's labels from its numbers, and read the numbers."""

import math
import shlex
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .cells import LABEL_NAME, is_missing, is_number, is_text, is_whole, number, numbers
from .layout import Grid
from .table import Hints


class Roles(NamedTuple):
    """The part that each column plays, and how its numbers are written."""

    outcomes: list[int]
    p: int | None
    labels: list[int]
    margins: list[int]
    mark: str
    mark_is_proven: bool

    @property
    def numeric(self) -> list[int]:
        return self.outcomes if self.p is None else [*self.outcomes, self.p]


class Cells(NamedTuple):
    """What some rows hold, in the order of ``Roles.numeric`` and ``Roles.labels``."""

    values: np.ndarray
    labels: list[list[str]]


def assign_roles(grid: Grid, hints: Hints) -> Roles:
    """Give every column its part."""
    p_column = None if hints.p_column is None else find_column(hints.p_column, grid.names, "--p")
    columns = [j for j in range(len(grid.names)) if j != p_column]
    margins = [j for j in columns if _is_margin(grid, j)]
    columns = [j for j in columns if j not in margins]
    if hints.labels is None:
        known = hints.known_labels
        labels = [j for j in columns if _holds_labels(grid, j, columns)]
        if any(name in known for name in grid.names):  # Text under any other name is a remark.
            others = [j for j in columns if grid.names[j] not in known]
            labels = sorted({*labels, *(j for j in others if is_text(grid.columns[j]))})
        elif not labels and _holds_known_labels(grid, columns, known):
            labels = columns[:1]
    else:
        named = [find_column(label, grid.names, "--labels") for label in hints.labels]
        labels = [j for j in columns if j in named or is_text(grid.columns[j])]
    columns = [j for j in columns if j not in labels]
    if not columns:
        raise ValueError("found no column of numbers; check --delimiter and --labels")

    numeric = columns if p_column is None else [*columns, p_column]
    mark = hints.decimal or _decimal_mark(grid, numeric)
    return Roles(columns, p_column, labels, margins, mark or ".", mark is not None)


def parse(columns: list[tuple[str, ...]], roles: Roles, hints: Hints) -> tuple[Cells, np.ndarray]:
    """Return what the columns hold, and where there is neither a number nor a code for none."""
    values = np.stack([numbers(columns[j], roles.mark) for j in roles.numeric], axis=1)
    bad = np.isnan(values)
    words = {"" if code == "empty" else code.casefold(): math.nan for code in hints.missing or ()}
    if hints.infinite:
        words |= {word: float(word) for word in ("inf", "+inf", "-inf", "infinity", "-infinity")}
    for i, k in np.argwhere(bad).tolist() if words else ():
        if (word := columns[roles.numeric[k]][i].casefold()) in words:
            values[i, k], bad[i, k] = words[word], False
    return Cells(values, [list(columns[j]) for j in roles.labels]), bad


def read_cells(grid: Grid, roles: Roles, hints: Hints) -> Cells:
    """As `parse`, but the first bad cell is an error."""
    cells, bad = parse(grid.columns, roles, hints)
    if bad.any():
        raise ValueError(_bad_cells(grid, roles.numeric, bad, roles.mark, hints))
    return cells


def find_column(wanted: str, names: list[str], flag: str) -> int:
    """Return the place of the column with this name, in any letter case, or this number."""
    places = [j for j, name in enumerate(names) if name == wanted]
    places = places or [j for j, name in enumerate(names) if name.casefold() == wanted.casefold()]
    if len(places) == 1:
        return places[0]
    if places:
        raise ValueError(f"{len(places)} columns are named {wanted!r}; give {flag} a column number")
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    known = ", ".join([name for name in names if name][:12]) or "not named"
    kinds = "file, family or column" if flag == "--p" else "column"
    raise ValueError(f"{flag} {wanted!r} is no {kinds}; the {len(names)} columns are {known}")


def _is_margin(grid: Grid, j: int) -> bool:
    """Without a header, an empty column between two others may be missing numbers."""
    if grid.names[j] or any(grid.columns[j]):
        return False
    return any(grid.names) or (len(grid.lines) > 1 and not any(map(any, grid.columns[:j])))


def _holds_labels(grid: Grid, j: int, columns: list[int]) -> bool:
    name, cells = grid.names[j], grid.columns[j]
    if len(columns) == 1 or not any(cells):
        return False
    if j == columns[0] and not name and all(grid.names[k] for k in columns[1:]):
        return True
    if LABEL_NAME.fullmatch(name) and all(is_whole(c) or not is_number(c) for c in cells):
        return True
    if j == columns[0]:  # names, among which a few are codes such as 007
        words = [cell for cell in cells if not is_whole(cell)]
        return len(words) > len(cells) / 2 and is_text(words)
    # In a row or two, text that follows a number is more likely a slip than a column of labels.
    follows_numbers = any(is_number(grid.columns[k][0]) for k in columns if k < j)
    return is_text(cells) and (len(cells) > 2 or not follows_numbers)


def _holds_known_labels(grid: Grid, columns: list[int], known: frozenset[str]) -> bool:
    """Whether the first of two columns names the numbers in the second, as codes like 7203 can."""
    cells = grid.columns[columns[0]] if len(columns) == 2 else ()
    one_each = len(cells) == 1 and len(known) == 2  # a row with a number for each name
    return not one_each and sum(cell in known for cell in cells) > len(cells) / 2


def _decimal_mark(grid: Grid, columns: list[int]) -> str | None:
    """Find the mark that some cell proves: 0.5 and 1,25 do, while 1.234 and 1,234 do not."""
    proofs: dict[str, str] = {}
    doubts: dict[str, str] = {}
    for j in columns:
        text = "".join(grid.columns[j])
        for line, cell in zip(grid.lines, grid.columns[j], strict=True):
            if all(mark in proofs or mark not in text for mark in ".,"):
                break
            if "." not in cell and "," not in cell:
                continue
            fits = [mark for mark in ".," if not math.isnan(number(cell, mark))]
            place = f"{cell!r} in row {line}, {describe(grid, [j])}"
            if len(fits) == 1:
                proofs.setdefault(fits[0], place)
            elif fits:
                doubts.setdefault("," if "," in cell else ".", place)
    remedy = "pass --decimal point or --decimal comma"
    if len(proofs) == 2:
        raise ValueError(
            f"{proofs['.']} has a decimal point, but {proofs[',']} has a decimal comma; "
            f"mend one, or {remedy}"
        )
    if proofs:
        return next(iter(proofs))
    # Semicolons come from the countries that group thousands with points.
    if doubt := doubts.get(",") or (grid.delimiter == ";" and doubts.get(".")):
        raise ValueError(f"{doubt} could hold a decimal mark or a thousands mark; {remedy}")
    return None


def _bad_cells(grid: Grid, columns: list[int], bad: np.ndarray, mark: str, hints: Hints) -> str:
    i, k = np.argwhere(bad)[0]
    cell = grid.columns[columns[k]][i]
    fault = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
    if is_number(cell):
        fault += f" with the decimal mark {mark!r}"
    message = f"row {grid.lines[i]}, {describe(grid, [columns[k]])}: {fault}"
    if bad.sum() > 1:
        message += f" (one of at least {bad.sum()} such cells)"
    codes = shlex.quote(",".join([*(hints.missing or ()), cell or "empty"]))
    omit = f"; to leave such cells out, pass --missing {codes}"
    omit *= not hints.vector and "," not in cell and len(cell) <= 40
    if not cell or is_missing(cell):
        message, omit = message + omit, ""
    if bad[:, k].mean() >= 0.5 and not bad[i].all():
        return f"{message}; if this column holds no outcomes, list it in --labels"
    if i == 0 and (bad[0].mean() > 0.5 or not any(grid.names)):
        return f"{message}; if this row is not data, pass --header-rows or --skip-rows"
    if bad[i:].any(axis=1).all() and bad[i].mean() > 0.5:
        return f"{message}; if the data end above this row, pass --skip-footer {len(bad) - i}"
    if bad[i].all():
        return f"{message}; if the table starts here, pass --skip-rows {grid.lines[i] - 1}"
    return message + omit


def describe(grid: Grid, columns: Sequence[int]) -> str:
    """Name some columns in a message."""
    shown = [f"{j + 1} {grid.names[j]!r}" if grid.names[j] else f"{j + 1}" for j in columns]
    if len(shown) > 4:
        return f"{len(shown)} columns, from {shown[0]} to {shown[-1]}"
    return ("column " if len(shown) == 1 else "columns ") + ", ".join(shown)
