"""Report a finding as a Solution, in the user's terms."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import _budget as budget
from .._audit.audit import Audit
from .._audit.report import levels_at, outcomes_at
from .._model.arrays import Array
from .._model.duals import to_duals
from .._model.lowering import Lowered
from .._model.solution import History, Solution, Status
from .attempt import Attempt, Start
from .finding import Finding, audited, audited_ratio
from .messages import message
from .strategy import Solver


def conclude(lowered: Lowered, found: Finding, tol: float, seconds: float) -> Solution:
    attempt, audit, sign = found.attempt, found.audit, lowered.sign
    nothing = np.full(lowered.model.size, np.nan)
    x = nothing if attempt.x is None else attempt.x.copy()  # it may be the read-only start
    if found.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        audit = audit._replace(
            bound=np.inf if found.status == Status.INFEASIBLE else -np.inf, gap=np.inf
        )
    return Solution(
        x=x,
        y=outcomes_at(lowered, x, found.measured),
        value=float(sign * audit.value) + 0.0,
        bound=float(sign * audit.bound) + 0.0,
        gap=float(audit.gap),
        violation=float(audit.violation),
        status=found.status,
        message=message(lowered, found, tol),
        method=attempt.method,
        iterations=int(attempt.iterations),
        seconds=seconds,
        duals=to_duals(lowered, found.model, attempt.dual),
        history=_history(attempt, audit, sign),
        rho=_rho(lowered),
        levels=levels_at(lowered, x, found.measured),
        ray=nothing if attempt.ray is None else attempt.ray,
        dual_residual=float(audit.dual_residual),
        formulation=attempt.formulation,
        tol=tol,
        labels=lowered.labels,
    )


def cut_short(unsolved: Sequence[tuple[Lowered, Start]], method: str, tol: float) -> list[Solution]:
    """Report problems of one shape that the budget left no time for, each at its start.

    There may be thousands, so those without a start, or without time to measure it, share the NaNs
    of one report.
    """

    def report(lowered: Lowered, x: Array | None) -> Solution:
        attempt = Solver(method).unstarted(x)
        if lowered.denominator is None:
            return conclude(lowered, audited(lowered.model, attempt), tol, 0.0)
        return conclude(
            lowered, audited_ratio(lowered.model, lowered.denominator, attempt), tol, 0.0
        )

    blank = report(unsolved[0][0], None)
    return [
        replace(blank, bound=-lowered.sign * np.inf, rho=_rho(lowered), labels=lowered.labels)
        if start.x is None or budget.overdue()
        else report(lowered, start.x)
        for lowered, start in unsolved
    ]


def _rho(lowered: Lowered) -> Array:
    return np.array([place.rho for place in lowered.places])


def _history(attempt: Attempt, audit: Audit, sign: int) -> History:
    """The solver's own checks, with the audited figures as the last entry."""
    rows = np.empty((0, 5)) if attempt.history is None else attempt.history
    last = [attempt.iterations, audit.value, audit.bound, audit.gap, audit.violation]
    iterations, value, bound, *rest = np.vstack([rows[rows[:, 0] < attempt.iterations], last]).T
    return History(iterations.astype(int), sign * value + 0.0, sign * bound + 0.0, *rest)
