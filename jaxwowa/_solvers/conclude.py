"""Turn a solver's claim into a Solution, as far as the audit of the user's data bears it out."""

import numpy as np

from .._model.audit import Audit, audit, proves_infeasible, proves_unbounded
from .._model.canonical import Canonical
from .._model.centring import Centred
from .._model.solution import History, Solution, Status
from .attempt import Attempt

_MESSAGES = {
    Status.OPTIMAL: "Optimal within {tol:g}.",
    Status.INFEASIBLE: "No point meets all the constraints; relax those with nonzero duals.",
    Status.UNBOUNDED: "The objective improves for ever along the ray; limit those variables.",
    Status.TIME_LIMIT: "Stopped at the time limit{best}; raise time_limit or tol.",
    Status.ITERATION_LIMIT: "Stopped at the iteration limit{best}; raise max_iterations or tol.",
    Status.NUMERICAL_ERROR: "Could not certify {tol:g}{best}; raise tol or try another method.",
}


def conclude(
    centred: Centred, form: Canonical, attempt: Attempt, tol: float, seconds: float
) -> Solution:
    problem, status, note = centred.original, attempt.status, attempt.note
    integer = problem._region.integer.any()
    nothing = np.full(form.cost.size, np.nan)
    x = nothing if attempt.x is None else form.restore_x(attempt.x)
    ray = nothing if attempt.ray is None else attempt.ray * form.scales.x
    duals = form.no_duals() if attempt.duals is None else form.restore_duals(attempt.duals)
    duals = centred.restore(duals, ray=status == Status.INFEASIBLE)
    claimed = None
    if integer:
        bound = -np.inf if attempt.bound is None else attempt.bound
        claimed = float(form.restore_value(bound)) + centred.drop
    found = attempt.audit
    if found is None or integer or form.problem is not problem:
        found = audit(problem, x, duals, tol=tol, claimed=claimed)

    if status == Status.INFEASIBLE:
        # Where only integrality is to blame there is no ray, and HiGHS's word must do.
        proved = integer or proves_infeasible(problem, duals)
    elif status == Status.UNBOUNDED:
        proved = found.violation <= tol and proves_unbounded(problem, ray)
    else:
        proved = status != Status.OPTIMAL or found.error <= tol
    if not proved:
        note = f"The solver reported {status}, but its certificate failed the check."
        status = Status.NUMERICAL_ERROR
    if status in (Status.INFEASIBLE, Status.UNBOUNDED):
        endless = np.inf if status == Status.INFEASIBLE else -np.inf
        found = found._replace(bound=problem._sign * endless, gap=np.inf)

    best = f" with a gap of {found.gap:.1e} and a violation of {found.violation:.1e}"
    message = _MESSAGES[status].format(tol=tol, best=best if attempt.x is not None else "")
    return Solution(
        x=x,
        y=found.y,
        value=found.value,
        bound=found.bound,
        gap=found.gap,
        violation=found.violation,
        status=status,
        message=f"{message} {note}".strip(),
        method=attempt.method,
        iterations=int(attempt.iterations),
        seconds=seconds,
        duals=duals,
        history=_history(centred, form, attempt, found),
        rho=np.array([bound.rho for bound in problem.subject_to]),
        levels=found.levels,
        ray=ray,
        dual_residual=found.dual_residual,
        formulation=attempt.formulation,
        tol=tol,
        labels=problem._labels,
    )


def _history(centred: Centred, form: Canonical, attempt: Attempt, found: Audit) -> History:
    """The solver's own checks, with the audited figures as the last entry."""
    rows = np.empty((0, 5)) if attempt.history is None else attempt.history
    rows = rows[rows[:, 0] < attempt.iterations]
    rows[:, 1:3] = form.restore_value(rows[:, 1:3]) + centred.drop
    last = [attempt.iterations, found.value, found.bound, found.gap, found.violation]
    iterations, *rest = np.vstack([rows, last]).T
    return History(iterations.astype(int), *rest)
