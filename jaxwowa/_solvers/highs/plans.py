"""Which refiners a model gets, and how large their first working sets are."""

import numpy as np

from ..._model.arrays import Array
from ..._model.model import DualPoint, Model
from .locate import Location
from .master import Master
from .memory import Memory
from .pairs import Plane, has_few_breakpoints, tail_size
from .refinement import FEW_DECISIONS, Refinement
from .refiners import Columns, Cuts, Refiner, Scenarios, Ties
from .relaxation import Cut
from .session import Session
from .times import cuts_seconds, pairs_within

# For each decision that is inside its limits: the scenarios for each threshold, the pairs of a
# term with many breakpoints, and the decisions that are left free.
_SCENARIOS, _PAIRS, _DECISIONS = 2.5, 6, 1.3
_WORTH_HOLDING = 30  # decisions; fewer save less than pricing them costs
_TIE = 3e-6  # how far apart a first-order point may leave outcomes that are equal at the optimum
_VERTEX_PAIRS = 3000  # the master LP then takes a few tenths of a second
_MOST_PAIRS = 500_000


def taken_as_located(model: Model, x: Array, dual: DualPoint | None) -> Location:
    """A point from elsewhere. The dual point tells which decisions are firmly at their limits."""
    region = model.region
    firmness = np.zeros(model.size)
    if dual is not None:
        shares = np.append(1.0, dual.multipliers)
        costs = model.gradient(
            [shares[k] * v for k, v in zip(model.owners, dual.points, strict=True)]
        )
        costs += shares @ [function.linear for function in model.functions] + dual.rows @ region.A
        at_limit = np.where(costs > 0, x <= region.lower, x >= region.upper)
        firmness = np.where(at_limit, 1 + np.abs(np.nan_to_num(costs)), 0.0)
    return Location(x, model.outcomes(x), firmness, _TIE)


def working_sets(
    session: Session, model: Model, location: Location, memory: Memory | None, *, vertex: bool
) -> Refinement:
    """Near the optimum, few pairs and decisions are in doubt: a vertex has about one tie for each
    decision that is inside its limits."""
    region, (x, outcomes, firmness, tie) = model.region, location
    memory = memory if memory and memory.is_near else None
    master, refiners = Master(session, model, x, memory.basis if memory else None), list[Refiner]()
    more = 10 + (3 * int(memory.crossings) if memory else 0)
    most = _MOST_PAIRS
    if model.size <= FEW_DECISIONS:  # cuts can take over, though they end at no vertex
        most = (
            _VERTEX_PAIRS if vertex else min(pairs_within(cuts_seconds(model) / 2), _VERTEX_PAIRS)
        )
    moving = int(np.count_nonzero(firmness < 1))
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
        free[firmness.argpartition(count)[:count]] = True
        refiners.append(Columns(master, limits, free | np.isinf(limits)))
    return Refinement(master, refiners)


def cutting(session: Session, model: Model, x: Array, dual: DualPoint | None = None) -> Refinement:
    """From any x: cuts for the terms with many breakpoints, and scenarios for the others.

    A dual point's cuts speak for ties that are too wide for any window.
    """
    master, refiners = Master(session, model, x), list[Refiner]()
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
