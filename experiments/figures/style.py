"""One look for every figure."""

from typing import Any

from cycler import cycler

# Okabe and Ito's palette. Lines differ in marker or dashes too, so they survive printing in grey.
BLUE, VERMILION, GREEN, PURPLE, ORANGE = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, "#000000", "#56B4E9")

SETTINGS: dict[Any, Any] = {
    "figure.figsize": (3.4, 2.6),
    "figure.constrained_layout.use": True,
    "savefig.dpi": 250,
    "font.size": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "axes.titlesize": 8,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.3,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}
