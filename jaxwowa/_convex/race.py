"""Race HiGHS against the smoothed solver, so that a wrong first choice costs a bounded factor.

The leader has a head start. After that the two take turns and do equal work, and each resumes where
it stopped. So at worst the race takes the head start, and about twice the work of the better one.

Work is counted in steps, never read from a clock, so a program gets the same answer each time. Its
unit is an entry of a matrix that a pivot reads.
"""

from collections.abc import Callable
from dataclasses import replace
from math import inf

from .._model.model import Model
from .._pdhg.run import iteration_seconds
from .._pdhg.single import SmoothedSolve
from .._presolve.presolve import Presolved
from .._solver import LIMITS, VERDICTS, Incumbent, Options, Result, Start

PATIENCE = 5_000  # iterations; where the smoothed solver is the better route, it seldom needs more
_ENTRY_SECONDS = 1.5e-9  # the rate of exchange: a pivot takes 0.3 to 8 ns for each entry of its LP
_LEAST_TURN = 200  # iterations, which cost about as much as setting them up
_GROWTH = 1.25  # from one turn to the next, so that neither side is ever far behind

ExactRoute = Callable[[Options, Start], Result]


def iteration_work(model: Model) -> float:
    return iteration_seconds(model) / _ENTRY_SECONDS


class _OvertakenError(Exception):
    """The smoothed solver has a verdict, so HiGHS's route is abandoned wherever it stands."""

    def __init__(self, result: Result) -> None:
        self.result = result


class Race:
    """HiGHS's route runs as it would alone, and gives this `Rival` its turns."""

    def __init__(self, presolved: Presolved, options: Options, start: Start) -> None:
        self._presolved, self._options, self._start = presolved, options, start
        self._smoothed = SmoothedSolve(presolved, options, start)
        self._lead, self.due = 0.0, inf  # the lead is the smoothed solver's, and may be negative

    @property
    def _step(self) -> float:
        """The work of one of the smoothed solver's iterations."""
        return self._smoothed.seconds / _ENTRY_SECONDS

    def led_by_highs(self, exact: ExactRoute, usual_work: float = 0.0) -> Result:
        """Its head start is what it usually needs, or what the other might if that is more."""
        return self._finish(exact, -max(usual_work, PATIENCE * self._step), self._start)

    def led_by_smoothed(self, exact: ExactRoute, iterations: int) -> Result:
        """HiGHS starts from the point that the head start has reached."""
        found = self._smoothed.run(iterations, shown=True)
        if found is not None and self._is_final(found):
            return found
        return self._finish(exact, self._smoothed.iterations * self._step, self._smoothed.best)

    def take_turn(self, work: float) -> None:
        """Catch up with HiGHS, which has done this much."""
        found = self._smoothed.run(int((work + self._lead) / self._step))
        if found is not None and found.status in VERDICTS:
            raise _OvertakenError(found)
        self._schedule()

    def _schedule(self) -> None:
        done = self._smoothed.iterations
        then = max(_GROWTH * done, done + _LEAST_TURN)
        self.due = inf if self._smoothed.result else then * self._step - self._lead

    def _finish(self, exact: ExactRoute, lead: float, start: Start) -> Result:
        self._lead, smoothed = lead, self._smoothed
        self._schedule()
        try:
            by_highs = exact(replace(self._options, rival=self), start)
        except _OvertakenError as overtaken:
            return overtaken.result
        if by_highs.status in VERDICTS or (by_highs.status in LIMITS and not smoothed.iterations):
            return by_highs
        if by_highs.status not in LIMITS:  # HiGHS has failed, so the other goes on alone
            smoothed.run(smoothed.iterations + PATIENCE, shown=True)
        other = smoothed.result or smoothed.stop(by_highs.status)
        ordered = (by_highs, other) if self._is_final(other) else (other, by_highs)
        return best_of(self._presolved, self._options, *ordered)

    def _is_final(self, found: Result) -> bool:
        """Whether a smoothed result has a verdict, or met a limit of the user's own."""
        return found.status in VERDICTS or (
            found.status in LIMITS and self._options.limit_reached(found.iterations) is not None
        )


def best_of(presolved: Presolved, options: Options, first: Result, second: Result) -> Result:
    """The second result. Without a verdict, it gets the better point and bound of the two."""
    if second.status in VERDICTS or first.x is None:
        return second
    best = Incumbent(presolved, options.tol)
    for each in (first, second):
        if each.x is not None:
            best.offer(each.x, each.dual)
    found = best.result(second.status, second.method, second.note)
    return replace(
        found, formulation=second.formulation, iterations=second.iterations, history=second.history
    )
