"""Take a WOWA with any weights apart, and bound it from either side by convex ones.

Its generation function g is a falling function plus *windows*: a constant height from the level
where g rises to the level where it falls back. A window is the sum of the largest outcomes that
are left once those above its start have been dropped. Dropping any others can only raise it.
"""

from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from .._audit.primal import weights
from .._model.arrays import Array
from .._model.model import Function, Term
from .._model.precision import EPS, ROUNDING

_FEW_RISES = 8  # each becomes a term of the majorant


class Window(NamedTuple):
    start: float
    end: float
    height: float


class Layers(NamedTuple):
    """The term is ``convex`` plus the windows."""

    convex: Term
    rises: list[list[Window]]  # the windows, grouped by their start, in order
    ranks: int  # if the outcomes are equally likely, their number: levels are then whole ranks
    least_mean: float  # of g, from 0 up to any level


def layers(term: Term) -> Layers:
    knots, slopes, ranks = _steps(term)
    falling = np.minimum.accumulate(slopes)
    above = np.append(slopes - falling, 0.0)
    windows, rising = [], []  # the open ones, as (start, the height below them)
    for level, before, after in zip(knots[1:], above[:-1], above[1:], strict=True):
        if after > before:
            rising.append((level, before))
        while after < before:
            start, foot = rising[-1]
            windows.append(Window(start, level, before - max(foot, after)))
            before = max(foot, after)
            if foot >= after:
                rising.pop()
    rises = [list(group) for _, group in groupby(sorted(windows), lambda window: window.start)]
    least_mean = float((np.cumsum(slopes * np.diff(knots)) / knots[1:]).min())
    return Layers(_with_slopes(term, knots, falling), rises, ranks, least_mean)


def _steps(term: Term) -> tuple[Array, Array, int]:
    """The knots at which g changes by more than rounding, and its slopes between them."""
    knots, slopes, noise, p = term.knots, term.slopes, term.noise, term.p[term.p > 0]
    ranks = p.size if p.min() == p.max() else 0
    if ranks:
        slopes = ranks * weights(term, -np.arange(term.p.size, dtype=float))[term.p > 0]
        knots = np.arange(ranks + 1) / ranks
        noise = 8 * EPS * term.mass * ranks + ROUNDING * np.abs(slopes)
    starts = np.flatnonzero(np.append(True, np.abs(np.diff(slopes)) > noise[1:] + noise[:-1]))
    widths = np.diff(knots)
    means = np.add.reduceat(slopes * widths, starts) / np.add.reduceat(widths, starts)
    return np.append(knots[starts], 1.0), means, ranks


def _with_slopes(term: Term, knots: Array, slopes: Array) -> Term:
    return replace(term, knots=knots, slopes=slopes, noise=8 * EPS * np.abs(slopes))


def hull(term: Term) -> Term:
    """The least convex WOWA that is nowhere below the term, as CVaR is for value at risk."""
    if term.convex:
        return term
    knots, slopes, _ = _steps(term)
    kept, means = [0.0], list[float]()
    for end, slope in zip(knots[1:].tolist(), slopes.tolist(), strict=True):
        mean = slope
        while means and means[-1] <= mean:  # pool it with the piece before
            middle = kept.pop()
            mean += (means.pop() - mean) * (middle - kept[-1]) / (end - kept[-1])
        kept.append(end)
        means.append(mean)
    return _with_slopes(term, np.array(kept), np.array(means))


def concave_floor(term: Term, parts: Layers) -> Term:
    """A concave term that is nowhere above the windows: each is spread out to the last level."""
    knots = np.array([0.0, *(rise[0].start for rise in parts.rises), 1.0])
    steps = [sum(h * (end - start) / (1 - start) for start, end, h in rise) for rise in parts.rises]
    return _with_slopes(term, knots, np.cumsum([0.0, *steps]))


def majorant(function: Function, x: Array) -> Function:
    """A convex function that is nowhere below this one, and equals it at x."""
    linear, constant, terms = function.linear, function.constant, []
    for term in function.terms:
        if term.convex:
            terms.append(term)
            continue
        y, parts = term.operator.apply(x) + term.offset, layers(term)
        if len(parts.rises) <= _FEW_RISES:
            terms += [parts.convex] * bool(parts.convex.mass or not parts.rises)
            terms += [_after_dropping(term, rise, y) for rise in parts.rises]
            continue
        # The rises of g alone are a concave term, which lies below its tangent.
        knots, slopes, _ = _steps(term)
        rising = np.append(0.0, np.cumsum(np.maximum(np.diff(slopes), 0)))
        v = weights(_with_slopes(term, knots, rising), y)
        linear, constant = linear + term.operator.adjoint(v), constant + float(v @ term.offset)
        terms.append(_with_slopes(term, knots, np.minimum.accumulate(slopes - rising)))
    return Function(linear, constant, tuple(terms))


def left_after(p: Array, y: Array, level: float) -> Array:
    """What is left of each outcome's p once that much has been dropped from the largest."""
    order, left = np.argsort(-y, kind="stable"), np.empty(p.size)
    beyond = np.cumsum(p[order], dtype=np.longdouble).astype(float) - level
    left[order] = np.where(beyond > p[order] - 4 * EPS, p[order], beyond) * (beyond > 4 * EPS)
    return left


def _after_dropping(term: Term, rise: list[Window], y: Array) -> Term:
    """The windows of one rise, on the outcomes that they do not drop at y."""
    start, (_, ends, heights) = rise[0].start, np.transpose(rise)
    left = left_after(term.p, y, start)
    knots = np.append(0.0, (ends - start) / (1 - start))
    slopes = (1 - start) * np.cumsum(heights[::-1])[::-1]
    if ends[-1] < 1:
        knots, slopes = np.append(knots, 1.0), np.append(slopes, 0.0)
    return replace(_with_slopes(term, knots, slopes), p=left / left.sum())
