"""The least change of some variables that makes linear conditions on them hold.

Repairing a point and polishing a dual point are both this: project onto a simple set cut by
``residual + G @ change <= 0``. The method is a semismooth Newton method on the multipliers of those
conditions. It works with the change alone, so its accuracy is relative to the size of the change.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from .. import _budget as budget
from .._model.arrays import Array, Matrix, dense

_REDUCTION = 1e-8  # of the largest residual; the caller repeats from the new point
_SNAP = 1e-6  # an entry that ends within this share of the largest change of a bound is at it
_STEPS, _PATIENCE, _BACKTRACKS = 80, 20, 16
_DAMPING = 1e-13
_EASE = 1e-3  # of a slack variable: a stiff one keeps the active set from changing at each step
_BLOCK = 2000  # columns
_DIRECT = 800  # more conditions than this are solved by conjugate gradients

Curvature = list[tuple[Matrix, Array]]  # the sum of F diag(weights) F'


class Variables(Protocol):
    """Variables that must stay in a set onto which it is easy to project."""

    G: Matrix  # (conditions, variables)
    metric: Array  # how readily each variable moves
    change: Array

    def move(self, force: Array) -> None:
        """Set ``change`` to that of projecting ``start - metric * force``."""

    def curvature(self, G: Matrix) -> Curvature:
        """``G J G'`` for some rows of G, where -J is the derivative of the last move."""


class BoxVariables:
    """Variables between bounds."""

    def __init__(self, G: Matrix, start: Array, lower: Array, upper: Array) -> None:
        self.G, self._start, self._lower, self._upper = G, start, lower, upper
        self._down, self._up = lower - start, upper - start
        self.metric = 1.0 * (lower < upper)
        self.move(np.zeros_like(start))

    def move(self, force: Array) -> None:
        self.change = np.clip(-force, self._down, self._up)
        self._free = self.metric * (self.change == -force)

    def curvature(self, G: Matrix) -> Curvature:
        return [(G, self._free)]

    def end(self) -> Array:
        """What has all but reached a bound or 0 is put there, so that no noise is left."""
        end, noise = self._start + self.change, _SNAP * np.abs(self.change).max(initial=0)
        for side in (0.0, self._lower, self._upper):
            end = np.where((self.change != 0) & (np.abs(end - side) <= noise), side, end)
        return np.clip(end, self._lower, self._upper)


class _Visit(NamedTuple):
    """The state of the search at some multipliers."""

    alpha: Array
    errors: Array  # of each condition, as distances; negative where it holds
    slope: Array  # the gradient...
    height: float  # ...of the dual objective, which is maximised


def least_change(parts: Sequence[Variables], residual: Array, equal: Array, slack: Array) -> bool:
    """Move the parts until each condition holds within its slack, or much better than it did.

    ``equal`` marks the equalities. Returns whether that was reached.
    """
    if budget.overdue():
        return False
    pieces = [(part.G, part.metric) for part in parts]
    norms = _diagonal(pieces, np.zeros(residual.size))
    stuck = norms == 0
    if (np.where(equal, np.abs(residual), residual) > slack)[stuck].any():
        return False
    norms[stuck] = 1
    lengths = np.sqrt(norms)

    # An inequality is an equality with a slack variable, which moves with the rest.
    room, ease = np.maximum(-residual, 0), np.where(equal, 0.0, _EASE * norms)

    def visit(alpha: Array) -> _Visit:
        now, taken = residual, np.maximum(-ease * alpha, -room)
        energy = float(taken @ (taken / np.where(equal, 1, ease)))
        for part in parts:
            part.move(alpha @ part.G)
            now = now + part.G @ part.change
            energy += float(part.change @ (part.change / np.where(part.metric > 0, part.metric, 1)))
        errors = (np.where(equal, np.abs(now), now) - slack) / lengths
        slope = now + np.where(equal, 0, room + taken)
        return _Visit(alpha, errors, slope, float(alpha @ slope + energy / 2))

    here, damping = visit(np.zeros(residual.size)), _DAMPING
    record, improved = here.errors.max(), 0
    goal, active = max(_REDUCTION * record, 0), equal & ~stuck
    for count in range(_STEPS):
        if (error := here.errors.max()) <= goal:
            return True
        if error < record / 2:
            record, improved = error, count
        if count > improved + _PATIENCE or budget.overdue():
            break
        active |= (here.errors > -error) & ~stuck
        rows = np.flatnonzero(active)
        pieces = [c for p in parts for c in p.curvature(p.G if active.all() else p.G[rows])]
        ridge = damping * norms + ease * (ease * here.alpha < room)
        direction = np.zeros(residual.size)
        direction[rows] = _solve(pieces, ridge[rows], here.slope[rows])
        for backtrack in range(_BACKTRACKS):
            there = visit(here.alpha + direction / 4**backtrack)
            if there.height > here.height or there.errors.max() < record / 2:
                break
        else:
            break
        damping = (
            min(damping * 4**backtrack, 1.0) if backtrack > 3 else max(damping / 100, _DAMPING)
        )
        here = there
    return False


def _blocks(pieces: Curvature) -> Iterator[tuple[Matrix, Array]]:
    """The columns that have a weight; dense ones a block at a time, as BLAS cannot be stopped."""
    for F, w in pieces:
        used = np.flatnonzero(w)
        count = 1 if sparse.issparse(F) else 1 + used.size // _BLOCK
        for part in np.array_split(used, count):
            yield (F, w) if part.size == w.size else (F[:, part], w[part])


def _diagonal(pieces: Curvature, ridge: Array) -> Array:
    return sum(((F * F) @ w for F, w in _blocks(pieces)), ridge)


def _solve(pieces: Curvature, ridge: Array, side: Array) -> Array:
    """Solve ``(curvature + diag(ridge)) d = side``."""
    if side.size <= _DIRECT or not any(sparse.issparse(F) for F, _ in pieces):
        gram = np.diag(ridge)
        for F, w in _blocks(pieces):
            if budget.overdue():
                return np.zeros_like(side)
            gram += dense((F * w) @ F.T)
        unit = np.sqrt(np.maximum(gram.diagonal(), ridge))
        try:
            return np.linalg.solve(gram / unit / unit[:, None], side / unit) / unit
        except np.linalg.LinAlgError:
            return side / unit**2
    pieces = list(_blocks(pieces))
    diagonal = np.maximum(_diagonal(pieces, ridge), ridge)
    factors = [(F, F.T, w) for F, w in pieces]
    d, rest = np.zeros_like(side), side.copy()
    search = rest / diagonal
    size = rest @ search
    goal = (_REDUCTION / 10) ** 2 * size
    for _ in range(2 * side.size):
        image = sum((F @ (w * (back @ search)) for F, back, w in factors), ridge * search)
        step = size / (search @ image)
        d, rest = d + step * search, rest - step * image
        scaled = rest / diagonal
        size, before = rest @ scaled, size
        if not size > goal or budget.overdue():
            break
        search = scaled + size / before * search
    return d
