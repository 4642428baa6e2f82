"""Report a finding as a Solution, in the user's terms."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .. import _budget as budget
from .._audit.audit import Audit
from .._audit.report import levels_at, outcomes_at
from .._model.arrays import Array
from .._model.duals import to_duals
from .._model.lowering import Lowered
from .._model.solution import History, Solution, Status
from .attempt import Result, Start
from .messages import message
from .strategy import Solver


def conclude(lowered: Lowered, found: Result, tol: float, seconds: float) -> Solution:
    audit, sign = found.audit, lowered.sign
    nothing = np.full(lowered.model.size, np.nan)
    x = nothing if found.x is None else found.x.copy()  # it may be the read-only start
    if found.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        audit = audit._replace(
            bound=np.inf if found.status == Status.INFEASIBLE else -np.inf, gap=np.inf
        )
    return Solution(
        x=x,
        y=outcomes_at(lowered, audit.point),
        value=float(sign * audit.value) + 0.0,
        bound=float(sign * audit.bound) + 0.0,
        gap=float(audit.gap),
        violation=float(audit.violation),
        status=found.status,
        message=message(lowered, found, tol),
        method=found.method,
        iterations=int(found.iterations),
        seconds=seconds,
        duals=to_duals(lowered, found.dual),
        history=_history(found, audit, sign),
        rho=_rho(lowered),
        levels=levels_at(lowered, audit.point),
        ray=nothing if found.ray is None else found.ray,
        dual_residual=float(audit.dual_residual),
        formulation=found.formulation,
        tol=tol,
        labels=lowered.labels,
    )


def unsolved(lowered: Lowered, x: Array | None, method: str, tol: float) -> Solution:
    """Report a problem that the budget left no time for."""
    model, result = lowered.model, Solver(method).unstarted(x)
    if lowered.denominator is None:
        return conclude(lowered, result.audited(model), tol, 0.0)
    return conclude(lowered, result.audited_ratio(model, lowered.denominator), tol, 0.0)


def cut_short(
    members: Sequence[tuple[Lowered, Start]], method: str, tol: float
) -> Iterator[Solution]:
    """Report the members of a batch that the budget left no time for, each at its start.

    There may be thousands, so once even that would take too long they share one report's NaNs.
    """
    blank = unsolved(members[0][0], None, method, tol)
    for lowered, (x, _) in members:
        if x is None and lowered.denominator is None and not lowered.is_discrete:
            x = lowered.model.region.middle
        if x is None or budget.overdue():
            bound = -lowered.sign * np.inf
            yield replace(blank, bound=bound, rho=_rho(lowered), labels=lowered.labels)
        else:
            yield unsolved(lowered, x, method, tol)


def _rho(lowered: Lowered) -> Array:
    return np.array([place.rho for place in lowered.places])


def _history(found: Result, audit: Audit, sign: int) -> History:
    """The solver's own checks, with the audited figures as the last entry."""
    rows = np.empty((0, 5)) if found.history is None else found.history
    last = [found.iterations, audit.value, audit.bound, audit.gap, audit.violation]
    iterations, value, bound, *rest = np.vstack([rows[rows[:, 0] < found.iterations], last]).T
    return History(iterations.astype(int), sign * value + 0.0, sign * bound + 0.0, *rest)
