"""Find the neighbourhood of the optimum cheaply, so that the first master LP is small and right.

Rounded off, a WOWA is smooth, and about ten Newton steps find its optimum. The first steps see only
a sample of the scenarios. Nothing here is trusted: a poor point costs the refiners more rounds.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .... import _budget as budget
from ...._model.arrays import Array
from ...._model.model import Model, Term
from ..gather import rows_of
from ..pairs import Plane, has_few_breakpoints, tail_size
from .newton import Barrier, Piece
from .spreads import Spread
from .tails import Tail

_STRIDE = 7  # odd, so that a sample of rows that alternate in kind has both kinds
_LEAST_SAMPLE = 1000  # scenarios; a step on fewer is no quicker
_STEPS = 40  # on each sample
_WINDOWS = 1, 2, 8, 64  # how wide each is, while too many scenarios stray from the one before
_RUNAWAY = 1e6  # in canonical units


class Location(NamedTuple):
    x: Array
    outcomes: list[Array]  # each term's y, unless the budget has expired
    firmness: Array  # for each decision: above 1 if it seems to end at a limit
    tie: float | None = None  # outcomes this close may well be equal at the optimum


def locate(model: Model, x: Array, *, near: bool = False) -> Location | None:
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
            return Location(barrier.x, [], barrier.firmness)
        outcomes = model.outcomes(barrier.x)
        for width in _WINDOWS:
            pieces = _descend(barrier, model, model.terms, outcomes, near=near * width)
            if budget.expired():
                break
            outcomes = model.outcomes(barrier.x)
            if 4 * sum(piece.strays(outcomes[j]) for j, piece in pieces) <= barrier.moving:
                break
        if np.abs(barrier.x).max() < _RUNAWAY:
            return Location(barrier.x, outcomes, barrier.firmness)
    return None


def _descend(
    barrier: Barrier,
    model: Model,
    terms: Sequence[Term],
    outcomes: Sequence[Array],
    *,
    near: int,
) -> list[tuple[int, Piece]]:
    """Step until the pieces are as sharp as these terms allow. Returns each with its term."""
    linear = np.array([function.linear for function in model.functions])
    constants = np.array([function.constant for function in model.functions])
    pieces: list[tuple[int, Piece]] = []
    moving, sample = barrier.moving, terms is not model.terms
    for j, (owner, term, y) in enumerate(zip(model.owners, terms, outcomes, strict=True)):
        if not has_few_breakpoints(term):
            pieces.append((j, Spread(term, y, moving, sample=sample)))
            continue
        *weights, of_mean = term.breakpoints[1]
        for k in range(len(weights)):
            pieces.append((j, Tail(term, k, y, moving, near=near, sample=sample)))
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
