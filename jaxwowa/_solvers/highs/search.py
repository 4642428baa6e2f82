"""A line search that keeps the reduced model's centre near the optimum from any start."""

from typing import NamedTuple

import numpy as np

from ..._model.arrays import Array
from ..._model.canonical import Canonical
from .relaxation import Cut, tangents

_SHORTEST = 2.0**-32
_BISECTIONS = 7
_FURTHER = 0.1


class _Probe(NamedTuple):
    step: float
    merit: float
    slope: float
    cuts: list[Cut]


def line_search(
    form: Canonical, prices: Array, start: Array, end: Array
) -> tuple[Array, list[Cut]]:
    """The best point between start and end, and the tangents beyond it.

    Each bound's violation is charged at its price. Those tangents rule ``end`` out like the ones
    at ``end`` itself, but describe the terms where it matters.
    """
    y, dy = form.C @ start + form.offset, form.C @ (end - start)
    rate, first = form.cost @ (end - start), len(form.terms) - len(form.bounds)

    def probe(step: float) -> _Probe:
        here = y + step * dy
        cuts, merit, slope = tangents(form, here), step * rate, rate
        for term, price, (j, v) in zip(form.terms, prices, cuts, strict=True):
            excess = term.sign * (v @ here) - term.limit
            if j < first or excess > 0:
                merit, slope = merit + price * excess, slope + price * term.sign * (v @ dy)
        return _Probe(step, merit, slope, cuts)

    low, high = probe(0.0), probe(1.0)
    if high.slope <= 0:
        return end, high.cuts
    for _ in range(_BISECTIONS):  # of the logarithm: near the optimum the step is tiny
        middle = probe(np.sqrt(max(low.step, _SHORTEST) * high.step))
        low, high = (middle, high) if middle.slope < 0 else (low, middle)
    best = min(low, high, key=lambda point: point.merit)
    if low.slope < 0:  # a kink is where the two tangents meet
        rise = high.merit - low.merit - high.slope * (high.step - low.step)
        step = np.clip(low.step + rise / (low.slope - high.slope), low.step, high.step)
        best = min(best, probe(step), key=lambda point: point.merit)
    # Tangents very near the centre alone would let it jam at a kink.
    further = probe(best.step + _FURTHER * (1 - best.step))
    return start + best.step * (end - start), high.cuts + further.cuts
