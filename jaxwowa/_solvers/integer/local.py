"""Good points early: round the relaxation by diving, then try the neighbouring choices.

It works on the convex hull of each term, which needs no binaries, and scores each point by the
model itself. An LP completes each choice of the keys, unless they are all the decisions.
"""

from collections.abc import Generator, Iterator
from functools import cached_property, partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

from ... import _budget as budget
from ..._audit.terms import evaluate
from ..._model.arrays import Array
from ..._model.model import Function
from ..._model.solution import Status
from ..._prepare.canonical import Canonical
from .best import Record
from .cutting import NodeProgram
from .frame import Frame
from .moves import Moves
from .windows import hull

_ROUGH = 1e-3  # the tolerance of a relaxation that only has to rank choices
_REMEMBERED = 1_000_000  # values of keys, in all the choices that have been tried
_KICKS = 2, 6  # random moves, to leave a local optimum
_SHARE = 0.25  # of the time, while HiGHS searches
# The work of a descent from a new point, and of scoring a choice directly, in runs of the LP.
_DESCENT, _SCORE = 100.0, 0.1


class _Trial(NamedTuple):
    value: float  # inf if it could not be completed
    keys: Array


_Steps = Generator[None, None, _Trial]  # yields after each relaxation


class LocalSearch:
    """``rounded`` once the dives are done, and ``settled`` once a local optimum is reached.

    If the model's terms are convex, ``bound`` is that of its relaxation, in the form's units.
    """

    def __init__(self, form: Canonical, record: Record) -> None:
        self._model, self._record = form.model, record
        self.frame = Frame(form, form.model.with_terms(hull))
        self._convex = all(term.convex for term in form.model.terms)
        self._steps = self._walk()
        self._tried: dict[bytes, float] = {}
        self.rounded, self.settled, self.bound = False, False, -np.inf
        self._resume = self._other_work = 0.0

    @cached_property
    def program(self) -> NodeProgram:
        return NodeProgram(self.frame.extension, self._record.options)

    @cached_property
    def _moves(self) -> Moves:
        return Moves(self.frame)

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
        return self.frame.adopt_value(self._record.cutoff)

    def _walk(self) -> Iterator[None]:
        moves, record = self._moves, self._record
        box = self.frame.extension.lower, self.frame.extension.upper
        if record.x is None and moves.keys.size and (blind := moves.filled()) is not None:
            yield from self._try(blind, np.inf)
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
            if record.x is not None and self._cutoff < best.value:
                best = current = _Trial(self._cutoff, self.frame.adopt(record.x)[moves.keys])
            for keys in moves.neighbours(current.keys):
                if (trial := (yield from self._try(keys, current.value))).value < current.value:
                    current = trial
                    break
            else:
                self.settled, best = True, min(best, current, key=lambda each: each.value)
                current = yield from self._kicked(best.keys)

    def _holding(self, columns: Array, values: Array) -> tuple[Array, Array]:
        lower, upper = self.frame.extension.lower.copy(), self.frame.extension.upper.copy()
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
            if values.size == self.frame.extension.width:
                self._other_work += _SCORE
                broken = any(_value(f, values) > 1e-9 for f in self._model.constraints)
                self._tried[name] = np.inf if broken else self._score(values)
                yield
            else:
                box = self._holding(self._moves.keys, values)
                self._tried[name] = (yield from self._dive(*box, cutoff)).value
        return _Trial(self._tried[name], values)

    def _dive(self, lower: Array, upper: Array, cutoff: float) -> _Steps:
        """Fix the variables that are nearest to whole, and solve again. Undo a dead end once."""
        frame, keys, other = self.frame, self._moves.keys, None
        cutoff = cutoff if self._convex else np.inf  # a hull's value is no bound on the model's
        z = np.clip(0.0, lower, upper)
        while True:
            status, found, bound = Status.INFEASIBLE, None, np.inf
            if (box := frame.narrowed(lower, upper)) is not None:
                must_branch = partial(frame.must_branch, *box)
                status, found, bound = self.program.solve(*box, cutoff, _ROUGH, must_branch)
                if (
                    self._convex
                    and lower is frame.extension.lower
                    and upper is frame.extension.upper
                ):
                    self.bound = max(self.bound, bound)
            if found is not None and self._record.x is None:
                self._record.offer(frame.decisions(frame.rounded(found)))
            if box is None or found is None or status != Status.OPTIMAL or bound >= cutoff:
                yield
                if other is None:
                    return _Trial(np.inf, z[keys].round())
                (lower, upper), other = other, None
            elif frame.must_branch(*box, z := found):
                yield
                (lower, upper), other = self._fixings(z, *box)
            else:
                value = self._score(z)
                yield
                return _Trial(value, frame.extension.at(frame.snapped(z))[keys].round())

    def _fixings(self, z: Array, lower: Array, upper: Array) -> list[tuple[Array, Array]]:
        """A box with up to a tenth of the fractions raised, and one with the first lowered."""
        if (switch := self.frame.conflict(z, lower, upper)) is not None:
            columns, below = np.array([switch]), np.zeros(1)
        else:
            columns = self.frame.fractional(z)
            if (among_keys := np.isin(columns, self._moves.keys)).any():
                columns = columns[among_keys]
            count = min(columns.size // 10, np.count_nonzero(z[columns] % 1 > 0.5))
            columns = columns[np.argsort(-(z[columns] % 1))[: max(count, 1)]]
            below = np.floor(z[columns])
        raised, lowered = lower.copy(), upper.copy()
        raised[columns], lowered[columns[0]] = below + 1, below[0]
        return [(raised, upper), (lower, lowered)]

    def _score(self, z: Array) -> float:
        """The model's value at z, which is offered if it might be the best."""
        if (value := _value(self._model.objective, self.frame.snapped(z))) < self._cutoff:
            self._record.offer(self.frame.decisions(z))
        return value

    def _restart(self) -> Iterator[None]:
        """With no whole variables: descend from between the best point and a random vertex."""
        record, random = self._record, self._moves.random
        while not self._convex:
            if (z := self.program.extreme(random.normal(size=self._model.size)).z) is None:
                return
            x, self._other_work = self.frame.decisions(z), self._other_work + _DESCENT
            record.offer(x if record.x is None else x + random.random() * (record.x - x))
            yield


def _value(function: Function, x: Array) -> float:
    terms = (evaluate(term, term.operator.apply(x) + term.offset) for term in function.terms)
    return float(function.linear @ x) + function.constant + sum(terms)
