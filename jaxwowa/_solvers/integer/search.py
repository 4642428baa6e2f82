"""Search in balanced units where HiGHS's tolerances can be trusted, and audit the rest."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ... import _budget as budget
from ..._model.arrays import Array
from ..._model.model import DualPoint, Function, Model
from ..._model.solution import Status
from ..._prepare.canonical import Canonical, natural_units
from ..attempt import LIMITS, Options, Result, Start
from ..strategy import Solver
from .best import Record
from .engines import Pass
from .fixing import relaxation
from .frame import Frame, balanced, continuous_part
from .ranges import minorant, tightest_limits
from .taming import tightened
from .tree import Tree
from .windows import hull, layers

_INTEGRALITY = (1e-7, 1e-9, 1e-9)  # HiGHS's tolerance, in each pass
_MOST_AUDITS = 5_000  # nodes, when the caller has set no limit
_MOST_DROPS = 200_000  # outcomes times windows
_NO_POINT = (
    "No point meets all the constraints: the search found that no feasible point {}. Relax a "
    "constraint."
)
_TOO_MANY = (
    "An exact search would need {:,} choices of an outcome to drop, so this point is from local "
    "search alone. Use weights with fewer changes of direction, or fewer outcomes."
)


def solve_discrete(
    model: Model,
    solver: Solver,
    options: Options,
    start: Start,
    formulation: str = "auto",
    show: Callable[[Record], None] = lambda _: None,
) -> Result:
    """``solver`` is for the continuous models that arise."""
    record = Record(model, solver, options, show)
    try:
        return _solve(record, solver, start, formulation)
    except budget.OverdueError:
        return record.result(Status.TIME_LIMIT)


def _solve(record: Record, solver: Solver, start: Start, formulation: str) -> Result:
    model = record.model
    if start.x is not None:
        record.offer(start.x)
    if record.limit_reached:
        return record.result(Status.TIME_LIMIT)
    tame = replace(model, region=tightened(model.region))
    if (tame.region.lower > tame.region.upper).any():  # some variable has no whole value
        return _relax(record) or _infeasible(record)
    if not all(term.convex for term in model.terms) and (proof := _relax(record)):
        return proof
    drops = sum(
        int(np.count_nonzero(term.p)) * sum(map(len, layers(term).rises))
        for term in model.terms
        if not term.convex
    )
    status = _search(record, tame, formulation, exact=drops <= _MOST_DROPS)
    if status == Status.OPTIMAL or status in LIMITS:
        return record.result(status)
    if drops > _MOST_DROPS:
        return record.result(Status.NUMERICAL_ERROR, _TOO_MANY.format(drops))
    with budget.overtime(status == Status.INFEASIBLE):  # a ray finishes that verdict
        if record.x is None and (proof := _relax(record)):
            return proof
    if status != Status.INFEASIBLE:
        status = _audited_search(record, tame, solver)
    return _infeasible(record) if status == Status.INFEASIBLE else record.result(status)


def _infeasible(record: Record) -> Result:
    model = record.model
    demands = {
        "has whole numbers where required": model.region.integer.any(),
        "meets the Count": model.count is not None,
        "meets the non-convex bounds": len(continuous_part(model).constraints)
        < len(model.constraints),
    }
    unmet = " and ".join(text for text, made in demands.items() if made)
    return record.result(Status.INFEASIBLE, _NO_POINT.format(unmet))


def _relax(record: Record) -> Result | None:
    """Take a bound and a point from a convex relaxation. Returns its proof if it is infeasible."""
    model, part = record.model, continuous_part(record.model)
    floor = minorant(model.objective, model.region)
    found = record.solve(replace(part, objective=floor or part.objective))
    if floor is not None:
        record.bound = max(record.bound, found.audit.bound)
    if found.status == Status.OPTIMAL and found.x is not None:
        record.offer(found.x)
    if found.status != Status.INFEASIBLE or (ray := found.dual) is None or record.measured:
        return None
    # The ray, with zeros for the functions that were left out.
    kept = np.array([f in part.constraints for f in model.functions])
    own = iter(ray.points[len((floor or part.objective).terms) :])
    points = (
        next(own) if kept[j] else 0 * t.p for j, t in zip(model.owners, model.terms, strict=True)
    )
    multipliers = np.zeros(kept.size)
    multipliers[kept] = ray.multipliers
    dual = DualPoint(tuple(points), multipliers[1:], ray.rows)
    return replace(found, x=None, dual=dual).audited(model)


def _search(record: Record, model: Model, formulation: str, *, exact: bool) -> Status:
    """Search in ever better units. The status is a verdict only if HiGHS can be trusted."""
    region = model.region
    # Half way between whole numbers, a big-M row is a remote limit on the other variables.
    middle = np.clip(0.5, region.lower, region.upper)
    box = (np.where(region.integer, middle, side) for side in (region.lower, region.upper))
    units = np.where(region.integer, 1.0, natural_units(relaxation(model.with_terms(hull), *box)))
    form = balanced(model, units, None, known=False)
    sizes = form.function_units
    record.discount(form.unit * form.dropped, form.unit)
    for number, integrality in enumerate(_INTEGRALITY):
        known = number > 0 and record.x is not None
        search = Pass(balanced(model, units, sizes, known=known), record, formulation)
        if not exact:
            return search.only_locally()
        status = search.run(integrality, sizes)
        sizes = record.sizes(sizes)
        trusted = search.frame.is_trusted(sizes)
        if status == Status.INFEASIBLE and trusted and record.x is None:
            return search.confirm_infeasible(integrality)
        if status not in (Status.OPTIMAL, *LIMITS):
            break
        if trusted and not record.refutes(search.bound, search.frame.form.unit):
            record.bound = max(record.bound, search.bound)
        if record.x is not None and record.closes(record.bound):
            return Status.OPTIMAL
        if limit := (status if status in LIMITS else record.limit_reached):
            return limit
    return Status.NUMERICAL_ERROR


def _audited_search(record: Record, model: Model, solver: Solver) -> Status:
    """A tree on the model as stated, with every bound proved."""
    part, options = continuous_part(model), record.options

    def least(slope: Array) -> float | None:
        found = record.solve(replace(part, objective=Function(slope, 0.0)))
        known = found.status == Status.UNBOUNDED or found.audit.bound > -np.inf
        return found.audit.bound if known else None

    limits = {}
    for index in (j for j, term in enumerate(model.terms) if not term.convex):
        if (found := tightest_limits(model, index, least, thorough_until=-np.inf)) is None:
            return record.limit_reached or Status.NUMERICAL_ERROR
        limits[index] = found
    frame = Frame(Canonical(model, (), np.ones(len(model.functions)), 0.0), model, limits, zero=0.0)
    tree, decided = Tree(frame, record, None), True
    last = record.nodes + (np.inf if record.is_limited else _MOST_AUDITS)
    while (status := tree.grow(last - record.nodes)) is None and tree.endless:
        # With rational data, the node is unbounded if it has a feasible point at all.
        lower, upper, ray = (each[: model.size] for each in tree.endless.pop())
        region = replace(model.region, lower=lower, upper=upper)
        aimless = replace(model, objective=part.objective, region=region)
        some = solve_discrete(aimless, solver, options, Start(record.x))
        if some.x is not None:
            record.x, record.ray = some.x, ray
            return Status.UNBOUNDED
        decided &= some.status == Status.INFEASIBLE
    if decided:
        record.bound = max(record.bound, tree.bound)
    if status == Status.OPTIMAL and record.bound == np.inf and record.x is None:
        return Status.INFEASIBLE
    return status if status in LIMITS else record.limit_reached or Status.NUMERICAL_ERROR
