"""Say which end of a file is the newest."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from .._labels.dates import MONTHS, readings

HEADER = "the header"

_TIME_NAME = re.compile(r"date|datum|time|year|jahr|quarter|month|week|day|period", re.I)
_PARTS = ("year", "quarter", "month", "week", "day", "hour")
_SAMPLE = 1000


def newest_end(labels: Mapping[str, Sequence[str]]) -> tuple[str, str] | None:
    """Return the name of the dates, and ``first`` or ``last``; or None if no labels are dates."""
    parts = {name.casefold(): cells for name, cells in labels.items()}
    if "year" in parts and len(columns := [parts[part] for part in _PARTS if part in parts]) > 1:
        rows = list(zip(*map(_sampled, columns), strict=True))
        split = [
            [MONTHS.get(cell[:3].casefold(), cell.lstrip("Qq")) for cell in row] for row in rows
        ]
        if all(str(cell).isdecimal() for row in split for cell in row):
            return _end("year", [[tuple(map(int, row)) for row in split]])
    for name, cells in labels.items():
        if found := _moments(_sampled(cells), name):
            return _end(name, found)
    return None


def _sampled(cells: Sequence[str]) -> list[str]:
    return [*cells[:_SAMPLE], *cells[_SAMPLE :: 1 + len(cells) // _SAMPLE]]


def _end(name: str, found: list[list[Any]]) -> tuple[str, str]:
    ends = set()
    for moments in found:
        if all(a <= b for a, b in pairwise(moments)):
            ends.add("last")
        elif all(a >= b for a, b in pairwise(moments)):
            ends.add("first")
    if len(ends) != 1:
        fault = "rise or fall, as the day or the month comes first" if ends else "are not in order"
        raise ValueError(
            f"the dates in {name} {fault}; to weigh by position, pass --newest last or "
            "--newest first"
        )
    return name, ends.pop()


def _moments(cells: Sequence[str], name: str) -> list[list[Any]]:
    """Every way to read all the cells as points in time."""
    if _TIME_NAME.search(name) and all(re.fullmatch(r"\d{4,}(\.\d+)?", cell) for cell in cells):
        return [list(map(float, cells))]  # serial days, seconds, or 20240102
    anonymous = name in ("", HEADER) or name.startswith("column ") or _TIME_NAME.search(name)
    if not anonymous and all(cell.isdecimal() for cell in cells):
        return []  # identifiers
    # In UTC, since the hour on the clock repeats when summer time ends.
    return [[span.utc for span in spans] for spans in readings(cells)]
