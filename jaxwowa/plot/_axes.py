"""The Axes that a plot gets when the caller brings none."""

from matplotlib.axes import Axes

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]


def axes_or_new(ax: Axes | None) -> Axes:
    """Return ``ax``, or the Axes of a new pyplot figure."""
    if ax is not None:
        return ax
    # Imported late: a caller with Axes of their own may not want pyplot to pick a back end.
    from matplotlib import pyplot

    _, ax = pyplot.subplots(layout="constrained")
    ax.set_prop_cycle(color=_COLOURS)
    return ax
