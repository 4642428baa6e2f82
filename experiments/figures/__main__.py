"""Rebuild the figures as PDF and PNG. Timing figures come from stored results."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import concepts, timings
from .style import SETTINGS

_ROOT = Path(__file__).resolve().parents[2]
_COMPUTED = {
    "lorenz": concepts.lorenz,
    "quantifier": concepts.quantifier,
    "smoothing": concepts.smoothing,
    "convergence": concepts.convergence,
    "frontier": concepts.frontier,
}
_MEASURED = {
    "heatmap": timings.heatmap,
    "solve_time": timings.solve_time,
    "performance_profile": timings.performance_profile,
    "kernel_throughput": timings.kernel_throughput,
}


def _save(draw: Callable[[Axes], None], stem: Path) -> None:
    with matplotlib.rc_context(SETTINGS):
        figure = Figure()
        draw(figure.subplots())
        stem.parent.mkdir(parents=True, exist_ok=True)
        # Without a date, a figure that has not changed gives the same file.
        figure.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})
        figure.savefig(stem.with_suffix(".png"), metadata={"Software": None})


def main(arguments: Sequence[str] | None = None) -> None:
    names = [*_COMPUTED, *_MEASURED]
    parser = argparse.ArgumentParser(prog="python -m experiments.figures", description=__doc__)
    add = partial(parser.add_argument, type=Path, metavar="FOLDER")
    add("--results", default=_ROOT / "experiments/results", help="has paper/ and benchmark.json")
    add("--output", default=_ROOT / "figures", help="default: figures")
    parser.add_argument("--only", nargs="+", choices=names, default=names, help="default: all")
    options = parser.parse_args(arguments)

    missing = []
    for name in options.only:
        draw = _COMPUTED.get(name) or partial(_MEASURED[name], folder=options.results)
        try:
            _save(draw, options.output / name)
        except FileNotFoundError as error:
            missing.append(f"error: {name} was not drawn: {error}\n")
        else:
            print(f"Wrote {options.output / name}.pdf and .png")
    if missing:
        parser.exit(1, "".join(missing))


if __name__ == "__main__":
    main()
