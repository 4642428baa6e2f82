"""Rewrite the tables in docs/performance.md from the stored results."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..stress.run import describe
from .record import RESULTS, load
from .table import table, tally

PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
_BLOCK = re.compile(r"(<!-- begin ([\w ]+) -->\n).*?(<!-- end -->)", re.DOTALL)


def _machine(environment: dict[str, Any]) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in environment["versions"].items())
    return (
        "Measured on {date} on {cores} cores of {processor} ({system}), "
        "with the {backend} back end.\n".format(**environment)
        + f"Versions: {versions}."
    )


def _content(names: list[str], benchmark: dict[str, Any], stress: dict[str, Any]) -> str:
    """A block is named ``machine``, ``stress``, or by the groups whose rows it shows."""
    if names == ["stress"] and stress:
        return describe(stress)
    if names == ["machine"] and benchmark:
        return f"{_machine(benchmark['environment'])}\n\n{tally(benchmark['rows'])}"
    rows = [row for row in benchmark.get("rows", []) if row["group"] in names]
    return table(rows) if rows else "No result is stored."


def render(page: str, results: Path) -> str:
    """The page with the text between its markers renewed."""
    paths = [results / f"{name}.json" for name in ("benchmark", "stress")]
    benchmark, stress = (load(path) if path.exists() else {} for path in paths)
    return _BLOCK.sub(
        lambda block: f"{block[1]}\n{_content(block[2].split(), benchmark, stress)}\n\n{block[3]}",
        page,
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmark.report", description=__doc__)
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder of JSON files")
    parser.add_argument("--page", type=Path, default=PAGE)
    options = parser.parse_args(arguments)
    options.page.write_text(render(options.page.read_text("utf-8"), options.results), "utf-8")


if __name__ == "__main__":
    main()
