"""Numbers that belong to the decisions, such as holdings: by label if their file has labels."""

from argparse import Namespace
from collections.abc import Sequence

import numpy as np

from . import inputs
from .matching import by_name, count_known, in_order, is_count, labels_of, unnamed
from .output import tell
from .reading import Table


def per_decision(
    options: Namespace, flag: str, names: list[str], *, absent: float | None
) -> np.ndarray:
    """Return one number for each of ``names``.

    A file with labels may leave decisions out if ``absent`` gives their number. Otherwise one
    number without a label stands for them all.
    """
    values, table, source = inputs.read_vector(options, flag, len(names), known=names)
    labels = None if table is None else _labels(source, table, names)
    if not np.isfinite(values).all():
        raise ValueError(f"{flag} must be finite, but holds {values[~np.isfinite(values)][0]:g}")
    if labels is not None:
        return by_name(source, labels, values, names, absent)
    if values.size != len(names) and (values.size > 1 or absent is not None):
        raise ValueError(
            f"{flag} has {values.size} number(s) and no labels, but there are {len(names)} "
            "decisions; give one for each, or a file with a decision's name beside each number"
        )
    if values.size > 1:
        tell(f"{flag}: no labels, so its numbers are in the order of the decisions")
    return np.broadcast_to(values, len(names))


def limits(options: Namespace, flag: str, names: list[str], default: float) -> np.ndarray:
    """Return a limit for each of ``names``. Those that a file does not name keep the default."""
    q = len(names)
    if vars(options)[flag[2:]] is None:
        return np.full(q, default)
    values, table, source = inputs.read_vector(options, flag, q, known=names)
    if table is not None and (labels := _labels(source, table, names)) is not None:
        if values.size == q:
            return in_order(source, values, [labels], {"": names})
        if values.size > 1 or count_known(labels, names):
            return by_name(source, labels, values, names, default)
    if values.size not in (1, q):
        raise ValueError(f"{flag} has {values.size} numbers; give one, or one per decision: {q}")
    return np.broadcast_to(values, q)


def _labels(source: str, table: Table, names: list[str]) -> Sequence[str] | None:
    """Choose the header, or the column of labels, that names the most decisions."""
    size, choices = table.values.size, labels_of(table)
    best = max(choices, key=lambda labels: count_known(labels, names), default=None)
    if best is None:
        return None
    if known := count_known(best, names):
        # A first row whose number is damaged passes for a header, and would be lost.
        for title, labels in table.labels.items():
            named = labels is best and title != "column 1"
            if named and count_known([*best, title], names) > known:
                raise ValueError(f"{source}: {title!r} is a decision, but has no number beside it")
        return best
    meaningful = [labels for labels in choices if not is_count(labels)]
    lone_title = size == 1 and not table.labels
    return None if lone_title or not meaningful or names == unnamed(len(names)) else meaningful[0]
