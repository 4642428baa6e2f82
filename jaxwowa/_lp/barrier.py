"""The barrier warm start: get near the optimum cheaply, so that the first master LP is small.

Smoothed, a WOWA's optimum takes about ten Newton steps of a primal-dual barrier method. The first
steps see only a sample of the scenarios. Nothing here is trusted: a poor point costs more rounds.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from .. import _budget as budget
from .._model.arrays import Array, dense
from .._model.model import Model, Term
from .lifting import Plane, has_few_breakpoints, tail_size
from .ranking import rows_of
from .smoothing import SmoothRanks, SmoothTail

_STIFFER = 10.0  # than the pieces: the barrier then holds a decision so firmly that it needs no row
_FASTEST_FALL = 0.03  # of the products of slack and multiplier, or of one multiplier, in a step
_TO_THE_EDGE = 0.99
_GOOD_STEP = 0.6
_SMALL = 1e-3  # a rate of decrease, in presolved units
_MULTIPLIER_FALL = 0.2  # for a constraint, whose curvature vanishes with its multiplier
_DIRECTIONS, _TRIALS, _STALLS = 3, 7, 3  # for a direction, for its length, and without progress

_STRIDE = 7  # odd, so that a sample of rows that alternate in kind has both kinds
_LEAST_SAMPLE = 1000  # scenarios; a step on fewer is no quicker
_STEPS = 40  # on each sample
_WINDOWS = 1, 2, 8, 64  # how wide each is, while too many scenarios cross out of the one before
_RUNAWAY = 1e6  # in presolved units


class SmoothPart(Protocol):
    """Part of a term. In each step, the first five methods are called in this order."""

    smoothing_error: float  # about how far the rounding moves its value
    lost: bool  # whether x has gone beyond where the scenarios that it reads are the right ones

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """The value and gradient."""

    def curvature(self, moving: Array) -> Array:
        """The Hessian in these decisions."""

    def aim(self, direction: Array) -> None:
        """Note the direction in which x will move."""

    def bend(self, step: float) -> float:
        """How much the slope along the direction has risen after this step."""

    def advance(self, step: float) -> None:
        """Take the step that was tried last."""

    def sharpen(self, moving: int) -> bool:
        """Round off less, and say so, unless the scenarios are too few to tell more."""

    def misclassified(self, y: Array) -> int:
        """How many of all the term's outcomes y it has taken to be on the wrong side."""


class _QuadraticModel(NamedTuple):
    """The functions near a point."""

    values: Array
    slopes: Array
    moving: Array  # the decisions that the Hessian is about
    hessian: Array  # of the Lagrangian


class Barrier:
    """A point inside the box. Each finite bound of x, then each inequality and constraint, has a
    slack and a multiplier. Their products fall towards 0 in step with the smoothing error."""

    def __init__(self, model: Model, x: Array) -> None:
        region, q = model.region, model.size
        self._A, self._b, self._equalities = dense(region.A), region.b, region.equalities
        fixed = 1e-7 * (region.lower == region.upper)  # there must be an inside
        lower, upper = region.lower - fixed, region.upper + fixed
        room = np.minimum((upper - lower) / 4, 0.1 / q)
        self.x = np.minimum(np.maximum(x, lower + room), upper - room)
        limits = np.array([lower, upper])
        side, self._limited = np.isfinite(limits).nonzero()
        self._signs = 1.0 - 2 * side
        gaps = self._signs * (self.x[self._limited] - limits[side, self._limited])
        ones = np.ones(region.b.size - region.equalities + len(model.constraints))
        self._slacks = np.concatenate([gaps, ones])
        self._multipliers = np.concatenate([0.1 / q / gaps, ones])
        self._falls = np.full(self._slacks.size, _FASTEST_FALL)
        self._falls[self._slacks.size - len(model.constraints) :] = _MULTIPLIER_FALL
        self._stiffness: Array = np.zeros(q)  # the barrier's curvature in each decision
        self._curvature = np.inf  # the pieces', on average
        self._decrease, self._stalls = np.inf, 0

    @property
    def at_bound(self) -> Array:
        """For each decision: above 1 if it seems to end at a variable bound."""
        return self._stiffness / max(self._curvature, 1.0)

    @property
    def moving(self) -> int:
        """How many decisions seem to end inside their bounds, and at least 1."""
        return int(np.count_nonzero(self.at_bound < 1)) + 1

    def step(
        self, linear: Array, constants: Array, pieces: Sequence[tuple[int, SmoothPart]]
    ) -> bool:
        """Each function is ``linear @ x + constant`` plus the pieces that have its index.

        Returns whether the point is as near the optimum as the smoothing makes worthwhile.
        """
        x, slacks, q = self.x, self._slacks, self.x.size
        shares = [1.0, *self._multipliers[slacks.size + 1 - constants.size :].tolist()]
        moving = (self._stiffness <= _STIFFER * self._curvature).nonzero()[0]
        values, slopes = linear @ x + constants, linear.copy()
        hessian, smoothing_error = np.zeros((moving.size, moving.size)), 0.0
        for owner, piece in pieces:
            value, gradient = piece.evaluate(x)
            values[owner] += value
            slopes[owner] += gradient
            hessian += shares[owner] * piece.curvature(moving)
            smoothing_error += shares[owner] * piece.smoothing_error
        self._curvature = hessian.trace() / moving.size if moving.size else 2 * self._curvature

        product = float(slacks @ self._multipliers) / max(slacks.size, 1)
        target = max(0.4 * smoothing_error / q, _FASTEST_FALL * product)
        # If a variable bound blocks the step, raise its multiplier and recompute the direction.
        for _ in range(_DIRECTIONS):
            dx, ds, decrease = self._direction(
                _QuadraticModel(values, slopes, moving, hessian), target
            )
            multipliers = self._multipliers
            self._multipliers = np.maximum(
                (target - multipliers * ds) / slacks, self._falls * multipliers
            )
            longest = 1 / max(1.0, float((-ds / slacks).max(initial=0.0)) / _TO_THE_EDGE)
            if longest > _GOOD_STEP:
                break
        # A homogeneous term has no curvature along one line, where a full step would be absurd.
        step = min(longest, float((1 + np.abs(x).max()) / (np.abs(dx).max() + 1e-300)))
        step = _take_step([(shares[owner], piece) for owner, piece in pieces], dx, step, decrease)
        self.x, self._slacks = x + step * dx, slacks + step * ds
        self._stiffen()

        # Among the kinks themselves the steps stop getting better, whatever the smoothing is.
        stalled = step < longest > _GOOD_STEP and 0.7 * self._decrease < decrease < _SMALL
        self._stalls = self._stalls + 1 if stalled else 0
        self._decrease = min(decrease, self._decrease) if stalled else decrease
        settled = (
            step > _GOOD_STEP / 2
            and max(step * decrease / 2, q * product) <= 2 * smoothing_error + 1e-15
        )
        return settled or self._stalls >= _STALLS

    def begin(self) -> None:
        """The pieces have changed, so earlier progress is no measure."""
        self._decrease, self._stalls = np.inf, 0

    def _stiffen(self) -> None:
        ratios = (self._multipliers / self._slacks)[: self._limited.size]
        self._stiffness = np.bincount(self._limited, ratios, self.x.size)

    def _direction(self, near: _QuadraticModel, target: float) -> tuple[Array, Array, float]:
        """The changes of x and of the slacks that aim each product at the target, and the rate
        at which the Lagrangian falls along them."""
        moving, n, box, equal = near.moving, near.moving.size, self._limited.size, self._equalities
        slacks, multipliers = self._slacks[box:], self._multipliers[box:]
        self._stiffen()
        rows = np.concatenate([self._A, near.slopes[1:]])
        excess = np.concatenate([self._A @ self.x - self._b, near.values[1:]])
        excess[equal:] += slacks
        push = np.bincount(self._limited, self._signs * target / self._slacks[:box], self.x.size)
        pull = push - near.slopes[0]
        give = 1 / (self._stiffness + self._curvature)  # of the decisions without a row
        give[moving] = 0.0

        # The unknowns are the change of each moving decision, then each row's new multiplier.
        system = np.empty((n + excess.size, n + excess.size))
        system[:n, :n], system[n:, :n] = near.hessian, rows[:, moving]
        system[:n, n:], system[n:, n:] = system[n:, :n].T, -(rows * give) @ rows.T
        diagonal = self._stiffness[moving] + 1e-9, np.full(equal, -1e-12), -slacks / multipliers
        system.flat[:: len(system) + 1] += np.concatenate(diagonal)
        side = np.concatenate([pull[moving], -excess - rows @ (give * pull)])
        side[n + equal :] -= target / multipliers
        solution = np.linalg.solve(system, side)

        pull -= solution[n:] @ rows
        dx = give * pull
        dx[moving] = solution[:n]
        ds = np.concatenate([self._signs * dx[self._limited], -(excess + rows @ dx)[equal:]])
        if not np.isfinite(decrease := float(dx @ pull)):
            raise FloatingPointError("the Newton steps ran away")
        return dx, ds, max(decrease, 0.0)


def _take_step(
    pieces: Sequence[tuple[float, SmoothPart]], direction: Array, step: float, decrease: float
) -> float:
    """Shorten the step until the slope has not risen far beyond 0, and take it."""
    for _, piece in pieces:
        piece.aim(direction)
    for trial in range(1, _TRIALS + 1):
        rise = sum(share * piece.bend(step) for share, piece in pieces)
        if rise <= 1.5 * decrease or trial == _TRIALS:
            break
        step *= max(decrease / rise, 0.2) / trial
    for _, piece in pieces:
        piece.advance(step)
    return step


class WarmStart(NamedTuple):
    x: Array
    outcomes: list[Array]  # each term's y, unless the budget has expired
    at_bound: Array  # for each decision: above 1 if it seems to end at a variable bound
    tie: float | None = None  # outcomes this close may well be equal at the optimum


def barrier_start(model: Model, x: Array, *, near: bool = False) -> WarmStart | None:
    """None if the steps ran away, as they may if there is no optimum.

    If x is ``near`` the optimum, as that of a similar model is, samples have nothing to add.
    """
    barrier = Barrier(model, x)
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, FloatingPointError):
        for terms in [] if near else _samples(model):
            if budget.expired():
                break
            outcomes = [term.operator.apply(barrier.x) + term.offset for term in terms]
            _descend(barrier, model, terms, outcomes, near=int(near))
            near = True
        if budget.expired():
            return WarmStart(barrier.x, [], barrier.at_bound)
        outcomes = model.outcomes(barrier.x)
        for width in _WINDOWS:
            pieces = _descend(barrier, model, model.terms, outcomes, near=near * width)
            if budget.expired():
                break
            outcomes = model.outcomes(barrier.x)
            if 4 * sum(piece.misclassified(outcomes[j]) for j, piece in pieces) <= barrier.moving:
                break
        if np.abs(barrier.x).max() < _RUNAWAY:
            return WarmStart(barrier.x, outcomes, barrier.at_bound)
    return None


def _descend(
    barrier: Barrier,
    model: Model,
    terms: Sequence[Term],
    outcomes: Sequence[Array],
    *,
    near: int,
) -> list[tuple[int, SmoothPart]]:
    """Step until the pieces are as sharp as these terms allow. Returns each with its term."""
    linear = np.array([function.linear for function in model.functions])
    constants = np.array([function.constant for function in model.functions])
    pieces: list[tuple[int, SmoothPart]] = []
    moving, sample = barrier.moving, terms is not model.terms
    for j, (owner, term, y) in enumerate(zip(model.owners, terms, outcomes, strict=True)):
        if not has_few_breakpoints(term):
            pieces.append((j, SmoothRanks(term, y, moving, sample=sample)))
            continue
        *weights, of_mean = term.breakpoints[1]
        for k in range(len(weights)):
            pieces.append((j, SmoothTail(term, k, y, moving, near=near, sample=sample)))
        if of_mean:
            mean = Plane.of(term, of_mean * term.p)
            linear[owner] += mean.slope
            constants[owner] += mean.constant
    owned = [(model.owners[j], piece) for j, piece in pieces]
    barrier.begin()
    for _ in range(_STEPS):
        if budget.expired() or any(piece.lost for _, piece in pieces):
            break
        if barrier.step(linear, constants, owned):
            if not sum(piece.sharpen(barrier.moving) for _, piece in pieces):
                break
            barrier.begin()
    return pieces


def _samples(model: Model) -> list[tuple[Term, ...]]:
    """The terms on ever more of their scenarios, short of all."""

    def thinned(term: Term) -> Term:
        count = term.p.size // _STRIDE
        if count < _LEAST_SAMPLE or tail_size(term) < _STRIDE * model.size:
            return term
        index, p = _drawn(term.p, count)
        operator = replace(term.operator, matrix=rows_of(term.operator.matrix, index))
        thin = replace(term, operator=operator, offset=term.offset[index], p=p)
        # These depend on w alone, and with a million weights they cost more than the steps.
        vars(thin).update(breakpoints=term.breakpoints, heights=term.heights, mass=term.mass)
        return thin

    samples = [model.terms]
    while (terms := tuple(map(thinned, samples[0]))) != samples[0]:
        samples.insert(0, terms)
    return samples[:-1]


def _drawn(p: Array, count: int) -> tuple[Array, Array]:
    """The scenarios at evenly spaced levels of p, and their share of the draws."""
    if p.min() == p.max():
        return _STRIDE * np.arange(count), np.full(count, 1 / count)
    index, draws = np.unique(
        p.cumsum().searchsorted((np.arange(count) + 0.5) / count), return_counts=True
    )
    return index, draws / count
