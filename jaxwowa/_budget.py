"""The time budget of one public call: its deadline, which Ctrl-C brings forward to now.

The budget is a context variable, like the precision of ``decimal``, so every loop can consult it
and no caller can forget to pass it on. A loop that searches stops once the budget has `expired`.
One that finishes the best point so far, by repair or polishing, stops once it is `overdue`.
Set-up has nothing to show until it is complete, so it calls `check`, and whoever holds the best
point so far catches the error.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from math import inf
from time import perf_counter
from typing import Any, TypeVar

Answer = TypeVar("Answer")

# A limit is to be kept within 10% plus 0.3 s. Finishing gets a share of each, and the rest is for
# the step that is under way when time runs out, and for the audit.
_GRACE_SHARE, _GRACE_SECONDS = 0.05, 0.05


class OverdueError(Exception):
    """The budget ran out in work that cannot return a partial result."""


@dataclass(frozen=True)
class _Budget:
    deadline: float  # on the clock of time.perf_counter
    grace: float
    interrupts: list[tuple[float, BaseException]]  # when Ctrl-C came, and what its handler raised
    overtime: bool = False  # whether searches may use the grace too

    def remaining(self, *, grace: bool) -> float:
        end = self.deadline + self.grace * grace
        if self.interrupts:
            end = min(end, self.interrupts[0][0] + _GRACE_SECONDS * grace)
        return end - perf_counter()


_UNLIMITED = _Budget(inf, 0.0, [])
_current: ContextVar[_Budget] = ContextVar("budget", default=_UNLIMITED)


def seconds_left() -> float:
    """For searching. Infinite if there is no limit, and negative once it has passed."""
    budget = _current.get()
    return budget.remaining(grace=budget.overtime)


def expired() -> bool:
    return seconds_left() <= 0


def overdue() -> bool:
    return _current.get().remaining(grace=True) <= 0


def interrupted() -> bool:
    return bool(_current.get().interrupts)


def check() -> None:
    if overdue():
        raise OverdueError


@contextmanager
def _using(budget: _Budget) -> Iterator[None]:
    token = _current.set(budget)
    try:
        yield
    finally:
        _current.reset(token)


def at_most(seconds: float) -> AbstractContextManager[None]:
    """A context in which the deadline is no further away than this."""
    budget = _current.get()
    return _using(replace(budget, deadline=min(budget.deadline, perf_counter() + seconds)))


def overtime(granted: bool = True) -> AbstractContextManager[None]:
    """A context for a search that is part of finishing, such as the LP that repairs a point."""
    budget = _current.get()
    return _using(replace(budget, overtime=budget.overtime or granted))


def run_within(time_limit: float | None, work: Callable[[], Answer]) -> Answer:
    """Do the work of a public call under a new budget.

    Ctrl-C ends it as a time limit does. Its ``KeyboardInterrupt`` is raised afterwards, with the
    result as ``solution``. A second Ctrl-C is raised at once.
    """
    seconds = inf if time_limit is None else float(time_limit)
    grace = _GRACE_SECONDS + (_GRACE_SHARE * seconds if seconds < inf else 0.0)
    budget = _Budget(perf_counter() + seconds, grace, [])
    with _using(budget), _deferring_interrupts(budget.interrupts):
        result = work()
        for _, interrupt in budget.interrupts:
            interrupt.solution = result  # type: ignore[attr-defined]
    return result


@contextmanager
def _deferring_interrupts(interrupts: list[tuple[float, BaseException]]) -> Iterator[None]:
    """The program's own handler runs at once. Only what it raises waits for the end."""
    main = threading.current_thread() is threading.main_thread()
    if not main or not callable(handler := signal.getsignal(signal.SIGINT)):
        yield
        return

    def defer(*arguments: Any) -> None:
        try:
            handler(*arguments)
        except BaseException as interrupt:
            interrupts.append((perf_counter(), interrupt))
            if len(interrupts) > 1:
                raise

    signal.signal(signal.SIGINT, defer)
    try:
        yield
    finally:
        if signal.getsignal(signal.SIGINT) is defer:  # the handler may have installed another
            signal.signal(signal.SIGINT, handler)
        if interrupts:
            raise interrupts[0][1]
