"""Put a term's outcomes in order, and read the matrix rows of some of them."""

from typing import NamedTuple

import numpy as np

from .._kernels.library import backend
from .._kernels.operations import Operation, Request, call_directly
from .._model.arrays import Array, Matrix, dense
from .._model.model import Term

_KERNEL_SORTS = 1500  # outcomes, from which the kernel's sort repays the cost of calling it

_FEW_ROWS = 0.02  # of a dense matrix: with more, reading all of it in order is quicker


class Ranking(NamedTuple):
    order: Array  # of the outcomes with p > 0, from the largest
    levels: Array  # the sum of p before each of those, and then of all
    omega: Array  # of (7), in y's own order: the term's subgradient


class Ranker:
    """Ranks one term's outcomes again and again. With equal p, only the order changes."""

    def __init__(self, term: Term) -> None:
        self._term, self.size = term, int(np.count_nonzero(term.p))
        self._present = None if self.size == term.p.size else np.flatnonzero(term.p)
        self._shared = self._by_rank(term.p) if term.p.min() == term.p.max() else None

    def rank(self, y: Array) -> Ranking:
        present = self._present
        order = falling(y) if present is None else present[falling(y[present])]
        levels, by_rank = self._shared or self._by_rank(self._term.p[order])
        omega = np.zeros(y.size)
        omega[order] = by_rank
        return Ranking(order, levels, omega)

    def _by_rank(self, p: Array) -> tuple[Array, Array]:
        term, levels = self._term, np.zeros(p.size + 1)
        levels[1:] = p.cumsum(dtype=np.longdouble)
        heights = np.interp(levels, term.knots, term.heights)
        # A difference of w* would lose a tiny p, so it is kept within the range of the slopes.
        omega = np.maximum(heights[1:] - heights[:-1], p * term.slopes[-1])
        return levels, np.minimum(omega, p * term.slopes[0])


def falling(y: Array) -> Array:
    """The order from the largest outcome to the smallest."""
    if y.size < _KERNEL_SORTS or backend() != "native":
        return (-y).argsort()
    return call_directly(Request(Operation.ORDER), y, y[:0], y[:0])[0].astype(np.intp)


def leading(y: Array, p: Array, levels: Array, more: int) -> tuple[Array, Array]:
    """The largest outcomes with p > 0 in order, and the rank at which their p reaches each level.

    There are ``more`` of them beyond the last level, unless they run out.
    """
    count = int(1.1 * levels.max(initial=0.0) * y.size) + more + 2
    while True:
        top = y.argpartition(-count)[-count:] if 2 * count < y.size else np.arange(y.size)
        whole, top = top.size == y.size, top[p[top] > 0]
        order = top[falling(y[top])]
        ranks = p[order].cumsum().searchsorted(levels)
        if whole or ranks.max(initial=0) + more < order.size:
            return order, np.minimum(ranks, order.size - 1)
        count *= 3


def rows_of(A: Matrix, index: Array) -> Matrix:
    if isinstance(A, np.ndarray) and A.flags.f_contiguous:
        return A.T.take(index, axis=1).T
    return A[index]


def block_of(A: Matrix, rows: Array, columns: Array) -> Array:
    """A dense copy."""
    block = rows_of(A, rows)
    return dense(block if columns.size == A.shape[1] else block[:, columns])


def combination(A: Matrix, index: Array, weights: Array) -> Array:
    """``weights @ A[index]``."""
    if index.size <= _FEW_ROWS * A.shape[0] and isinstance(A, np.ndarray):
        return weights @ rows_of(A, index)
    spread = np.zeros(A.shape[0])
    spread[index] = weights
    return spread @ A
