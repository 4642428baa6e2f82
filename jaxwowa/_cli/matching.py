"""Match the numbers of a flag to FILE's rows or columns: by label, if its file has labels."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._labels.matching import AMBIGUOUS, NO_MATCH, UNKNOWN, align, locate
from .output import tell
from .reading import Table


def labels_of(table: Table) -> list[Sequence[str]]:
    """The columns of labels, and the header, that have an entry for each number of a vector."""
    size = table.values.size
    choices: list[Sequence[str]] = [each for each in table.labels.values() if len(each) == size]
    if len(table.names) == size and table.names != unnamed(size):
        choices.append(table.names)
    return choices


def in_order(
    source: str, values: np.ndarray, own: list[Sequence[str]], wanted: Mapping[str, Sequence[str]]
) -> np.ndarray:
    """Match by label if the two files have the same set. Else go by position, and say if odd."""
    pairs = [(mine, theirs) for mine in _choices(own) for theirs in _choices([*wanted.values()])]
    pairs = [(mine, theirs) for mine, theirs in pairs if len(mine) == len(theirs)]
    # A row number is new in each file that is saved, so any other label says more.
    pairs.sort(key=lambda pair: is_count(pair[0]) + is_count(pair[1]))
    faults: list[str] = []
    for mine, theirs in pairs:
        numbered = is_count(mine) or is_count(theirs)
        if numbered and not all(fault.startswith(NO_MATCH) for fault in faults):
            break
        order, fault = align(theirs, mine)
        if order is not None:
            tell(f"{source}: its labels are FILE's in another order, so matched by label")
            return values[order]
        # Labels in step prove nothing if they repeat, or only number the rows.
        if not fault and not numbered and len(set(mine)) == len(mine):
            return values
        if fault and not numbered:
            faults.append(fault)
    if faults:
        fault = min(faults, key=lambda fault: fault.startswith(NO_MATCH))
        tell(f"warning: {source}: its labels and FILE's {fault}, so it is matched by position")
    return values


def _choices(columns: list[Sequence[str]]) -> list[Sequence[Any]]:
    """Each column, and then all as levels, since a year and a month are unique only together."""
    levels = [column for column in columns if not is_count(column)]
    together = len(levels) > 1 and len(set(map(len, levels))) == 1
    return [*columns, list(zip(*levels, strict=True))] if together else [*columns]


def is_count(labels: Sequence[str]) -> bool:
    """Whether the labels only number the entries, from 0 or from 1."""
    return any(
        all(label == f"{word}{j}" for j, label in enumerate(labels, first))
        for word, first in (("", 0), ("", 1), ("column ", 1))
    )


def by_name(
    source: str, labels: Sequence[str], values: np.ndarray, names: list[str], absent: float | None
) -> np.ndarray:
    """Give each decision its number. Those that are not listed get ``absent``."""
    places, counts = locate(names, labels), Counter(names)
    if unknown := [label for label, j in zip(labels, places, strict=True) if j == UNKNOWN]:
        raise ValueError(
            f"{source}: no decision is called {some(unknown)}; FILE's are {some(names)}. "
            "Correct the label, or remove its line"
        )
    result = np.full(len(names), np.nan)
    for label, j, value in zip(labels, places, values, strict=True):
        if j == AMBIGUOUS or counts[names[j]] > 1:
            raise ValueError(f"{source}: {label!r} fits several columns of FILE; rename them")
        if not np.isnan(result[j]):
            raise ValueError(f"{source}: {label!r} is listed twice; give each decision one number")
        result[j] = value
    missing = [names[j] for j in np.flatnonzero(np.isnan(result))]
    if missing and absent is None:
        raise ValueError(f"{source} has no number for {some(missing)}; list every decision")
    rest = f"; not listed, so {absent:g}: {some(missing)}" if missing else ""
    tell(f"{source}: {len(labels)} matched by label{rest}")
    return result if absent is None else np.where(np.isnan(result), absent, result)


def count_known(labels: Sequence[str], names: list[str]) -> int:
    """How many of the decisions these labels name."""
    return len(set(locate(names, labels)) - {UNKNOWN})


def unnamed(count: int) -> list[str]:
    """What the reader calls columns that have no header."""
    return [f"column {j + 1}" for j in range(count)]


def some(labels: Sequence[str]) -> str:
    """List the first few in a message."""
    more = f" and {len(labels) - 5} more" if len(labels) > 5 else ""
    return ", ".join(map(repr, labels[:5])) + more
