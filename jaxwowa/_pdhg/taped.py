"""The iteration recorded as a tape, for problems so small that NumPy's calls would be the cost."""

from collections.abc import Hashable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._kernels.replay import Recording, TapedBudgets, TapedProjector, signature
from .._kernels.tape import Code, Tape, map_leaves
from .._model.arrays import Array
from .engine import ArrayEngine, Machine
from .saddle import Goal, Saddle, State, is_stacked
from .step import CHECKS_PER_CALL, advance

_MOST_RECORDINGS = 64

_recordings: dict[Hashable, Recording] = {}


def _advance(tape: Tape, saddle: Saddle, state: State, goal: Goal) -> tuple[State, Array]:
    most = partial(tape.apply, Code.MOST)
    xp: Any = SimpleNamespace(
        inf=np.inf,
        finfo=np.finfo,
        int32=int,
        abs=abs,
        maximum=most,
        greater=lambda a, b: a > b,
        logical_not=lambda a: ~a,
        where=partial(tape.apply, Code.WHERE),
        concatenate=tape.concatenate,
        zeros=lambda shape, _: tape.fresh(shape[0] * shape[1]),  # memory starts as zeros
    )
    engine = ArrayEngine(
        xp=xp,
        choose=tape.choose,
        least=partial(tape.apply, Code.LEAST),
        most=most,
        dot=tape.dot,
        real=lambda number, _: number,
        repeat=tape.repeat,
        while_loop=tape.while_loop,
        set_row=tape.set_row,
        products=lambda A: (A.forward, A.backward),
        projector=TapedProjector,
        budget_projector=TapedBudgets,
    )
    return advance(Machine(engine, saddle), state, goal)


def recorded(saddle: Saddle, state: State) -> Recording:
    """``advance`` for float64 problems of this shape, called on ``(saddle, state, goal)``."""
    key = signature(saddle)
    if (recording := _recordings.get(key)) is None:
        if len(_recordings) >= _MOST_RECORDINGS:
            _recordings.clear()
        like = map_leaves(np.array, state), np.empty((CHECKS_PER_CALL, 5))
        recording = _recordings[key] = Recording(_advance, (saddle, state, Goal(0.0, 0, 0)), like)
    return recording


class TapedRunner:
    def __init__(self, saddle: Saddle, state: State) -> None:
        self._saddle, self._recording = saddle, recorded(saddle, state)

    def advance(self, state: State, goal: Goal) -> tuple[State, Array]:
        return self._recording((self._saddle, state, goal))


def advance_stack(
    saddle: Saddle, limits: tuple[Array, ...], state: State, goal: Goal
) -> tuple[State, Array]:
    """``advance`` for each member of a stack in turn."""
    saddle = saddle._replace(limits=limits)

    def first(leaf: Any) -> Any:
        return leaf[0] if is_stacked(leaf) else leaf

    matrices = tuple(C[0] if C.ndim > 2 else C for C in saddle.matrices)
    one = map_leaves(first, saddle)._replace(matrices=matrices)
    return recorded(one, map_leaves(first, state))((saddle, state, goal), len(state.error))
