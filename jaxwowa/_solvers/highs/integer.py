"""Integer variables: branch and bound on the primal model."""

from dataclasses import replace

import numpy as np

from ..._model.arrays import Array
from ..._model.audit import audit
from ..._model.solution import Status
from ..attempt import Attempt, Options
from .diagnosis import diagnose
from .engine import LIMITS, TIGHT, Engine, Session
from .model import Model
from .program import Program

_INTEGRALITY = (1e-7, 1e-9)  # HiGHS's tolerance, in the first search and in a second one
_POLISH_SECONDS = 0.5  # granted even after the deadline


def solve_integer(engine: Engine, model: Model) -> Attempt:
    form, tol = model.form, engine.options.tol
    # HiGHS's relative gap must see the same constant as the audit's.
    shift = form.problem._constant / form.scales.objective
    program = replace(model.program, constant=model.program.constant + model.weight * shift)
    attempt = Attempt(Status.NUMERICAL_ERROR, "highs", note="HiGHS's search gave no usable point.")
    for integrality in _INTEGRALITY:
        settings = {
            "mip_rel_gap": tol / 2,
            "mip_abs_gap": 0.0,
            "mip_feasibility_tolerance": integrality,
        }
        run = Session(engine, program).run(settings)
        if run.status not in (Status.OPTIMAL, *LIMITS):
            if attempt.x is None and (verdict := _without_optimum(engine, model, settings)):
                return verdict
            continue
        bound = run.bound / model.weight - shift
        if run.x is not None:
            x = _polished(engine, program, run.x)
            claimed = float(form.restore_value(bound))
            found = audit(
                form.problem, form.restore_x(x), form.no_duals(), tol=tol, claimed=claimed
            )
            if found.error <= tol:
                return Attempt(Status.OPTIMAL, "highs", x=x, bound=bound)
            note = f"After rounding, HiGHS's point has an error of {found.error:.1e}."
            attempt = replace(attempt, x=x, bound=bound, note=note)
        if run.status in LIMITS:
            return replace(attempt, status=run.status, bound=bound, note="")
    return attempt


def _polished(engine: Engine, program: Program, x: Array) -> Array:
    """Round the integer variables, and solve again for the others."""
    q, integer = program.decisions, np.asarray(program.integer)
    x = np.where(integer, np.round(x), x)
    if integer.all():
        return x
    box = (np.where(integer, x, side[:q]) for side in (program.lower, program.upper))
    fixed = replace(program.with_box(*box), integer=None)
    overtime = max(_POLISH_SECONDS - engine.options.seconds_left, 0.0)
    options = Options(engine.options.tol, engine.options.deadline + overtime)
    run = Session(Engine(options), fixed).run(TIGHT)
    return x if run.x is None or run.status != Status.OPTIMAL else np.where(integer, x, run.x)


def _without_optimum(engine: Engine, model: Model, settings: dict[str, float]) -> Attempt | None:
    relaxation = diagnose(engine, model, "primal")
    if relaxation is not None and relaxation.status != Status.UNBOUNDED:
        return replace(relaxation, x=None)
    program = replace(model.program, cost=np.zeros_like(model.program.cost))
    # Without presolve, so that a verdict which has no proof is at least reached in two ways.
    run = Session(engine, program).run({**settings, "presolve": "off"})
    if run.status == Status.INFEASIBLE:
        note = "HiGHS's search found that no feasible point has whole numbers where required."
        return Attempt(Status.INFEASIBLE, "highs", note=note)
    if run.status in LIMITS:
        return Attempt(run.status, "highs")
    if relaxation is None or run.x is None:
        return None
    return replace(relaxation, x=_polished(engine, program, run.x))
