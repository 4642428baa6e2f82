"""Exact at scale: solve a small relaxation around a good point, and grow it until it is exact.

The dual (35) has a column z_ik for each outcome and breakpoint, and nearly all of them sit at a
bound. Working sets free only those in doubt. If they give up, cuts go on from the best point so
far.
"""

from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import Protocol

import numpy as np

from .. import _budget as budget
from .._model.arrays import Array
from .._model.model import DualPoint, Function, Model
from .._model.solution import Status
from .._presolve.presolve import Presolved
from .._solver import LIMITS, VERDICTS, Incumbent, Options, Result, Start, progress_bar
from .barrier import WarmStart, barrier_start
from .cost import better_formulation, cuts_seconds, full_seconds, pairs_within
from .cuts import Cuts
from .full import is_rounding, nearest_point, offer_vertex, shortfall, solve_full
from .highs import HighsModel, HighsRunner
from .lifting import Plane, has_few_breakpoints, tail_size
from .master import SETTINGS, Cut, HotStart, Master, Vertex
from .program import least_violation
from .working_sets import Columns, Scenarios, Ties

FEW_DECISIONS = 300  # with more, cuts are too slow to be worth trying
_REACH = 10.0  # times the size of the start
_ROUNDS_PER_DECISION = 40  # cuts need about 4
_REPEATS = 30  # of one vertex

# For each decision that is inside its variable bounds: the scenarios for each threshold, the pairs
# of a term with many breakpoints, and the decisions that are left free.
_SCENARIOS, _PAIRS, _DECISIONS = 2.5, 6, 1.3
_WORTH_HOLDING = 30  # decisions; fewer save less than pricing them costs
_TIE = 3e-6  # how far apart a first-order point may leave outcomes that are equal at the optimum
_VERTEX_PAIRS = 3000  # the master LP then takes a few tenths of a second
_MOST_PAIRS = 500_000

_VERTEX = 1e-9  # the error that is sought, whatever the tolerance, when a vertex is wanted
_ROUNDING = 1e-15  # an error that more rounds cannot lower
_FULL_MODEL_SECONDS = 20.0  # the most that it may be expected to take, as the last resort
_FURTHEST = 1e12  # from the start, in presolved units


__all__ = ["Columns", "Cuts", "Refiner", "Scenarios", "Ties"]


class Refiner(Protocol):
    def refine(self, master: Master, vertex: Vertex, goal: float) -> bool:
        """Change the master if the vertex has a relative error above ``goal``. Say if so."""


class Refinement:
    """A relaxation can be unbounded where the model is not, so a decision that has no bound is
    kept within ``reach`` of the start. That *artificial bound* is not part of the model."""

    def __init__(self, master: Master, refiners: Sequence[Refiner]) -> None:
        self.master, self.refiners, self.start = master, refiners, master.x
        self.vertex: Vertex | None = None  # the last one
        self.changes = 0  # of the master, so far
        self._open = np.isinf(master.model.region.box)
        self.reach = _REACH * (1 + float(np.abs(master.x).max(initial=0.0)))
        self.widen(self.reach)

    def converge(self, goal: float) -> Status:
        """OPTIMAL once no refiner finds a relative error above ``goal`` in ``vertex``."""
        master, repeats = self.master, 0
        for _ in range(_ROUNDS_PER_DECISION * (min(master.model.size, FEW_DECISIONS) + 10)):
            found = master.solve()
            if isinstance(found, Vertex):
                last, self.vertex = self.vertex, found
                if not sum(refiner.refine(master, found, goal) for refiner in self.refiners):
                    return Status.OPTIMAL
                # A cut that HiGHS takes for satisfied would be found again and again.
                if last is None or last.relaxation is not found.relaxation:
                    repeats = 0
                else:
                    repeats = repeats + 1 if np.array_equal(last.z, found.z) else 0
                if repeats > _REPEATS:
                    break
            elif found in LIMITS or master.free.all():
                return found
            else:  # holding decisions can make a model infeasible
                master.set_free(np.ones_like(master.free), master.x)
            self.changes += 1
        return Status.NUMERICAL_ERROR

    @property
    def at_artificial_bound(self) -> bool:
        """Whether the last vertex is held back by it."""
        gaps = np.array([self.master.x - self.master.lower, self.master.upper - self.master.x])
        return bool((gaps[self._open] <= 1e-9 * self.reach).any())

    def widen(self, reach: float) -> None:
        """Move the artificial bounds, if there are any, out to this distance from the start."""
        if self._open.any():
            region, self.reach = self.master.model.region, reach
            self.changes += 1
            self.master.set_box(
                np.where(self._open[0], self.start - reach, region.lower),
                np.where(self._open[1], self.start + reach, region.upper),
            )


def given_start(model: Model, x: Array, dual: DualPoint | None) -> WarmStart:
    """A point from elsewhere. The dual point tells which decisions are firmly at their variable
    bounds."""
    region = model.region
    at_bound = np.zeros(model.size)
    if dual is not None:
        shares = np.append(1.0, dual.multipliers)
        costs = model.gradient(
            [shares[k] * v for k, v in zip(model.owners, dual.points, strict=True)]
        )
        costs += shares @ [function.linear for function in model.functions] + dual.rows @ region.A
        at_limit = np.where(costs > 0, x <= region.lower, x >= region.upper)
        at_bound = np.where(at_limit, 1 + np.abs(np.nan_to_num(costs)), 0.0)
    return WarmStart(x, model.outcomes(x), at_bound, _TIE)


def working_sets(
    lp: HighsModel, model: Model, location: WarmStart, memory: HotStart | None, *, vertex: bool
) -> Refinement:
    """Near the optimum, few pairs and decisions are in doubt: a vertex has about one tie for each
    decision that is inside its variable bounds."""
    region, (x, outcomes, at_bound, tie) = model.region, location
    memory = memory if memory and memory.is_near else None
    master, refiners = Master(lp, model, x, memory.basis if memory else None), list[Refiner]()
    more = 10 + (3 * int(memory.crossings) if memory else 0)
    most = _MOST_PAIRS
    if model.size <= FEW_DECISIONS:  # cuts can take over, though they end at no vertex
        most = (
            _VERTEX_PAIRS if vertex else min(pairs_within(cuts_seconds(model) / 2), _VERTEX_PAIRS)
        )
    moving = int(np.count_nonzero(at_bound < 1))
    for j, (term, y) in enumerate(zip(model.terms, outcomes, strict=True)):
        ties = min(moving, y.size)
        if has_few_breakpoints(term):
            refiners.append(Scenarios(master, j, y, int(_SCENARIOS * ties) + more))
        else:
            spare = _PAIRS * (ties + more)
            refiners.append(Ties(master, j, y, spare, max(3 * spare, most), tie))
    count = int(_DECISIONS * moving) + 3
    if model.size - count >= _WORTH_HOLDING:
        limits = np.where(x - region.lower <= region.upper - x, region.lower, region.upper)
        free = np.zeros(model.size, bool)
        free[at_bound.argpartition(count)[:count]] = True
        refiners.append(Columns(master, limits, free | np.isinf(limits)))
    return Refinement(master, refiners)


def cutting(lp: HighsModel, model: Model, x: Array, dual: DualPoint | None = None) -> Refinement:
    """From any x: cuts for the terms with many breakpoints, and scenarios for the others.

    The dual point's cuts are added too, in case the ties overflow the working set.
    """
    master, refiners = Master(lp, model, x), list[Refiner]()
    many = [j for j, term in enumerate(model.terms) if not has_few_breakpoints(term)]
    for j, term in enumerate(model.terms):
        if j not in many:
            y = term.operator.apply(x) + term.offset
            width = 2 * np.sqrt(tail_size(term) * model.size) + model.size + 10
            refiners.append(Scenarios(master, j, y, int(width)))
    if many:
        refiners.append(Cuts(master, many, x))
    if dual is not None:
        for j in many:
            master.add_cut(Cut(j, Plane.of(model.terms[j], dual.points[j]), dual.points[j].view))
    return Refinement(master, refiners)


class Approach(Enum):
    """How the reduced model gets near the optimum."""

    NEWTON = auto()
    CUTS = auto()
    GIVEN = auto()  # the start is there already


def solve_reduced(
    form: Presolved,
    options: Options,
    start: Start,
    approach: Approach,
    *,
    vertex: bool = True,
    persist: bool = True,
    memory: HotStart | None = None,
) -> Result:
    """The full model's optimum, in memory that is linear in the numbers of outcomes and weights.

    Without ``vertex``, any point within the tolerance will do. Without ``persist``, it gives up
    if the first plan does, for a caller that knows a quicker way than cuts.
    """
    with progress_bar(options.progress, "iterations") as progress:
        runner = HighsRunner(options, progress)
        result = _ReducedSolve(runner, form, start, memory).run(
            approach, vertex=vertex, persist=persist
        )
    return replace(result, formulation="reduced", iterations=runner.iterations)


class _ReducedSolve:
    def __init__(
        self, runner: HighsRunner, form: Presolved, start: Start, memory: HotStart | None = None
    ) -> None:
        self._memory = memory
        self._runner, self._form, self._tol = runner, form, runner.options.tol
        self._lp, self._best = HighsModel(runner), Incumbent(form, self._tol)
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
            return solve_full(self._runner, self._form, better_formulation(model), best)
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
            found = self._pursue(cutting(self._lp, model, self._x, best.dual))
        return found

    def _locate(self, approach: Approach) -> WarmStart | None:
        model, start = self._form.model, self._start
        if approach == Approach.GIVEN or (self._memory and self._memory.is_near):
            return given_start(model, self._x, start.dual)
        if approach == Approach.NEWTON:
            return barrier_start(model, self._x, near=start.x is not None)
        return None

    def _from_location(self, location: WarmStart, *, vertex: bool) -> Result | None:
        model, best, memory = self._form.model, self._best, self._memory
        if reached := self._runner.limit_reached:
            return Result(reached, "highs")
        refinement = working_sets(self._lp, model, location, memory, vertex=vertex)
        # With many breakpoints the vertices lie so close together that the first relaxation's
        # bound can prove the warm start optimal, long before its own optimum is.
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
                if (result := self._without_optimum(refinement)) or refinement.reach == reach:
                    return result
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
            if not refinement.at_artificial_bound:
                goal /= 30
                continue
            if not sought_ray and (result := self._without_end()):
                return result
            sought_ray = True
            if refinement.reach > _FURTHEST:
                return None
            refinement.widen(30 * refinement.reach)
        return None

    def _without_optimum(self, refinement: Refinement) -> Result | None:
        """If the relaxation is infeasible, so is the model; or else the artificial bounds are
        tight."""
        relaxation, q = refinement.master.relaxation, self._form.model.size
        lp = HighsModel(self._runner, least_violation(relaxation.program))
        run = lp.run(SETTINGS | {"simplex_scale_strategy": 2})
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
        aimless = _ReducedSolve(self._runner, self._form.without_objective(), Start())
        point = aimless.run(Approach.CUTS, vertex=False)
        if point.status == Status.OPTIMAL:
            return Result(Status.UNBOUNDED, "highs", x=point.x, ray=ray)
        return point if point.status == Status.INFEASIBLE else None

    def _ray(self) -> Array | None:
        cone = _directions(self._form.model)
        search = cutting(HighsModel(self._runner), cone, np.zeros(cone.size))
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
