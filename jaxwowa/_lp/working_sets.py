"""Row and column generation: which pairs and decisions the master LP holds.

- ``Scenarios`` is for a term with few breakpoints, such as CVaR. Only the scenarios near a
  threshold t_k get a pair. Those above it are merged into one plane, and those below are left out.
- ``Ties`` is for a term with many. The outcomes are ranked once. Each threshold has a *window* of
  ranks around its own, whose z_ik of (35) are free, and every other z_ik keeps its value.
- ``Columns`` holds decisions at a variable bound until it would pay to move them.

The first two are relaxations, which are exact while no outcome outside the working set crosses a
threshold. Their memory is linear in m and n.
"""

import numpy as np

from .._audit.primal import evaluate
from .._model.arrays import Array
from .lifting import Pairs
from .master import Master, Vertex
from .ranking import leading

_ABOVE, _FREE, _BELOW = 1, 0, -1

_BISECTIONS = 10
_CROWDED = 0.002  # the most that a tie may span, as a share of the mean distance between outcomes

_ROUNDING = 1e-12  # of a reduced cost, in presolved units


class Scenarios:
    def __init__(self, master: Master, j: int, y: Array, width: int) -> None:
        """Start with about ``width`` scenarios for each threshold: those ranked next to it in y."""
        self._j, self._term = j, master.model.terms[j]
        self._levels, self._weights = (part[:-1] for part in self._term.breakpoints)
        p = self._term.p
        absent = np.flatnonzero(p == 0)  # marked as free, so that they never count as crossing
        order, ranks = leading(y, p, self._levels, width)
        self._places = np.full((ranks.size, y.size), _BELOW, np.int8)
        self._free: list[Array] = []
        self._sides: list[Array] = []
        for places, rank in zip(self._places, ranks, strict=True):
            first = max(min(rank - width // 2, order.size - width), 0)
            free = order[first : first + width + 1]
            places[order[:first]], places[free], places[absent] = _ABOVE, _FREE, _FREE
            self._free.append(free)
            side = np.sign(rank - first - np.arange(free.size))
            # A basis that is carried over already has the pair that fixes the threshold.
            self._sides.append(side if master.basis is None else np.where(side > 0, 1, -1))
        master.set_pairs(j, self._pairs())

    def refine(self, master: Master, vertex: Vertex, goal: float) -> bool:
        """Free the scenarios that have crossed a threshold, the furthest first."""
        y, thresholds = vertex.outcomes[self._j], vertex.thresholds(self._j)
        crossed, error = [], 0.0
        for places, t, weight, level in zip(
            self._places, thresholds, self._weights, self._levels, strict=True
        ):
            index = np.flatnonzero(places == 1 - 2 * (y > t).view(np.int8))  # the opposite place
            depth = np.abs(y[index] - t)
            error += weight * (np.minimum(self._term.p[index], level) @ depth)
            crossed.append((index, depth))
        if error <= goal * vertex.sizes[master.model.owners[self._j]]:
            return False
        # A poor vertex is far off, and most of what crosses there would not at the optimum.
        for k, (index, depth) in enumerate(crossed):
            most = max(self._free[k].size // 2, 10)
            if index.size > most:
                index = index[np.argpartition(depth, -most)[-most:]]
            self._free[k] = np.concatenate([self._free[k], index])
            self._sides[k] = np.concatenate([self._sides[k], self._places[k, index]])
            self._places[k, index] = _FREE
        master.set_pairs(self._j, self._pairs())
        return True

    def _pairs(self) -> Pairs:
        p, count = self._term.p, self._levels.size
        fixed, mass, caps = self._term.breakpoints[1][-1] * p, np.empty(count), [np.zeros(0)]
        for k, (weight, level) in enumerate(zip(self._weights, self._levels, strict=True)):
            above = np.flatnonzero(self._places[k] == _ABOVE)
            merged = weight * p[above]
            fixed[above] += merged
            caps.append(weight * np.minimum(p[self._free[k]], level))
            mass[k] = min(max(weight * level - merged.sum(), 0.0), caps[-1].sum())
        nobody = np.zeros(0, int)
        i, side = (np.concatenate([nobody, *parts]) for parts in (self._free, self._sides))
        k_of = np.arange(count).repeat([free.size for free in self._free])
        return Pairs(fixed, mass, np.arange(count), i, k_of, np.concatenate(caps), side)


class Ties:
    def __init__(
        self, master: Master, j: int, y: Array, spare: int, most: int, tie: float | None
    ) -> None:
        """Start with the pairs within ``tie`` in y and ``spare`` more, and never pass ``most``."""
        self._j, self._term, self._most = j, master.model.terms[j], most
        term = self._term
        self._levels, self._weights = (part[:-1] for part in term.breakpoints)
        present = np.flatnonzero(term.p > 0)
        self._order = present[np.argsort(-y[present])]
        self._rising, self._p = -y[self._order], term.p[self._order]
        self._before = np.cumsum(np.append(0.0, self._p[:-1]), dtype=np.longdouble).astype(float)
        self._rank = rank = np.searchsorted(self._before, self._levels) - 1  # of each threshold

        size = present.size
        part = self._weights * (self._levels - self._before[rank])
        at_rank = np.bincount(rank, self._weights, size + 1)
        later = np.cumsum(at_rank[:0:-1], dtype=np.longdouble)[::-1].astype(float)
        self._omega = term.breakpoints[1][-1] * term.p  # of (7): the subgradient at y
        self._omega[self._order] += self._p * later + np.bincount(rank, part, size)

        self._first, self._stop = rank.copy(), rank + 1
        self._spread = float(self._rising[-1] - self._rising[0])
        everything = np.arange(rank.size), np.zeros_like(rank), np.full_like(rank, size)
        tied = 0
        if tie is not None:
            radius = min(tie, _CROWDED * self._spread / size)
            tied = int(_count(*self._within(radius, *everything)).sum())
        self._widen(*everything, min(spare + tied, most))
        self._spare, self.pairs = spare, self._pairs()
        master.set_pairs(j, self.pairs)

    def refine(self, master: Master, vertex: Vertex, goal: float) -> bool:
        """Widen the windows that an outcome has crossed, to twice as many pairs at most."""
        size, owner = self.pairs.cap.size, master.model.owners[self._j]
        if size >= 0.9 * self._most:
            return False
        y, thresholds = vertex.outcomes[self._j], vertex.thresholds(self._j)
        if evaluate(self._term, y) - self.pairs.value(y, thresholds) <= goal * vertex.sizes[owner]:
            return False
        rising = -y[self._order]
        t = rising[self._rank]
        t[self.pairs.breakpoint] = -thresholds
        first = np.maximum.accumulate(rising).searchsorted(t + 1e-13, side="right")
        stop = np.minimum.accumulate(rising[::-1])[::-1].searchsorted(t - 1e-13)
        k = np.flatnonzero((first < self._first) | (stop > self._stop))
        self._widen(k, first[k], stop[k], min(size + self._spare, self._most - size))
        if _count(self._first, self._stop).sum() == size:
            return False
        self.pairs = self._pairs()
        master.set_pairs(self._j, self.pairs)
        return True

    def _within(self, radius: float, k: Array, first: Array, stop: Array) -> tuple[Array, Array]:
        """Windows k, widened towards these ends as far as the radius allows."""
        centres = self._rising[self._rank[k]]
        first = np.maximum(first, self._rising.searchsorted(centres - radius))
        stop = np.minimum(stop, self._rising.searchsorted(centres + radius, side="right"))
        return np.minimum(first, self._first[k]), np.maximum(stop, self._stop[k])

    def _widen(self, k: Array, first: Array, stop: Array, budget: int) -> None:
        """Add about ``budget`` pairs from these windows, the closest first."""
        low, high = -40.0, 0.0  # the radius, as a power of two times the spread
        wide, slack = self._within(self._spread, k, first, stop), budget // 10
        more = _count(*wide) - _count(self._first[k], self._stop[k])
        for _ in range(_BISECTIONS):
            if more.sum() <= budget + slack:
                break
            middle = (low + high) / 2
            trial = self._within(self._spread * 2**middle, k, *wide)
            added = _count(*trial) - _count(self._first[k], self._stop[k])
            if added.sum() <= budget:
                low, budget, more = middle, budget - added.sum(), more - added
                self._first[k], self._stop[k] = trial
            else:
                high, wide, more = middle, trial, added
            gain = more > 0  # the other windows are as wide as they will get
            k, wide, more = k[gain], (wide[0][gain], wide[1][gain]), more[gain]
        # Ties can exceed the budget at any radius: then the narrowest windows get it.
        narrowest = np.argsort(more, kind="stable")
        taken = narrowest[np.cumsum(more[narrowest]) <= budget + slack]
        self._first[k[taken]], self._stop[k[taken]] = wide[0][taken], wide[1][taken]

    def _pairs(self) -> Pairs:
        widths = _count(self._first, self._stop)
        kept = np.flatnonzero(widths)
        first, widths = self._first[kept], widths[kept]
        k = np.repeat(np.arange(kept.size), widths)
        rank = np.arange(k.size) + (first - (np.cumsum(widths) - widths))[k]
        i, weights, levels = self._order[rank], self._weights[kept][k], self._levels[kept][k]
        cap = weights * np.minimum(self._p[rank], levels)
        z = np.clip(weights * (levels - self._before[rank]), 0, cap)
        fixed = self._omega - np.bincount(i, z, self._omega.size)
        side = np.sign(self._rank[kept][k] - rank)
        return Pairs(fixed, np.bincount(k, z, kept.size), kept, i, k, cap, side)


def _count(first: Array, stop: Array) -> Array:
    """The pairs in each window. An outcome alone in its window has no choice, and needs none."""
    return np.where(stop - first > 1, stop - first, 0)


class Columns:
    def __init__(self, master: Master, x: Array, free: Array) -> None:
        """Hold the decisions outside the mask, which must be at a variable bound in x."""
        master.set_free(free, x)

    def refine(self, master: Master, vertex: Vertex, goal: float) -> bool:
        """Free the decisions whose reduced cost has the wrong sign, the steepest first."""
        if master.free.all():
            return False
        costs, x = vertex.reduced_costs, vertex.x
        can_move = np.where(costs < 0, x < master.upper, x > master.lower)
        gains = np.where(can_move & ~master.free, np.abs(costs), 0.0)
        index = np.flatnonzero(gains > _ROUNDING)
        if not index.size:
            return False
        most = max(int(np.count_nonzero(master.free)) // 2, 10)
        if index.size > most:
            index = index[np.argpartition(gains[index], -most)[-most:]]
        free = master.free.copy()
        free[index] = True
        master.set_free(free, x)
        return True
