"""The binaries that make a discrete model convex: indicators for a Count, and a quantile's model.

A window of weights from level a to b is the least ``(b - a) t + sum p_i max(y_i - t, 0)`` over a
threshold t and over the outcomes that are not dropped. A big-M lets a dropped outcome out of it.
"""

from functools import partial

import numpy as np

from .._model.arrays import Array
from .._model.model import Cardinality, Term
from .._model.regions import Entries
from .builder import Entry, ModelBuilder
from .nonconvex import Window, layers, left_after
from .tightening import greatest_leads

_LONGEST_LINK = 1e4  # a larger big-M is left out of the rows, and branching does its work

_WORTH = 1e-3  # of the term's mass: a floor that adds less is left out
_MARGIN = 1e-9  # of a level, so that rounding cannot move a bound of t inwards


class Indicators:
    """A decision with a floor has an indicator for each sign that it can take; any other has one.

    ``linked`` says whether the rows alone enforce them all. A size up to ``zero`` is noise.
    """

    def __init__(self, builder: ModelBuilder, count: Cardinality, zero: float) -> None:
        self._count, self._size, self._zero = count, count.floor.size, zero
        region = builder.base.region
        floor = np.where(region.integer, np.ceil(count.floor), count.floor)
        lower, upper = np.where(region.integer, (region.lower, region.upper), region.box)
        low = np.append(np.where(floor > 0, np.maximum(floor, lower), lower), lower)
        high = np.append(upper, np.where(floor > 0, np.minimum(-floor, upper), -np.inf))
        kept = (low <= high) & (high > -np.inf) & ((low != 0) | (high != 0))
        self._low, self._high = low[kept], high[kept]
        self._owner = owner = np.flatnonzero(kept) % self._size
        self._sign = np.append(np.sign(floor), -np.ones(self._size))[kept]
        self.columns = u = builder.add_binaries(owner.size, self._on)

        self.linked, decisions = True, np.arange(self._size)
        for sign, side in ((1.0, self._high), (-1.0, self._low)):
            # sign * x <= sign * (the side of the interval that is on)
            near = np.bincount(owner, np.abs(side) > _LONGEST_LINK, self._size) == 0
            self.linked &= bool(near.all())
            stated = region.upper if sign > 0 else region.lower
            near &= (np.bincount(owner, side != 0, self._size) > 0) | (stated != 0)
            row, own = np.cumsum(near) - 1, near[owner]
            entries = Entries(
                np.append(row[near], row[owner[own]]),
                np.append(decisions[near], u[own]),
                sign * np.append(np.ones(near.sum()), -side[own]),
            )
            builder.add_entries(entries, np.zeros(near.sum()))
        both = np.bincount(owner, minlength=self._size)[owner] == 2
        first, second = np.split(u[both], 2)
        builder.add_rows(first.size, [(first, 1.0), (second, 1.0)], 1.0)
        builder.add_sum(u, 1.0, count.most)
        if count.least:
            builder.add_sum(u, -1.0, -count.least)

    def _on(self, x: Array, zero: float = 0.0) -> Array:
        own = x[self._owner]
        return np.where(self._sign == 0, np.abs(own), self._sign * own) > zero

    def narrowed(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """A box, with what its indicators imply. It is empty if some lower side is the higher."""
        u, owner, q = self.columns, self._owner, self._size
        lower, upper, on = lower.copy(), upper.copy(), lower[u] > 0
        held = np.bincount(owner, on, q) > 0
        upper[u[~on & (held[owner] | (on.sum() >= self._count.most))]] = 0
        low, high = np.where(held, np.inf, 0.0), np.where(held, -np.inf, 0.0)
        possible = upper[u] > 0
        np.minimum.at(low, owner[possible], self._low[possible])
        np.maximum.at(high, owner[possible], self._high[possible])
        lower[:q], upper[:q] = np.maximum(lower[:q], low), np.minimum(upper[:q], high)
        return lower, upper

    def conflict(self, z: Array, lower: Array, upper: Array) -> int | None:
        """The indicator to decide next, or None if the decisions in z meet the Count."""
        u, size = self.columns, np.abs(z[self._owner])
        on, loose = self._on(z, self._zero), lower[u] < upper[u]
        if (on | (lower[u] > 0)).sum() > self._count.most:
            candidates = on & loose
        else:
            candidates = on & loose & (size < self._count.floor[self._owner] - self._zero)
            if not candidates.any() and on.sum() < self._count.least:
                candidates, size = ~on & loose, z[u]
        return int(u[np.where(candidates, size, -np.inf).argmax()]) if candidates.any() else None

    def rounded(self, z: Array) -> Array:
        """z with only as many of its largest decisions as the Count allows."""
        z = z.copy()
        z[np.argsort(-np.abs(z[: self._size]))[self._count.most :]] = 0
        return z

    def snapped(self, z: Array, *, by_indicators: bool = False) -> Array:
        """The decisions in z, with exact zeros: where they are tiny, or their indicators off."""
        on = self._on(z, self._zero)
        if by_indicators:
            on &= z[self.columns] > 0.5
        return z[: self._size] * (np.bincount(self._owner, on, self._size) > 0)


class QuantileModel:
    """Adds one term to one function. Its counted outcomes lie within ``limits``."""

    def __init__(
        self, builder: ModelBuilder, function: int, term: Term, limits: tuple[Array, Array]
    ) -> None:
        self._builder, self._function, self._term = builder, function, term
        self._present = np.flatnonzero(term.p)
        self._p, (self._low, self._high) = term.p[self._present], limits
        self._leads = greatest_leads(term, builder.base.region)
        rows = term.operator.rows(self._present)
        self._y = builder.add_outcomes(rows, term.offset[self._present])

    def add(self) -> None:
        earlier, m, parts = None, self._p.size, layers(self._term)
        if parts.least_mean - parts.convex.slopes[-1] > _WORTH * self._term.mass:
            self._bound_by_mean(parts.least_mean)
        self._builder.add_term(self._function, parts.convex)
        for rise in parts.rises:
            dropped = self._whole_ranks(rise) if parts.ranks else self._any_level(rise)
            if earlier is not None:
                self._builder.add_rows(m, [(earlier, 1.0), (dropped, -1.0)])
            earlier = dropped

    def _bound_by_mean(self, slope: float) -> None:
        """Big-Ms let the relaxation sink far below the term, but as ``w*(a) >= slope * a`` the term
        is at least ``slope * mean + (total - slope) * min``. A column takes the larger."""
        builder, larger = self._builder, self._builder.add_columns(1, -np.inf)
        builder.add_cost(self._function, larger, 1.0)
        self._function = builder.add_constraint()
        builder.add_cost(self._function, larger, -1.0)
        side = (slope - self._term.total) * self._low.min()
        builder.add_sum(np.append(self._y, larger), np.append(slope * self._p, -1.0), side)

    def _whole_ranks(self, rise: list[Window]) -> Array:
        builder, m, start = self._builder, self._p.size, rise[0].start
        dropped = builder.add_binaries(m, partial(self._dropped, start, False))
        builder.add_sum(dropped, 1.0, round(start * m))
        for window in rise:
            self._price(window, dropped, single=round((window.end - start) * m) == 1)
        return dropped

    def _any_level(self, rise: list[Window]) -> Array:
        """One outcome may straddle the start. It is dropped too, and what is left of its p is
        charged at s, a threshold that only the wholly dropped outcomes exceed."""
        builder, p, start = self._builder, self._p, rise[0].start
        m, top = p.size, self._high.max()
        wholly = builder.add_binaries(m, partial(self._dropped, start, False))
        partly = builder.add_binaries(m, partial(self._dropped, start, True))
        builder.add_sum(wholly, m * p, m * start)
        builder.add_sum(partly, -m * p, -m * start)
        builder.add_rows(m, [(wholly, 1.0), (partly, -1.0)])
        builder.add_sum(np.append(partly, wholly), np.repeat([1.0, -1.0], m), 1.0)
        least = self._quantile(self._low, start + _MARGIN)
        s = builder.add_columns(1, least, top)
        big = self._big(start + _MARGIN)
        builder.add_rows(m, [(self._y, 1.0), (s, -1.0), (wholly, -big)])
        for window in rise:
            t = self._price(window, partly, single=False)
            builder.add_rows(1, [(t, 1.0), (s, -1.0)])
            # v_i = partly_i (s - t), and rest = (p @ partly - start) (s - t) / width.
            v, rest = builder.add_columns(m), builder.add_columns(1)
            reach, width = top - builder.lower[t[0]], window.end - start
            builder.add_rows(m, [(s, 1.0), (t, -1.0), (v, -1.0), (partly, reach)], reach)
            values = np.append(p, [-start, start, -width]) / width
            builder.add_sum(np.concatenate([v, s, t, rest]), values, 0.0)
            builder.add_cost(self._function, rest, window.height * width)
        return partly

    def _price(self, window: Window, dropped: Array, *, single: bool) -> Array:
        """Returns the column of t. In a window of a ``single`` rank, no outcome need exceed it."""
        builder, m, (start, end, height) = self._builder, self._p.size, window
        level = end - _MARGIN if single else end + _MARGIN
        least = self._quantile(self._low, level)
        most = self._quantile(self._high, end - _MARGIN) if level < 1 else least
        t = builder.add_columns(1, least, most)
        builder.add_cost(self._function, t, height * (end - start))
        entries: list[Entry] = [(self._y, 1.0), (t, -1.0), (dropped, -self._big(level))]
        if not single:
            excess = builder.add_columns(m)
            builder.add_cost(self._function, excess, height * self._p)
            entries.append((excess, -1.0))
        builder.add_rows(m, entries)
        return t

    def _big(self, level: float) -> Array:
        """The most by which each outcome can exceed the quantile at this level.

        Of any outcomes whose p reaches the level, one is at most that quantile.
        """
        big = self._high - self._quantile(self._low, level)
        if self._leads is not None and level < 1:
            big = np.minimum(big, [-self._quantile(-leads, level) for leads in self._leads])
        return np.maximum(big, 0)

    def _quantile(self, y: Array, level: float) -> float:
        order = np.argsort(-y)
        return float(y[order[min(int(self._p[order].cumsum().searchsorted(level)), y.size - 1)]])

    def _dropped(self, start: float, partly: bool, x: Array) -> Array:
        y = (self._term.operator.apply(x) + self._term.offset)[self._present]
        left = left_after(self._p, y, start)
        return left < self._p if partly else left == 0
