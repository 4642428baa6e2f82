"""The pairs (outcome i, breakpoint k) of the paper's models: all of them, or those in doubt."""

from dataclasses import dataclass

import numpy as np

from ..._model.arrays import Array
from ..._model.canonical import Term

_BISECTIONS = 16
_TIE = 3e-6  # how far apart a good start may leave outcomes that are equal at the optimum
_CROWDED = 0.002  # the most that this may be, as a share of the mean distance between outcomes
_MOST_TIED = 40_000


@dataclass(frozen=True)
class Pairs:
    """The function ``fixed @ y + min_t (mass @ t + sum cap_ik max(y_i - t_k, 0))`` of (30).

    By (35) it is the largest ``v @ y`` with ``v_i = fixed_i + sum_k z_ik``, where
    ``0 <= z_ik <= cap_ik`` and ``sum_i z_ik = mass_k``.
    """

    fixed: Array  # (m,)
    mass: Array  # (thresholds,)
    outcome: Array  # (pairs,): i
    threshold: Array  # (pairs,): k
    cap: Array  # (pairs,)
    side: Array | None = None  # the sign of y_i - t_k at a known point, 0 once for each k

    def dual_point(self, z: Array) -> Array:
        """The v of a solver's z, moved by its tolerances so as to meet the constraints exactly."""
        k, count = self.threshold, self.mass.size
        z = np.clip(z, 0, self.cap)
        missing = self.mass - np.bincount(k, z, count)
        room = np.where(missing[k] > 0, self.cap - z, z)
        total = np.bincount(k, room, count)
        share = np.divide(missing, total, out=np.zeros(count), where=total > 0)
        return self.fixed + np.bincount(self.outcome, z + room * share[k], self.fixed.size)


def all_pairs(term: Term) -> Pairs:
    """The term itself."""
    levels, weights = term.breakpoints
    present, count = np.flatnonzero(term.p > 0), levels.size - 1
    i, k = np.tile(present, count), np.repeat(np.arange(count), present.size)
    # No z_ik can exceed its threshold's mass; saying so keeps the caps of a steep w* near 1.
    cap = weights[k] * np.minimum(term.p[i], levels[k])
    return Pairs(weights[-1] * term.p, (weights * levels)[:-1], i, k, cap)


class Ranking:
    """The outcomes ``y`` (already multiplied by the term's sign), from largest to smallest."""

    def __init__(self, term: Term, y: Array) -> None:
        self._levels, self._weights = (a[:-1] for a in term.breakpoints)
        present = np.flatnonzero(term.p > 0)
        self._order = present[np.argsort(-y[present])]
        self._rising, self._p = -y[self._order], term.p[self._order]
        self._before = np.cumsum(np.append(0.0, self._p[:-1]), dtype=np.longdouble).astype(float)
        self._rank = np.searchsorted(self._before, self._levels) - 1  # of each threshold t_k

        size = present.size
        part = self._weights * (self._levels - self._before[self._rank])
        at_rank = np.bincount(self._rank, self._weights, size + 1)
        later = np.cumsum(at_rank[:0:-1], dtype=np.longdouble)[::-1].astype(float)
        self.omega = term.breakpoints[1][-1] * term.p  # of (7): the subgradient at y
        self.omega[self._order] += self._p * later + np.bincount(self._rank, part, size)

    def near_pairs(self, spare: int, doubt: float) -> Pairs:
        """A lower bound on the term that is exact near y.

        Every z_ik keeps its value at y, except where y_i is tied with the threshold t_k (within
        ``doubt`` times the usual distance), and in the ``spare`` next closest pairs.
        """
        spread = self._rising[-1] - self._rising[0]
        tied = self._windows(doubt * min(_TIE, _CROWDED * spread / self._order.size))[1].sum()
        # Part of a huge tie would cost much and settle little: cuts deal with those.
        budget = spare + (tied if tied <= _MOST_TIED else 0) if spare else 0
        first, widths = self._windows(self._radius(budget))
        # Ties can exceed the budget at any radius: then the narrowest windows get it.
        narrowest = np.argsort(widths, kind="stable")
        widths[narrowest[np.cumsum(widths[narrowest]) > budget]] = 0
        kept = np.flatnonzero(widths)
        first, widths = first[kept], widths[kept]
        k = np.repeat(np.arange(kept.size), widths)
        rank = np.arange(k.size) + (first - (np.cumsum(widths) - widths))[k]
        i, weights, levels = self._order[rank], self._weights[kept][k], self._levels[kept][k]
        cap = weights * np.minimum(self._p[rank], levels)
        z = np.clip(weights * (levels - self._before[rank]), 0, cap)
        fixed = self.omega - np.bincount(i, z, self.omega.size)
        side = np.sign(self._rank[kept][k] - rank)
        return Pairs(fixed, np.bincount(k, z, kept.size), i, k, cap, side)

    def _windows(self, radius: float) -> tuple[Array, Array]:
        """The first rank near each threshold, and how many are near. One alone has no choice."""
        centres = self._rising[self._rank]
        first = np.searchsorted(self._rising, centres - radius)
        widths = np.searchsorted(self._rising, centres + radius, side="right") - first
        return first, np.where(widths > 1, widths, 0)

    def _radius(self, budget: int) -> float:
        if self._order.size * self._rank.size <= budget:
            return np.inf
        spread = self._rising[-1] - self._rising[0]
        low, high = -60.0, 0.0  # powers of two
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            fits = self._windows(spread * 2**middle)[1].sum() <= budget
            low, high = (middle, high) if fits else (low, middle)
        return float(spread * 2**low)
