"""Numbers that may not be outcomes. Each check stops, and names the flags that settle it."""

import re
from collections.abc import Iterator

import numpy as np

from .cells import LABEL_NAME, SUMMARY, is_text, number
from .columns import Roles, describe, find_column
from .layout import Grid
from .table import Hints

_PROBABILITY = re.compile(r"(.*[\W_])?(prob|probs|probabil\w+|likelihood|wahrscheinlich\w+)\b.*")
_SHARE = re.compile(r"(.*[ _])?(p|pr|weights?|chance|freq|frequency|importance|share)\b.*")
_ABOUT_GAPS = re.compile(r"missing|gaps?\b|\bn/?a\b|no.?data|available|unknown|fill.?value", re.I)
_NINES = re.compile(r"-0\.9999|-?99+(\.9+)?")
_FIRST_ROWS = 100  # most columns show within these that they are ordinary

_Doubts = Iterator[tuple[int, str]]  # a place among the outcomes, and what that column looks like


def refuse_doubtful(grid: Grid, roles: Roles, values: np.ndarray, hints: Hints) -> None:
    """Check ``values``, the outcomes of the whole file."""
    kept = [find_column(name, grid.names, "--keep") for name in hints.keep or ()]
    names = [grid.names[j] for j in roles.outcomes]
    # --labels replaces the reader's own choice, so it must repeat that.
    labels = [j for j in roles.labels if not is_text(grid.columns[j])]

    def refuse(doubts: _Doubts, keep: str = "") -> None:
        if found := {roles.outcomes[k]: why for k, why in doubts if roles.outcomes[k] not in kept}:
            j, *more = found
            also = f" (see also {describe(grid, more)})" if more else ""
            keep = keep or f"--keep {_numbered([*kept, *found])}"
            raise ValueError(
                f"{describe(grid, [j])} ({', '.join(grid.columns[j][:3])}, ...) "
                f"{found[j].format(j + 1)}{also}; pass --labels {_numbered([*labels, *found])} to "
                f"set it aside, or {keep} if it holds outcomes"
            )

    with np.errstate(over="ignore", invalid="ignore"):
        if hints.missing != () and "none" not in (hints.missing or ()):
            _refuse_code(grid, roles, values, hints.missing or ())
        if hints.labels is None and min(values.shape) > 1:
            refuse(_indexes(grid, roles, values), f"--labels {_numbered(labels) or 'none'}")
        large = hints.skip_footer is None and len(values) > 3 and len(names) > 1 and all(values[-1])
        if large and np.allclose(values[-1], values[:-1].sum(axis=0), rtol=1e-6, atol=0):
            raise ValueError(
                f"row {grid.lines[-1]} is the sum of the rows above; "
                "pass --skip-footer 1 to leave it out, or --skip-footer 0 to keep it"
            )
        if hints.keep is not None and len(names) > 1:
            if roles.p is None:
                refuse(_probabilities(names, values))
            if not hints.by_column:
                refuse(_totals(names, values))
        if hints.labels != () and min(values.shape) > 1 and not (hints.by_column or hints.vector):
            refuse(_other_units(values))


def _numbered(columns: list[int]) -> str:
    return ",".join(str(j + 1) for j in sorted(columns))


def _refuse_code(grid: Grid, roles: Roles, values: np.ndarray, known: tuple[str, ...]) -> None:
    """Stop at a number that a title gives for gaps, or at one such as -999 that stands out."""
    titles = " ".join(filter(_ABOUT_GAPS.search, grid.titles))
    words = re.findall(r"(?<![\w.])[-\u2212]?\d+(?:[.,]\d+)?(?!\w)", titles)
    stated = [number(word, "," if "," in word else ".") for word in words]
    ends, runs = [np.fmin.reduce(values), np.fmax.reduce(values)], values[1:] == values[:-1]
    suspects = np.unique(np.concatenate([*ends, values[1:][runs]])).tolist()
    nines = [code for code in suspects if _NINES.fullmatch(f"{code:.15g}")]
    codes = [*stated, *(code for code in nines if _stands_out(code, values, nines))]
    if listed := [f"{code:.15g}" for code in dict.fromkeys(codes) if code in values]:
        found = values == float(listed[0])
        column = describe(grid, [roles.outcomes[found.any(axis=0).argmax()]])
        raise ValueError(
            f"{listed[0]} is in {found.sum()} cell(s), as in {column}, and looks like a code for a "
            f"missing value; pass --missing {','.join([*known, *listed])} to leave those out, or "
            f"--missing {','.join([*known, 'none'])} to keep them"
        )


def _stands_out(code: float, values: np.ndarray, nines: list[float]) -> bool:
    """Whether it is twice as common as any number of its size, or hardly any is that large."""
    count = (values == code).sum()
    if (code > 0 and not (values < 0).any()) or (abs(code) <= 99 and count < 2):
        return False  # a price, a prohibitive cost, or chance
    large = values[values < code / 2 if code < 0 else values > code / 2]
    rivals = np.unique(large[~np.isin(large, nines)], return_counts=True)[1]
    stands_out = count >= 2 * rivals.max(initial=0) or rivals.sum() <= values.size / 100
    return bool(stands_out and count < values.size)


def _indexes(grid: Grid, roles: Roles, values: np.ndarray) -> _Doubts:
    """Columns of numbers that may count or identify the rows."""
    rows = len(values)
    whole = [not ((each[:_FIRST_ROWS] % 1).any() or (each % 1).any()) for each in values.T]
    for k, (j, column) in enumerate(zip(roles.outcomes, values.T, strict=True)):
        named = LABEL_NAME.fullmatch(grid.names[j])
        steps = np.diff(column if k == 0 or whole[k] or named else column[:2])
        monotone = (steps > 0).all() or (steps < 0).all()
        counts = whole[k] and ((steps == 1).all() or (rows > 2 and (steps == -1).all()))
        padded = any(re.match(r"0\d", cell) for cell in grid.columns[j][:_FIRST_ROWS])
        signs = [padded, counts and rows > 3, monotone and (named or (whole[k] and rows > 7))]
        if k == 0:  # where an index usually is, less evidence will do
            signs += [
                counts and (rows > 2 or column[0] in (0, 1)),
                whole[0] and monotone and column.min() >= 1800,
                whole[0] and sum(whole) == 1 and column.min() >= 0 and steps.any() and rows > 2,
                monotone and rows > 4 and np.allclose(steps, steps[0], atol=0),
            ]
        if any(signs):
            yield k, "could be an index"


def _other_units(values: np.ndarray) -> _Doubts:
    """Columns with no size between 0 and 1 among returns, and indicators among any fractions."""
    sizes = np.abs(values[:: 1 + len(values) // (10 * _FIRST_ROWS)])
    fine = ((sizes > 0) & (sizes < 1)).any(axis=0)
    returns = fine.any() and np.median(sizes[(sizes > 0) & fine]) < 0.1
    for k in np.flatnonzero(~fine & (sizes % 1 > 0).any()).tolist():
        levels = np.unique(values[~np.isnan(values[:, k]), k])
        indicator = len(values) > 7 and len(levels) > 1 and set(levels) <= {-1, 0, 1, 2, 3}
        large = levels.any() and abs(levels[levels != 0]).min() >= 1
        if indicator or (returns and large and (len(values) > 7 or not (levels % 1).any())):
            yield k, "looks like a signal, a count or a level, unlike the other columns"


def _probabilities(names: list[str], values: np.ndarray) -> _Doubts:
    sums = values.sum(axis=0)
    exact = abs(sums - 1) < 1e-9
    rounded = np.minimum(abs(sums - 1), abs(sums / 100 - 1)) <= 0.02  # shares, or percent
    named = [
        bool(_PROBABILITY.fullmatch(name) or (fits and _SHARE.fullmatch(name)))
        for name, fits in zip(map(str.casefold, names), rounded, strict=True)
    ]
    if len(values) == 1 or all(named):  # Then probabilities are the outcomes.
        return
    for k, column in enumerate(values.T):
        # Under another name it takes more: a fixed rate, or a table of shares, can sum to 1 too.
        alone = exact[k] and exact.sum() == 1 and len(column) > 4 and np.ptp(column) > 0
        if (named[k] and column.min() >= 0) or (alone and column.min() > 0):
            yield k, f"sums to {sums[k]:.6g} and looks like probabilities, for --p column:{{}}"


def _totals(names: list[str], values: np.ndarray) -> _Doubts:
    top, count = values[: 10 * _FIRST_ROWS], len(names)
    top = top[~np.isnan(top).any(axis=1)]
    named = np.array([bool(SUMMARY.search(name)) for name in names])
    for k in range(count):
        if not (named[k] or (k == count - 1 and len(top) > 4)) or not top[:, k].any():
            continue
        others = top[:, ~named & (np.arange(count) != k)]
        # A name allows for the rounding of the cells. Without one, only an exact sum will do.
        slack = (0.02 if named[k] else 1e-9) * abs(others).sum(axis=1).max()
        for word, size in (("sum", 1), ("mean", others.shape[1]))[: 1 + int(named[k])]:
            if others.shape[1] > 1 and (abs(top[:, k] * size - others.sum(axis=1)) <= slack).all():
                yield k, f"is the {word} of the other columns"
