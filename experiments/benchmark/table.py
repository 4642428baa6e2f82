"""Rows as a Markdown table, with a verdict on each target."""

from collections.abc import Iterable, Sequence
from typing import Any

_HEADER = ("work", "ours", "time", "compile", "error", "peer", "its time", "its error")


def verdict(row: dict[str, Any]) -> str:
    """An answer without its certificate meets no target, however fast it came."""
    if not row.get("certified", True):
        return "MISSED: not certified"
    if row["ratio"] is None:
        return row.get("note") or "skipped"
    if row["target"] is None:
        return ""
    if row["ratio"] >= row["target"]:
        return "met"
    return "undecided" if row.get("at_least") else "MISSED"


def _figure(number: float) -> str:
    """Three significant digits, with no exponent."""
    return f"{float(f'{number:.3g}'):,g}"


def _time(seconds: float | None) -> str:
    if seconds is None:
        return ""
    size, unit = (1, "s") if seconds >= 1 else (1e-3, "ms") if seconds >= 1e-3 else (1e-6, "us")
    return f"{_figure(seconds / size)} {unit}"


def _ratio(ratio: float | None) -> str:
    if ratio is None:
        return ""
    return f"{_figure(ratio)} x" if ratio >= 1 else f"1/{_figure(1 / ratio)} x"


def _cells(row: dict[str, Any]) -> list[str]:
    least = "at least " * bool(row.get("at_least"))
    errors = [row.get(name) for name in ("error", "peer_error")]
    error, peer_error = ("" if value is None else f"{value:.0e}" for value in errors)
    compiling = row.get("compile_seconds") or 0.0
    ours = [_time(row["seconds"]), _time(compiling) if compiling >= 0.01 else "", error]
    theirs = least + _time(row["peer_seconds"])
    if row.get("bytes"):
        ours = [f"{_figure(row['bytes'] / 1e6)} MB", "", ""]
        theirs = f"{_figure(row['peer_bytes'] / 1e6)} MB"
    outcome = [least + _ratio(row["ratio"]), _ratio(row["target"]), verdict(row)]
    return [row["case"], row["ours"], *ours, row["peer"], theirs, peer_error, *outcome]


def markdown(header: Sequence[str], body: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *body]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def table(rows: Sequence[dict[str, Any]]) -> str:
    """Columns that are empty in every row are left out."""
    header, body = [*_HEADER, "ratio", "target", "verdict"], [_cells(row) for row in rows]
    used = [j for j in range(len(header)) if any(cells[j] for cells in body)]
    return markdown([header[j] for j in used], ([cells[j] for j in used] for cells in body))


def tally(rows: Sequence[dict[str, Any]]) -> str:
    verdicts = [verdict(row) for row in rows if row["target"] is not None]
    return f"{verdicts.count('met')} of {len(verdicts)} targets met."
