"""Solve the paper's primal or dual model, and hold HiGHS's answer to the audit."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ... import _budget as budget
from ..._model.arrays import Array
from ..._model.model import DualPoint
from ..._model.regions import Region
from ..._model.solution import Status
from ..._prepare.canonical import Canonical
from ..attempt import LIMITS, VERDICTS, Incumbent, Options, Result
from ..progress import progress_bar
from .cost import default_settings, require_memory
from .diagnosis import diagnose
from .engine import TIGHT, Engine
from .full import FullModel
from .memory import Memory
from .repair import nearest_point
from .session import HighsRun, Session

_RESOLUTION = 1e-11  # of a constraint, in canonical units
_ROUNDING = 1e-14  # of a value, in canonical units
_NOISE = 1e-9  # in a decision, at HiGHS's tolerances
_CAREFUL: dict[str, Any] = {"solver": "simplex", "presolve": "off", **TIGHT}
# Each mends another failing. The strategies are equilibration, none, and by the largest entry.
_LAST_RESORTS: tuple[dict[str, Any], ...] = (
    {"simplex_scale_strategy": 2},
    {"simplex_scale_strategy": 0, "simplex_strategy": 4},  # the primal simplex method
    {"simplex_scale_strategy": 4, "presolve": "on"},
    {"solver": "ipm", "presolve": "on"},
)


def solve_model(
    form: Canonical, formulation: str, options: Options, memory: Memory | None = None
) -> Result:
    """Solve the "primal" model (23)-(34) or the "dual" (35)-(36), with all their variables."""
    require_memory(form.model, formulation)
    with progress_bar(options.progress, "iterations") as progress:
        engine = Engine(options, progress)
        attempt = solve_full(engine, form, formulation, Incumbent(form, options.tol), memory)
    return replace(attempt, formulation=formulation, iterations=engine.iterations)


def solve_full(
    engine: Engine, form: Canonical, formulation: str, best: Incumbent, memory: Memory | None = None
) -> Result:
    """Try harder until the audit passes, or a ray shows that there is no optimum."""
    with suppress(budget.OverdueError):
        if not engine.limit_reached:
            return _solve_full(engine, form, formulation, best, memory)
    return best.result(engine.limit_reached or Status.TIME_LIMIT, "highs")


def _solve_full(
    engine: Engine, form: Canonical, formulation: str, best: Incumbent, memory: Memory | None
) -> Result:
    model, tol = form.model, engine.options.tol
    full, diagnosed = FullModel(model), False
    for solved, run in _runs(engine, full, formulation, memory):
        if run.z is not None and run.status in (Status.OPTIMAL, *LIMITS):
            x = run.z[: model.size]
            x = x if run.status == Status.OPTIMAL else nearest_point(model.region, x)
            dual = None if run.multipliers is None else solved.dual_point(run.multipliers)
            if optimal := offer_vertex(best, model.region, x, dual, tol):
                return optimal
        if run.status in LIMITS:
            return best.result(run.status, "highs")
        if is_rounding(best, tol):
            break
        if not diagnosed and (run.status != Status.OPTIMAL or best.error == np.inf):
            diagnosed = True
            verdict = diagnose(engine, form, full, formulation)
            if verdict is not None and verdict.status in VERDICTS:
                return verdict
    return best.result(engine.limit_reached or Status.NUMERICAL_ERROR, "highs", shortfall(best))


def offer_vertex(
    best: Incumbent, region: Region, x: Array, dual: DualPoint | None, tol: float
) -> Result | None:
    """The optimal result, if this pair completes one."""
    if (audit := best.offer(x, dual)).error <= tol:
        return Result.of(audit, Status.OPTIMAL, "highs")
    # A huge entry magnifies the noise in a decision that is next to its limit.
    snapped = x
    for limit in (region.lower, region.upper):
        snapped = np.where(np.abs(x - limit) <= _NOISE, limit, snapped)
    if best.error > tol and (snapped != x).any():
        best.offer(snapped, dual)
    return best.result(Status.OPTIMAL, "highs") if best.error <= tol else None


def is_rounding(best: Incumbent, tol: float) -> bool:
    """Whether value and bound are as close as HiGHS can bring them, though the audit wants more."""
    if (audit := best.best) is None:
        return False
    return audit.violation <= tol and abs(audit.value - audit.bound) <= _ROUNDING


def shortfall(best: Incumbent) -> str:
    """A sentence for the message of a solve that HiGHS could not finish."""
    found = f"an error of {best.error:.1e} at best" if best.error < np.inf else "no certificate"
    return f"HiGHS reached {found}."


def _runs(
    engine: Engine, full: FullModel, formulation: str, memory: Memory | None
) -> Iterator[tuple[FullModel, HighsRun]]:
    """The usual run, then ever more careful ones, each with the model that it solved."""
    settings = default_settings(full.model, formulation)
    tolerances = dict.fromkeys(TIGHT, min(max(engine.options.tol, 1e-9), 1e-7))
    session = Session(engine, full.program, formulation)
    lines = full.program.cost.size, full.program.cost.size + full.program.row_upper.size
    if memory and memory.full and (memory.full[1].size, memory.full[0].size) == lines:
        session.set_basis(*memory.full)
        settings["solver"] = "simplex"  # the only method that can start from a basis
    run = session.run(settings | tolerances)
    if (
        memory
        and run.status == Status.OPTIMAL
        and run.z is not None
        and run.multipliers is not None
    ):
        basic = session.basis(run.multipliers)
        memory.full = None if basic is None else (basic, run.z)
    yield full, run
    yield full, session.run(_CAREFUL)
    # Dividing a row by its huge entry can hide its ordinary ones, so the plain rows get a turn.
    divided = any((block.units > 1).any() for block in full.lifting.blocks)
    for each in (full, FullModel(full.model, rescale=False)) if divided else (full,):
        # A bound at the very end of its feasible range leaves no room for rounding.
        program, row_upper = each.program, each.program.row_upper.copy()
        row_upper[full.model.region.b.size : program.constraints] += each.weight * _RESOLUTION
        for change in _LAST_RESORTS:
            session = Session(engine, replace(program, row_upper=row_upper), formulation)
            yield each, session.run(_CAREFUL | change)
