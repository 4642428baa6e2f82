"""Exact at scale: solve a small relaxation around a good point, and grow it until it is exact.

The dual (35) has a column z_ik for each outcome and breakpoint, and nearly all of them sit at a
bound. A plan frees only those in doubt. If it gives up, the next starts from the best point so far.
"""

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from ... import _budget as budget
from ..._model.arrays import Array
from ..._model.model import Function, Model
from ..._model.solution import Status
from ..._prepare.canonical import Canonical
from ..attempt import LIMITS, VERDICTS, Incumbent, Options, Result, Start
from ..progress import progress_bar
from . import plans
from .engine import Engine
from .exact import is_rounding, offer_vertex, shortfall, solve_full
from .locate import Location, locate
from .master import SETTINGS
from .memory import Memory
from .pairs import has_few_breakpoints
from .program import least_violation
from .refinement import FEW_DECISIONS, Refinement
from .repair import nearest_point
from .session import Session
from .times import better_formulation, full_seconds

_VERTEX = 1e-9  # the error that is sought, whatever the tolerance, when a vertex is wanted
_ROUNDING = 1e-15  # an error that more rounds cannot mend
_FULL_MODEL_SECONDS = 20.0  # the most that it may be expected to take, as the last resort
_FURTHEST = 1e12  # from the start, in canonical units


class Approach(Enum):
    """How the reduced model gets near the optimum."""

    NEWTON = auto()
    CUTS = auto()
    GIVEN = auto()  # the start is there already


def solve_reduced(
    form: Canonical,
    options: Options,
    start: Start,
    approach: Approach,
    *,
    vertex: bool = True,
    persist: bool = True,
    memory: Memory | None = None,
) -> Result:
    """The full model's optimum, in memory that is linear in the numbers of outcomes and weights.

    Without ``vertex``, any point within the tolerance will do. Without ``persist``, it gives up
    if the first plan does, for a caller that knows a quicker way than cuts.
    """
    with progress_bar(options.progress, "iterations") as progress:
        engine = Engine(options, progress)
        attempt = _ReducedSolve(engine, form, start, memory).run(
            approach, vertex=vertex, persist=persist
        )
    return replace(attempt, formulation="reduced", iterations=engine.iterations)


class _ReducedSolve:
    def __init__(
        self, engine: Engine, form: Canonical, start: Start, memory: Memory | None = None
    ) -> None:
        self._memory = memory
        self._engine, self._form, self._tol = engine, form, engine.options.tol
        self._session, self._best = Session(engine), Incumbent(form, self._tol)
        region, self._start = form.model.region, start
        self._x = region.middle  # the most promising point so far
        if start.x is not None:
            x = np.nan_to_num(start.x, posinf=0, neginf=0)
            self._x = np.clip(x, region.lower, region.upper)

    def run(self, approach: Approach, *, vertex: bool, persist: bool = True) -> Result:
        model, best = self._form.model, self._best
        try:
            found = self._try_plans(approach, vertex=vertex, persist=persist)
        except budget.OverdueError:
            found = Result(Status.TIME_LIMIT, "highs")
        if found is None and persist and full_seconds(model) <= _FULL_MODEL_SECONDS:
            return solve_full(self._engine, self._form, better_formulation(model), best)
        if found is not None and found.status in VERDICTS:
            return found
        best.offer(nearest_point(model.region, self._x), self._start.dual)
        if self._start.x is not None:
            best.offer(self._start.x, None)
        if found is not None and found.status in LIMITS:
            return best.result(found.status, "highs")
        return best.result(Status.NUMERICAL_ERROR, "highs", shortfall(best))

    def _try_plans(self, approach: Approach, *, vertex: bool, persist: bool) -> Result | None:
        model, best, found = self._form.model, self._best, None
        if (location := self._locate(approach)) is not None:
            self._x = np.clip(location.x, model.region.lower, model.region.upper)
            found = self._from_location(location, vertex=vertex)
        # Cuts need several rounds for each decision, but cope with any start and any tie.
        cuts_help = _has_many(model) and model.size <= FEW_DECISIONS
        if found is None and persist and (location is None or cuts_help):
            found = self._pursue(plans.cutting(self._session, model, self._x, best.dual))
        return found

    def _locate(self, approach: Approach) -> Location | None:
        model, start = self._form.model, self._start
        if approach == Approach.GIVEN or (self._memory and self._memory.is_near):
            return plans.taken_as_located(model, self._x, start.dual)
        if approach == Approach.NEWTON:
            return locate(model, self._x, near=start.x is not None)
        return None

    def _from_location(self, location: Location, *, vertex: bool) -> Result | None:
        model, best, memory = self._form.model, self._best, self._memory
        if reached := self._engine.limit_reached:
            return Result(reached, "highs")
        refinement = plans.working_sets(self._session, model, location, memory, vertex=vertex)
        # With many breakpoints the vertices lie so close together that the first relaxation's
        # bound can prove the located point optimal, long before its own optimum is.
        if _has_many(model) and not vertex:
            refinement.converge(np.inf)
            if refinement.vertex is not None:
                best.offer(self._x, refinement.vertex.dual_point())
            if best.error <= self._tol:
                return best.result(Status.OPTIMAL, "highs")
        found = self._pursue(refinement, _VERTEX if vertex else np.inf)
        if found is None:
            best.offer(self._x, self._start.dual)
            return best.result(Status.OPTIMAL, "highs") if best.error <= self._tol else None
        if memory is not None and found.status == Status.OPTIMAL:
            refinement.master.unload()
            memory.record(refinement.master.basis, self._start.dual, found.dual)
        return found

    def _pursue(self, refinement: Refinement, goal: float = np.inf) -> Result | None:
        """A verdict, the limit that was reached, or None if this plan can do no more."""
        master, judged, goal = refinement.master, -1, min(goal, self._tol / 4)
        sought_ray = False
        while goal >= _ROUNDING:
            status = refinement.converge(goal)
            if status in (Status.INFEASIBLE, Status.UNBOUNDED):
                reach = refinement.reach
                if (attempt := self._without_optimum(refinement)) or refinement.reach == reach:
                    return attempt
                continue
            if (found := refinement.vertex) is not None and refinement.changes > judged:
                judged, x = refinement.changes, found.x if master.centre is None else master.centre
                region, dual = master.model.region, found.dual_point()
                if optimal := offer_vertex(self._best, region, x, dual, self._tol):
                    return optimal
                if is_rounding(self._best, self._tol):
                    return self._best.result(Status.NUMERICAL_ERROR, "highs")
            if status != Status.OPTIMAL:
                return Result(status, "highs") if status in LIMITS else None
            if not refinement.at_fence:
                goal /= 30
                continue
            if not sought_ray and (attempt := self._without_end()):
                return attempt
            sought_ray = True
            if refinement.reach > _FURTHEST:
                return None
            refinement.widen(30 * refinement.reach)
        return None

    def _without_optimum(self, refinement: Refinement) -> Result | None:
        """If the relaxation is infeasible, so is the model; or else the fence is too near."""
        relaxation, q = refinement.master.relaxation, self._form.model.size
        session = Session(self._engine, least_violation(relaxation.program))
        run = session.run(SETTINGS | {"simplex_scale_strategy": 2})
        if run.status in LIMITS:
            return Result(run.status, "highs")
        if run.z is None or run.multipliers is None:
            return None
        if proof := self._form.infeasibility_proof(relaxation.dual_point(run.multipliers)):
            return Result(Status.INFEASIBLE, "highs", dual=proof)
        reach = 2 * float(np.abs(run.z[:q] - refinement.start).max())
        if refinement.reach < reach < _FURTHEST:
            refinement.widen(reach)
        return None

    def _without_end(self) -> Result | None:
        """Look for a ray, and then for a feasible point for it to start from."""
        if (ray := self._ray()) is None:
            return None
        aimless = _ReducedSolve(self._engine, self._form.without_objective(), Start())
        point = aimless.run(Approach.CUTS, vertex=False)
        if point.status == Status.OPTIMAL:
            return Result(Status.UNBOUNDED, "highs", x=point.x, ray=ray)
        return point if point.status == Status.INFEASIBLE else None

    def _ray(self) -> Array | None:
        cone = _directions(self._form.model)
        search = plans.cutting(Session(self._engine), cone, np.zeros(cone.size))
        for goal in (1e-3, 1e-7, 1e-11):
            if search.converge(goal) != Status.OPTIMAL or search.vertex is None:
                break
            if search.vertex.bound > -_ROUNDING:
                break
            direction = search.vertex.x if search.master.centre is None else search.master.centre
            if (ray := self._form.unboundedness_proof(direction)) is not None:
                return ray
        return None


def _has_many(model: Model) -> bool:
    return not all(map(has_few_breakpoints, model.terms))


def _directions(model: Model) -> Model:
    """The best direction of endless movement, in the unit box. Terms are homogeneous."""
    functions = [
        Function(f.linear, 0.0, tuple(replace(t, offset=0 * t.offset) for t in f.terms))
        for f in model.functions
    ]
    region = model.region
    lower, upper = -1.0 * np.isinf(region.lower), 1.0 * np.isinf(region.upper)
    cone = replace(region, b=0 * region.b, lower=lower, upper=upper)
    return Model(functions[0], tuple(functions[1:]), cone)
