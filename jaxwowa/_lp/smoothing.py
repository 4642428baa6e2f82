"""Twice differentiable stand-ins for a term, for the barrier method.

One breakpoint has its kink rounded off. Many breakpoints lie so close together that they act as a
curve already.
"""

from dataclasses import replace

import numpy as np

from .._model.arrays import Array
from .._model.model import Term
from .ranking import Ranker, block_of, combination, leading, rows_of

# From the optimum of a sample to that of all, about sqrt(k q) of the k scenarios in a tail cross
# its threshold. These are in units of that.
_WINDOW, _FIRST_BAND, _LAST_BAND_OF_A_SAMPLE = 10, 3, 2
_LAST_BAND = 1.6  # for each moving decision: a Hessian needs more scenarios than decisions
_CHEAP_SHARE = 0.04  # of the scenarios: all steps on such a window cost less than one pass

_DRAWS = 10  # for each moving decision: the Hessian is then right to about a third
_CHEAP_DRAWS = 0.03  # of the scenarios: so many draws cost little beside the gradient
_SWAPS = 3  # for each moving decision: the pairs that the master LP is left to put in order


class SmoothTail:
    """The largest ``z @ y`` with ``0 <= z <= cap`` and ``sum z = mass``: one k of (35).

    Rounded off, z rises in proportion to y across a *band* of scenarios around the threshold.
    If y is near the optimum, only a *window* of the scenarios is read, and those above are merged.
    ``near`` is 0 if it is not, or else a factor on the window's width.
    """

    def __init__(
        self, term: Term, k: int, y: Array, moving: int, *, near: int, sample: bool
    ) -> None:
        level, weight = (float(part[k]) for part in term.breakpoints)
        operator, p = term.operator, term.p
        tail = min(level, 1 - level) * p.size
        self._scale, self._noise = operator.factor * operator.columns, np.sqrt(tail) * sample
        self._merged, self._constant = np.zeros(self._scale.size), 0.0
        self._above, self._window = np.zeros(0, int), (p > 0).nonzero()[0]
        crossing = np.sqrt(tail * moving) + moving
        width = int(max(_WINDOW * crossing, _CHEAP_SHARE * p.size)) * near
        self._partial = 0 < 2 * width < self._window.size
        if self._partial:
            order, (rank,) = leading(y, p, np.array([level]), width)
            first = max(min(rank - width // 2, order.size - width), 0)
            self._above, self._window = np.sort(order[:first]), np.sort(order[first:][:width])
            v = weight * p[self._above]
            self._merged = self._scale * combination(operator.matrix, self._above, v)
            self._constant = float(v @ term.offset[self._above])
        if self._window.size < p.size:
            operator = replace(operator, matrix=rows_of(operator.matrix, self._window))
        self._operator, self._y = operator, y[self._window]
        self._cap = weight * np.minimum(p[self._window], level)
        self._mass = weight * (level - float(p[self._above].sum()))
        self._rank = int(self._mass / self._cap.mean())  # roughly, that of the threshold
        band = _FIRST_BAND * crossing if near else 2 * max(tail, moving)
        self._count = min(band, self._y.size / 2)  # of the scenarios in the band
        self._origin, self._depth = self._y.copy(), float(np.ptp(self._y)) / 2
        self.smoothing_error, self.lost = np.inf, False

    def evaluate(self, x: Array) -> tuple[float, Array]:
        y, order = self._y, self._top()
        cap = self._cap[order]
        # The band starts at the least of these outcomes, and its width makes z sum to the mass.
        self._edge = y[order[0]] - 1e-9
        heights, total = y[order] - self._edge, cap.cumsum()
        room = total + (self._mass - total[-1])  # the mass that the outcomes above each leave over
        self._steepness = float((room / (cap * heights).cumsum()).max())
        share = np.minimum(self._steepness * heights, 1.0)
        self._order, self._z = order, cap * share
        self._band = order[: max(int(share.searchsorted(1.0)), 1)]
        self._rank = order.size - int(room.searchsorted(0.0))
        self.smoothing_error = float((np.minimum(np.maximum(room, 0.0), cap) - self._z) @ heights)
        value = float(self._z @ y[order] + self._merged @ x) + self._constant
        return value, self._merged + self._scale * combination(
            self._operator.matrix, order, self._z
        )

    def curvature(self, moving: Array) -> Array:
        rows, cap = block_of(self._operator.matrix, self._band, moving), self._cap[self._band]
        self._mean = cap / cap.sum()  # the threshold follows this mean of the band
        rows -= self._mean @ rows
        rows *= np.sqrt(self._steepness * cap)[:, None]
        scale = self._scale[moving]
        return (rows.T @ rows) * scale * scale[:, None]

    def aim(self, direction: Array) -> None:
        self._move = self._operator.apply(direction)
        self._relative = self._move - self._mean @ self._move[self._band]

    def bend(self, step: float) -> float:
        share = self._steepness * (self._y + step * self._relative - self._edge)
        z = self._cap * np.minimum(np.maximum(share, 0.0), 1.0)
        return float(z @ self._relative - self._z @ self._relative[self._order])

    def advance(self, step: float) -> None:
        self._y += step * self._move
        self.lost = self._partial and bool((self._y - self._origin).std() > self._depth)

    def sharpen(self, moving: int) -> bool:
        least = min(_LAST_BAND * moving + 5, self._y.size / 4)
        least = max(least, _LAST_BAND_OF_A_SAMPLE * self._noise * np.sqrt(moving))
        if self._count <= 1.2 * least:
            return False
        self._count = max(self._count / 2, least)
        return True

    def misclassified(self, y: Array) -> int:
        if not self._partial:
            return 0
        t = self._y[self._order[-max(self._rank, 1)]]
        stayed = np.count_nonzero(y[self._above] > t)
        risen = np.count_nonzero(y > t) - stayed - np.count_nonzero(y[self._window] > t)
        return int(self._above.size - stayed + risen)

    def _top(self) -> Array:
        """The scenarios in the band and above it, from the least."""
        y, last, count = self._y, self._y.size - 1, int(self._count)
        while True:
            taken = min(self._rank + max(count // 2, count - self._rank, 2), last)
            order = y.argpartition(last - taken)[last - taken :]
            if taken == last or self._cap[order[1:]].sum() > self._mass:
                return order[y[order].argsort()]
            self._rank = taken + taken // 4


class SmoothRanks:
    """The gradient is exact. The curvature comes from a sample of neighbours in rank: when two
    of them change places, the gradient jumps by a multiple of the difference of their rows."""

    def __init__(self, term: Term, y: Array, moving: int, *, sample: bool) -> None:
        self._term, self._y, self._ranker = term, y.copy(), Ranker(term)
        self._moving, self._sample = moving, sample
        levels, weights = (part[:-1] for part in term.breakpoints)
        m = self._ranker.size
        count = int(min(max(_DRAWS * moving, _CHEAP_DRAWS * m), m))
        total = weights.cumsum()
        k = total.searchsorted((np.arange(count) + 0.5) * (total[-1] / count))
        # Several draws of one breakpoint spread out on both sides of it.
        self._shifts = np.arange(count) - (k.searchsorted(k) + k.searchsorted(k, "right")) // 2
        self._levels, self._weight = levels[k], float(total[-1]) / count
        self._cap = total[-1] / weights.size / m  # of a typical pair
        self._lag = int(np.sqrt(m))  # ranks on each side, over which the density is measured
        self._ranked = self._ranker.rank(self._y)
        self.smoothing_error, self.lost = np.inf, False

    def evaluate(self, x: Array) -> tuple[float, Array]:
        order, levels, v = self._ranked
        y, last = self._y, order.size - 1
        at = np.minimum(np.maximum(levels.searchsorted(self._levels) + self._shifts, 1), last)
        first, stop = np.maximum(at - self._lag, 0), np.minimum(at + self._lag, last)
        density = (levels[stop] - levels[first]) / (y[order[first]] - y[order[stop]] + 1e-9)
        # The very next outcome is often a copy of the same scenario, which shows no curvature.
        self._neighbours = order[at - 1 - (at - first) // 4], order[at + (stop - at) // 4]
        self._bends = self._weight * density
        total = float(self._bends.sum())
        if self._sample:  # its optimum is off by about q / m anyway
            self.smoothing_error = 0.3 * self._moving / order.size * self._term.mass**2 / total
        else:
            self.smoothing_error = (_SWAPS * self._moving * self._cap) ** 2 / total
        return float(v @ y), self._term.operator.adjoint(v)

    def curvature(self, moving: Array) -> Array:
        operator, (upper, lower) = self._term.operator, self._neighbours
        self._moving = moving.size
        rows = block_of(operator.matrix, upper, moving) - block_of(operator.matrix, lower, moving)
        rows *= np.sqrt(self._bends / 2)[:, None]
        scale = operator.factor * operator.columns[moving]
        return (rows.T @ rows) * scale * scale[:, None]

    def aim(self, direction: Array) -> None:
        self._move = self._term.operator.apply(direction)

    def bend(self, step: float) -> float:
        self._tried = self._ranker.rank(self._y + step * self._move)
        return float((self._tried.omega - self._ranked.omega) @ self._move)

    def advance(self, step: float) -> None:
        self._y += step * self._move
        self._ranked = self._tried

    def sharpen(self, moving: int) -> bool:
        return False

    def misclassified(self, y: Array) -> int:
        return 0
