"""The benchmark's own output: rows as a Markdown table, with a verdict on each target."""

from collections.abc import Iterable, Sequence
from typing import Any

_HEADER = (
    *("work", "ours", "first call", "repeat", "error"),
    *("peer", "its first call", "its repeat", "its error"),
    *("first ratio", "repeat ratio", "target", "verdict"),
)


def _goals(row: dict[str, Any]) -> list[tuple[float | None, float]]:
    """Each ratio that has a target, with that target. ``grace`` adds to the peer's times."""
    first, repeat = row.get("first_ratio"), row["ratio"]
    if grace := row.get("grace"):
        first, repeat = (
            first and first + grace / row["first"],
            repeat and repeat + grace / row["seconds"],
        )
    pairs = [(first, row.get("first_target")), (repeat, row["target"])]
    return [(ratio, target) for ratio, target in pairs if target is not None]


def verdict(row: dict[str, Any]) -> str:
    """An answer without its certificate meets no target, however fast it came."""
    if not row.get("certified", True):
        return f"MISSED: {row.get('note') or 'not certified'}"
    if row["ratio"] is None and row.get("first_ratio") is None:
        return row.get("note") or "skipped"
    if not (goals := _goals(row)):
        return ""
    if all(ratio is not None and ratio >= target for ratio, target in goals):
        return "met"
    return "undecided" if row.get("at_least") else "MISSED"


def figure(number: float, digits: int = 3) -> str:
    """A few significant digits, with no exponent."""
    return f"{float(f'{number:.{digits}g}'):,g}"


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    size, unit = (1, "s") if seconds >= 1 else (1e-3, "ms") if seconds >= 1e-3 else (1e-6, "us")
    return f"{figure(seconds / size)} {unit}"


def _ratio(ratio: float | None) -> str:
    if ratio is None:
        return ""
    return f"{figure(ratio)} x" if ratio >= 1 else f"1/{figure(1 / ratio)} x"


def _times(row: dict[str, Any], side: str, least: str = "") -> list[str]:
    """The first call and the repeat of ours, or of the peer if ``side`` is ``peer_``."""
    if row.get(f"{side}bytes"):
        return [f"{figure(row[f'{side}bytes'] / 1e6)} MB", ""]
    repeat = row[f"{side}seconds"] if row.get(f"{side}repeated", True) else None
    return [text and least + text for text in map(duration, (row.get(f"{side}first"), repeat))]


def _ratios(row: dict[str, Any]) -> list[str]:
    ratios = map(_ratio, (row.get("first_ratio"), row["ratio"]))
    return [text and "at least " * bool(row.get("at_least")) + text for text in ratios]


def _cells(row: dict[str, Any]) -> list[str]:
    errors = [row.get(name) for name in ("error", "peer_error")]
    error, peer_error = ("" if value is None else f"{value:.0e}" for value in errors)
    first, repeat = _ratio(row.get("first_target")), _ratio(row["target"])
    target = (
        f"{first} first, {repeat}" if first and repeat else repeat or (first and f"{first} first")
    )
    return [
        *(row["case"], row["ours"], *_times(row, ""), error),
        *(row["peer"], *_times(row, "peer_", "at least " * bool(row.get("at_least"))), peer_error),
        *(*_ratios(row), target, verdict(row)),
    ]


def markdown(header: Sequence[str], body: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *body]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def table(rows: Sequence[dict[str, Any]]) -> str:
    """Columns that are empty in every row are left out."""
    header, body = _HEADER, [_cells(row) for row in rows]
    used = [j for j in range(len(header)) if any(cells[j] for cells in body)]
    return markdown([header[j] for j in used], ([cells[j] for j in used] for cells in body))


def tally(rows: Sequence[dict[str, Any]]) -> str:
    verdicts = [verdict(row) for row in rows if _goals(row)]
    return f"{verdicts.count('met')} of {len(verdicts)} targets met."
