"""Iterate on a whole stack, with no work on the host for any one member.

It handles only the plain course of a solve. A member that stalls or reaches a limit is left, and
``termination.py`` finds out why.
"""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

from .. import _budget as budget
from .._model.arrays import Array
from .._model.stacks import DualStack, ModelStack
from .._solver import Options
from .pacing import Pace, work_seconds
from .saddle import Goal, Saddle, State
from .stack_setup import StackedSaddle
from .taped import advance_stack
from .termination import DEFAULT_ITERATIONS, FIRST_LOOK, MARGIN, STALLED

# The audit wants a point that meets its constraints to rounding. So once a member is near, its
# right sides move inwards by what costs one share of tol, and it goes on to an error of the other.
_NEAR, _INSIDE, _REMAINDER = 30.0, 0.5, 0.4

StackAdvance = Callable[[tuple[Array, ...], State, Goal], tuple[State, Array]]
"""``advance`` for every member of a saddle, with these right sides in place of its own."""


class StackAnswers(NamedTuple):
    converged: Array  # by the iteration's own estimate
    x: Array
    dual: DualStack
    iterations: Array
    histories: list[Array]


def on_tape(saddle: Saddle) -> StackAdvance:
    return partial(advance_stack, saddle)


@np.errstate(all="ignore")
def run_stack(
    stack: ModelStack,
    options: Options,
    load: Callable[[Saddle], StackAdvance],
) -> StackAnswers:
    prepared = StackedSaddle(stack)
    saddle, state = prepared.saddle, prepared.initial_state()
    advance, limits, members = load(saddle), saddle.limits, len(state.error)
    pace, tol = Pace(members * work_seconds(stack.first)), options.tol
    most = min(options.max_iterations or DEFAULT_ITERATIONS, 2**28)

    going, rough = np.ones(members, bool), np.full(members, bool(limits))
    look, seen = np.full(members, FIRST_LOOK), np.full(members, np.inf)
    fine, traces = tol * (_REMAINDER / len(limits) if limits else MARGIN), []
    converged = ~going
    while going.any() and not budget.expired():
        done, target, began = state.iterations, np.where(rough, _NEAR * tol, fine), perf_counter()
        pause = np.minimum(look, done + pace.per_call)
        limit = going * np.minimum(most, done + pace.affordable(budget.seconds_left()))
        # Members in lock step would idle while the one with the rarest checks goes on.
        state, trace = advance(limits, state, Goal(target, pause, limit, 0 * limit))
        pace.record(int((state.iterations - done).max()), perf_counter() - began)
        traces.append(trace[:, : (trace[..., 0] > 0).any(axis=0).sum()])

        arrived = going & (state.error <= target)
        converged |= arrived & ~rough
        due = going & ~arrived & (state.iterations >= look)
        going &= ~(converged | due & ~(state.error < STALLED * seen)) & (state.iterations < most)
        look, seen = np.where(due, 2 * look, look), np.where(due, state.error, seen)
        if (near := arrived & rough).any():
            limits, state = _aim_inside(limits, state, near, tol)
            rough, seen = rough & ~near, np.where(near, np.inf, seen)
    histories = _histories(traces, prepared.worth[0])
    return StackAnswers(converged, *prepared.answers(state), state.iterations, histories)


def _aim_inside(
    limits: tuple[Array, ...], state: State, chosen: Array, tol: float
) -> tuple[tuple[Array, ...], State]:
    """Tighten the chosen members' constraints, and forget their best points."""
    affordable = state.primal.scale / (len(limits) * np.abs(state.dual.multipliers))
    margins = _INSIDE * tol * np.minimum(affordable, np.maximum(np.abs(limits), 1))
    worst = np.where(chosen, np.inf, 0)
    primal = state.primal._replace(
        violation=state.primal.violation + worst, breach=state.primal.breach + worst
    )
    tighter = tuple(limits - np.where(chosen, margins, 0))
    return tighter, state._replace(primal=primal, error=state.error + worst)


def _histories(traces: list[Array], worth: Array) -> list[Array]:
    """Each member's rows of iterations, value, bound, gap and violation."""
    rows = np.concatenate([np.empty((len(worth), 0, 5)), *traces], axis=1)
    rows[..., 3] = np.abs(rows[..., 1] - rows[..., 2]) / rows[..., 3]
    rows[..., 1:3] *= worth[:, None, None]
    used = rows[..., 0] > 0
    ends, rows = np.cumsum(used.sum(axis=1)).tolist(), rows[used]
    return [rows[start:end] for start, end in zip([0, *ends], ends, strict=False)]
