"""The figure that ``jaxwowa solve --plot`` saves."""

from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

import numpy as np

import jaxwowa as jw

from .output import Writer

_FORMATS = ("png", "pdf", "svg")


def check(name: str) -> None:
    """Refuse, before the solve, a figure that could not be saved after it."""
    if _format(name) not in _FORMATS:
        raise ValueError(f"--plot {name}: the name must end in .{', .'.join(_FORMATS)}")
    if find_spec("matplotlib") is None:
        raise ValueError("--plot needs Matplotlib; install it, or the extra jaxwowa[plot]")


def writer(name: str, solution: "jw.Solution", p: np.ndarray | None, tail: Any) -> Writer:
    """Return a writer of the outcomes' Lorenz curve, beside the convergence if there is one."""

    def write(file: IO[bytes]) -> None:
        from matplotlib.figure import Figure  # optional, and slow to import

        panels = 2 if solution.history.gap.size > 1 else 1
        figure = Figure(figsize=(4.5 * panels, 3.4), layout="constrained")
        axes = figure.subplots(1, panels, squeeze=False)[0]
        jw.plot.lorenz(solution.y, p, tail=tail, ax=axes[0])
        if panels == 2:
            jw.plot.convergence(solution, ax=axes[1])
        figure.savefig(file, format=_format(name), dpi=200)

    return write


def _format(name: str) -> str:
    return Path(name).suffix.lower().removeprefix(".")
