"""Good points early: a randomised greedy start, diving, and iterated local search.

They work on the convex hull of each term, which needs no binaries, and score each point by the
model itself. Local search moves among values of the *keys*: the integer variables that switch
others on if there are any, and otherwise all. An LP completes each choice of the keys.
"""

from collections.abc import Generator, Iterator
from functools import cached_property, partial
from time import perf_counter
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import _budget as budget
from .._audit.primal import evaluate
from .._model.arrays import Array
from .._model.model import Function
from .._model.solution import Status
from .._presolve.presolve import Presolved
from .formulation import Formulation
from .incumbent import Incumbent
from .nonconvex import hull
from .tree import NodeProgram

_MOST_MOVES = 2000  # that are drawn from one neighbourhood, which grows as the square of the keys
_SLACK = 1e-9  # by which a choice may break a row: the master's tolerance
_ROUGH = 1e-3  # the tolerance of a relaxation that only has to rank choices
_REMEMBERED = 1_000_000  # values of keys, in all the choices that have been tried: 8 MB
_KICKS = 2, 6  # random moves to leave a local optimum: one is undone at once, and many lose it all
_SHARE = 0.25  # of the time, while HiGHS searches: on one core, the proof keeps most of it
# The work of a descent from a new point, and of scoring a choice directly, in runs of the LP.
_DESCENT, SCORE = 100.0, 0.1


class Moves:
    """Every choice that it makes meets the rows that hold keys alone."""

    def __init__(self, milp: Formulation) -> None:
        builder, self.random = milp.builder, np.random.default_rng(0)
        self.keys = _keys(milp)
        self._lower, self._upper = builder.lower[self.keys], builder.upper[self.keys]
        region = builder.region()
        A = sparse.csr_array(region.A)
        own = np.flatnonzero(abs(A) @ ~np.isin(np.arange(builder.width), self.keys) == 0)
        self._A, self._b = sparse.csc_array(A[own][:, self.keys]), region.b[own]
        self._equal = own < region.equalities

    def _column(self, k: int) -> Array:
        """Zeros for the index after the last, which stands for no key."""
        A, column = self._A, np.zeros(self._b.size)
        if k < self.keys.size:
            span = slice(A.indptr[k], A.indptr[k + 1])
            column[A.indices[span]] = A.data[span]
        return column

    def _holds(self, excess: Array) -> bool:
        return bool(np.where(self._equal, np.abs(excess), excess).max(initial=0) <= _SLACK)

    def filled(self) -> Array | None:
        """A randomised greedy start: raise keys in random order while the rows have room."""
        values = np.clip(0.0, self._lower, self._upper)
        excess = self._A @ values - self._b
        for k in self.random.permutation(np.flatnonzero(values < self._upper))[:_MOST_MOVES]:
            if ((after := excess + self._column(k)) <= np.maximum(excess, _SLACK)).all():
                excess, values[k] = after, values[k] + 1
        return values if self._holds(excess) else None

    def neighbours(self, values: Array) -> Iterator[Array]:
        """In random order: one key up, one down, or both."""
        ups = np.append(np.flatnonzero(values < self._upper), values.size)
        downs = np.append(np.flatnonzero(values > self._lower), values.size)
        total, excess = ups.size * downs.size, self._A @ values - self._b
        for move in self.random.choice(total, min(total, _MOST_MOVES), replace=False).tolist():
            up, down = ups[move // downs.size], downs[move % downs.size]
            if up != down and self._holds(excess + self._column(up) - self._column(down)):
                new = np.append(values, 0.0)
                new[[up, down]] += 1, -1
                yield new[:-1]


def _keys(milp: Formulation) -> Array:
    if milp.indicators is not None:
        return milp.indicators.columns
    region = milp.builder.base.region
    i, j, a = region.entries
    # In such a row, the others are at most a multiple of the one with the negative entry.
    lone = (np.bincount(i, a < 0, region.b.size) == 1) & (region.b == 0)
    keys = np.unique(j[lone[i] & (i >= region.equalities) & (a < 0) & region.integer[j]])
    return keys if keys.size else np.flatnonzero(region.integer)


class _Trial(NamedTuple):
    value: float  # inf if it could not be completed
    keys: Array


_Steps = Generator[None, None, _Trial]  # yields after each relaxation


class LocalSearch:
    """``rounded`` once the dives are done, and ``settled`` once a local optimum is reached.

    If the model's terms are convex, ``bound`` is that of its relaxation, in presolved units.
    """

    def __init__(self, presolved: Presolved, incumbent: Incumbent) -> None:
        self._model, self._incumbent = presolved.model, incumbent
        self.milp = Formulation(presolved, presolved.model.with_terms(hull))
        self._convex = presolved.model.has_convex_functions
        self._steps = self._walk()
        self._tried: dict[bytes, float] = {}
        self.rounded, self.settled, self.bound = False, False, -np.inf
        self._resume = self._other_work = 0.0

    @cached_property
    def program(self) -> NodeProgram:
        return NodeProgram(self.milp.builder, self._incumbent.options)

    @cached_property
    def _moves(self) -> Moves:
        return Moves(self.milp)

    @property
    def work(self) -> float:
        """In runs of the LP."""
        return self.program.runs + self._other_work

    def step(self) -> bool:
        """False if there is no time left, or nothing more to try."""
        return not budget.expired() and next(self._steps, False) is None

    def meanwhile(self) -> float:
        """A step, unless it has had its share of the time. Returns the time until the next."""
        if (began := perf_counter()) >= self._resume:
            stepped = self.step()
            pause = (perf_counter() - began) / _SHARE * self.rounded
            self._resume = began + pause if stepped else np.inf
        return max(self._resume - perf_counter(), 0.0)

    @property
    def _cutoff(self) -> float:
        return self.milp.adopt_value(self._incumbent.cutoff)

    def _walk(self) -> Iterator[None]:
        moves, incumbent = self._moves, self._incumbent
        box = self.milp.builder.lower, self.milp.builder.upper
        if incumbent.x is None and moves.keys.size and (greedy := moves.filled()) is not None:
            yield from self._try(greedy, np.inf)
        # The better the point, the more finely a dive solves its relaxations.
        best = current = yield from self._dive(*box, np.inf)
        while self._convex and best.value < np.inf:
            if not (again := (yield from self._dive(*box, self._cutoff))).value < best.value:
                break
            best = current = again
        self.rounded, self.settled = True, not moves.keys.size
        if self.settled:
            yield from self._restart()
            return
        while True:
            if incumbent.x is not None and self._cutoff < best.value:
                best = current = _Trial(self._cutoff, self.milp.adopt(incumbent.x)[moves.keys])
            for keys in moves.neighbours(current.keys):
                if (trial := (yield from self._try(keys, current.value))).value < current.value:
                    current = trial
                    break
            else:
                self.settled, best = True, min(best, current, key=lambda each: each.value)
                current = yield from self._kicked(best.keys)

    def _holding(self, columns: Array, values: Array) -> tuple[Array, Array]:
        lower, upper = self.milp.builder.lower.copy(), self.milp.builder.upper.copy()
        lower[columns] = upper[columns] = values
        return lower, upper

    def _kicked(self, values: Array) -> _Steps:
        """A few random moves away. If there are none, dive with half of the keys held."""
        yield
        moves, moved = self._moves, values
        for _ in range(moves.random.integers(*_KICKS)):
            moved = next(moves.neighbours(moved), moved)
        if moved is not values:
            return (yield from self._try(moved, np.inf))
        held = moves.random.random(values.size) < 0.5
        return (yield from self._dive(*self._holding(moves.keys[held], values[held]), np.inf))

    def _try(self, values: Array, cutoff: float) -> _Steps:
        if (name := values.tobytes()) not in self._tried:
            if len(self._tried) * values.size > _REMEMBERED:
                self._tried.clear()
            if values.size == self.milp.builder.width:
                self._other_work += SCORE
                broken = any(_value(f, values) > _SLACK for f in self._model.constraints)
                self._tried[name] = np.inf if broken else self._score(values)
                yield
            else:
                box = self._holding(self._moves.keys, values)
                self._tried[name] = (yield from self._dive(*box, cutoff)).value
        return _Trial(self._tried[name], values)

    def _dive(self, lower: Array, upper: Array, cutoff: float) -> _Steps:
        """Fix the variables that are nearest to whole, and solve again. Undo a dead end once."""
        milp, keys, other = self.milp, self._moves.keys, None
        cutoff = cutoff if self._convex else np.inf  # a hull's value is no bound on the model's
        z = np.clip(0.0, lower, upper)
        while True:
            status, found, bound = Status.INFEASIBLE, None, np.inf
            if (box := milp.narrowed(lower, upper)) is not None:
                must_branch = partial(milp.must_branch, *box)
                status, found, bound = self.program.solve(*box, cutoff, _ROUGH, must_branch)
                if self._convex and lower is milp.builder.lower and upper is milp.builder.upper:
                    self.bound = max(self.bound, bound)
            if found is not None and self._incumbent.x is None:
                self._incumbent.offer(milp.decisions(milp.rounded(found)))
            if box is None or found is None or status != Status.OPTIMAL or bound >= cutoff:
                yield
                if other is None:
                    return _Trial(np.inf, z[keys].round())
                (lower, upper), other = other, None
            elif milp.must_branch(*box, z := found):
                yield
                (lower, upper), other = self._fixings(z, *box)
            else:
                value = self._score(z)
                yield
                return _Trial(value, milp.builder.at(milp.snapped(z))[keys].round())

    def _fixings(self, z: Array, lower: Array, upper: Array) -> list[tuple[Array, Array]]:
        """A box with up to a tenth of the fractions rounded up, and one with the first down.

        They are fixed, not just bounded, so that a dive's depth does not depend on their range.
        """
        if (indicator := self.milp.violated_indicator(z, lower, upper)) is not None:
            columns, below = np.array([indicator]), np.zeros(1)
        else:
            columns = self.milp.fractional(z)
            if (among_keys := np.isin(columns, self._moves.keys)).any():
                columns = columns[among_keys]
            count = min(columns.size // 10, np.count_nonzero(z[columns] % 1 > 0.5))
            columns = columns[np.argsort(-(z[columns] % 1))[: max(count, 1)]]
            below = np.floor(z[columns])
        up, down = np.array([lower, upper]), np.array([lower, upper])
        up[:, columns], down[:, columns[0]] = below + 1, below[0]
        return [(up[0], up[1]), (down[0], down[1])]

    def _score(self, z: Array) -> float:
        """The model's value at z, which is offered if it might be the best."""
        if (value := _value(self._model.objective, self.milp.snapped(z))) < self._cutoff:
            self._incumbent.offer(self.milp.decisions(z))
        return value

    def _restart(self) -> Iterator[None]:
        """With no whole variables: descend from between the best point and a random vertex."""
        incumbent, random = self._incumbent, self._moves.random
        while not self._convex:
            if (z := self.program.extreme(random.normal(size=self._model.size)).z) is None:
                return
            x, self._other_work = self.milp.decisions(z), self._other_work + _DESCENT
            incumbent.offer(x if incumbent.x is None else x + random.random() * (incumbent.x - x))
            yield


def _value(function: Function, x: Array) -> float:
    terms = (evaluate(term, term.outcomes(x)) for term in function.terms)
    return float(function.linear @ x) + function.constant + sum(terms)
