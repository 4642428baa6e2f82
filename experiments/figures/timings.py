"""Figures that are drawn from stored measurements."""

from collections import defaultdict
from itertools import cycle
from pathlib import Path
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxwowa as jw
from jaxwowa import plot

from ..benchmark import record
from ..paper.profiles import LP_MODELS
from ..paper.results import Results, is_solved, key_of, load
from .style import BLUE, COLOURS, GREEN, PURPLE, VERMILION

# Label, colour, marker and dashes.
_METHODS = {
    "primal": ("HiGHS, primal model", PURPLE, "^", ":"),
    "dual": ("HiGHS, dual model", VERMILION, "s", "-."),
    "reduced": ("reduced model (exact)", GREEN, "D", "--"),
    "smoothed": ("smoothed solver", BLUE, "o", "-"),
}


def _legend_below(ax: Axes) -> None:
    """Keep the legend clear of the data, wherever a new measurement puts them."""
    figure = cast(Figure, ax.figure)
    figure.set_figheight(3.1)
    figure.legend(loc="outside lower center", ncols=2)


def heatmap(ax: Axes, folder: Path) -> None:
    """The smoothed solver's time on the paper's grid of bound problems."""
    table = jw.load_sweep(folder / "paper" / "smoothed")
    on_grid = (table["n"] == table["m"]) & np.isin(table["m"], _grid_sizes(load(folder / "paper")))
    columns = {name: column[on_grid] for name, column in table.items()}
    columns["milliseconds"] = 1e3 * columns["seconds"]
    where = {"kind": "bound", "importance": "decay"}
    plot.heatmap(columns, "q", "m", "milliseconds", where=where, label="Mean time [ms]", ax=ax)
    ax.set(xlabel="Variables q", ylabel="Outcomes m", title="Smoothed solver, bound problem")


def _grid_sizes(results: Results) -> list[int]:
    """Return the m of the paper's own grid, which alone is run with equal importance too."""
    return sorted({key.m for key in results.cells if key.importance == "equal"})


def solve_time(ax: Axes, folder: Path) -> None:
    """Mean time against m for the WOWA criterion problem, at the q that has the largest m."""
    results = load(folder / "paper")
    q = max(results.cells, key=lambda key: (key.m, key.q)).q
    any_timeout = False
    for method, (label, colour, marker, dashes) in _METHODS.items():
        cells = {
            key.m: cell
            for key, cell in sorted(results.cells.items())
            if key[:3] == (method, "criterion", "decay") and key.q == q and key.n == key.m
        }
        if not cells:
            continue
        m = np.array(list(cells))
        seconds = np.array([cell.seconds for cell in cells.values()])
        cut = np.array([cell.timeouts > 0 for cell in cells.values()])
        ax.plot(m, seconds, dashes, color=colour, marker=marker, label=label)
        ax.plot(m[cut], seconds[cut], marker, color=colour, markerfacecolor="white", markersize=4.5)
        any_timeout |= bool(cut.any())
    if any_timeout:
        ax.plot([], [], "o", color="0.3", markerfacecolor="white", label="at least (time limit)")
    ax.set(xscale="log", yscale="log", xlabel="Outcomes m", ylabel="Solve time [s]")
    ax.set_title(f"WOWA criterion problem, n = m, q = {q}")
    _legend_below(ax)


def performance_profile(ax: Axes, folder: Path) -> None:
    """Dolan and Moré's profile over the paper's grid, on the instances that an LP model attempted.

    A time-out, or a cell beyond one, counts as unsolved.
    """
    results = load(folder / "paper")
    instances = {
        (*key_of(row)[1:], row["seed"]) for row in results.rows(*LP_MODELS) if row["n"] == row["m"]
    }
    if not instances:
        raise FileNotFoundError(f"{folder / 'paper'} has no results for the LP models")
    position = {instance: i for i, instance in enumerate(instances)}
    methods = [method for method in _METHODS if results.rows(method)]
    seconds = np.full((len(methods), len(instances)), np.inf)
    for times, method in zip(seconds, methods, strict=True):
        for row in filter(is_solved, results.rows(method)):
            if (instance := (*key_of(row)[1:], row["seed"])) in position:
                times[position[instance]] = row["seconds"]
    fastest = seconds.min(axis=0)
    ratios = seconds / np.where(np.isfinite(fastest), fastest, 1.0)
    end = 1.5 * ratios[np.isfinite(ratios)].max()
    for ratio, method in zip(ratios, methods, strict=True):
        label, colour, _, dashes = _METHODS[method]
        steps = np.concatenate([[1.0], np.sort(ratio[np.isfinite(ratio)]), [end]])
        shares = [np.mean(ratio <= step) for step in steps]
        ax.step(steps, shares, dashes, where="post", color=colour, label=label)
    ax.set(
        xscale="log", xlim=(1, end), ylim=(0, 1.02), xlabel="Time relative to the fastest method"
    )
    ax.set_ylabel(f"Share solved, of {len(instances):,}")
    _legend_below(ax)


def kernel_throughput(ax: Axes, folder: Path) -> None:
    """Outcomes per second of ``wowa`` against the length of a row, beside its peers."""
    rows = record.load(folder / "benchmark.json")["rows"]
    rates: dict[str, dict[int, float]] = defaultdict(dict)
    cases = [row for row in rows if row["group"] == "kernels" and row["case"].startswith("wowa")]
    # One short vector measures the overhead of a call, not throughput.
    cases = [row for row in cases if row["elements"] > row["m"] or row["m"] > 1000]
    for name, seconds in [("ours", "seconds"), ("peer", "peer_seconds")]:
        for row in cases:
            if row[seconds]:
                label = f"jaxwowa, {row[name]}" if name == "ours" else row[name]
                # Our kernel is timed beside each peer; the first is NumPy, as in the targets.
                rates[label].setdefault(row["m"], row["elements"] / row[seconds] / 1e6)
    if not rates:
        raise FileNotFoundError(f"{folder / 'benchmark.json'} has no timings of wowa")
    for (label, rate), colour, marker in zip(rates.items(), cycle(COLOURS), cycle("oDs^vP")):
        m = sorted(rate)
        dashes = "-" if label.startswith("jaxwowa") else "--"
        ax.plot(m, [rate[size] for size in m], dashes, color=colour, marker=marker, label=label)
    ax.set(xscale="log", yscale="log", xlabel="Outcomes in a row, m")
    ax.set_ylabel("Million outcomes per second")
    _legend_below(ax)
