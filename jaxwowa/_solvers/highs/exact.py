"""Solve the paper's primal or dual model, and hold HiGHS's answer to the audit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..._model.canonical import Canonical
from ..._model.solution import Status
from ..attempt import Attempt, Options
from ..progress import progress_bar
from .cost import default_settings, require_memory
from .diagnosis import diagnose
from .engine import LIMITS, TIGHT, Engine, Run, Session
from .incumbent import Incumbent
from .integer import solve_integer
from .model import Model
from .repair import nearest_point

_RESOLUTION = 1e-11  # of a bound's limit, in canonical units


def solve_model(form: Canonical, formulation: str, options: Options) -> Attempt:
    """Solve the "primal" model (23)-(34) or the "dual" (35)-(36), with all their variables."""
    integer = form.region.integer.any()
    require_memory(form, formulation)
    with progress_bar(options.progress, "iterations") as progress:
        engine, model = Engine(options, progress), Model(form)
        attempt = (
            solve_integer(engine, model) if integer else solve_linear(engine, model, formulation)
        )
    return replace(attempt, formulation=formulation, iterations=engine.iterations)


def solve_linear(engine: Engine, model: Model, formulation: str) -> Attempt:
    """Try harder until the audit passes, or a ray shows that there is no optimum."""
    form, tol = model.form, engine.options.tol
    best, diagnosed = Incumbent(form, tol), False
    for run in _runs(engine, model, formulation):
        if run.x is not None and run.status in (Status.OPTIMAL, *LIMITS):
            x = run.x if run.status == Status.OPTIMAL else nearest_point(form.region, run.x)
            duals = None if run.multipliers is None else model.duals(run.multipliers)
            if best.offer(x, duals).error <= tol:
                return Attempt(Status.OPTIMAL, "highs", x=x, duals=duals)
        if run.status in LIMITS:
            return best.attempt(run.status, formulation)
        if not diagnosed and (run.status != Status.OPTIMAL or best.duals is None):
            diagnosed = True
            verdict = diagnose(engine, model, formulation)
            if verdict is not None and verdict.status not in LIMITS:
                return verdict
    return best.attempt(engine.limit_reached or Status.NUMERICAL_ERROR, formulation)


def _runs(engine: Engine, model: Model, formulation: str) -> Iterator[Run]:
    """The usual run, then ever more careful ones."""
    settings = default_settings(model.form, formulation)
    tolerances = dict.fromkeys(TIGHT, float(np.clip(engine.options.tol, 1e-9, 1e-7)))
    session = Session(engine, model.program, formulation)
    yield session.run(settings | tolerances)
    careful: dict[str, Any] = {"solver": "simplex", "presolve": "off", **TIGHT}
    yield session.run(careful)
    # A bound at the very end of its feasible range leaves no room for rounding.
    row_upper = model.program.row_upper.copy()
    row_upper[model.form.region.b.size : model.program.constraints] += model.weight * _RESOLUTION
    relaxed = replace(model.program, row_upper=row_upper)
    for change in ({}, {"solver": "ipm", "presolve": "on"}):
        session = Session(engine, relaxed, formulation)
        yield session.run(careful | change)
