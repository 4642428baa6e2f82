"""Turn a model and a start into the iteration's arrays, and take its points back."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import _budget as budget
from .._audit.audit import FLOOR
from .._kernels.projection_sets import Budgets, Polytope
from .._model.arrays import Array, Matrix
from .._model.model import DualPoint, Model, Operator
from .._solver import Start
from .preconditioning import (
    Preconditioner,
    ScaledRows,
    along_budgets,
    build_budgets,
    choose_budgets,
    dualised_entries,
    is_sparse,
)
from .saddle import (
    BlockStructure,
    DualEstimate,
    Extent,
    Iterate,
    PrimalEstimate,
    ProjectionHints,
    Saddle,
    State,
    StepSizes,
)

LEAST_SIZE = FLOOR**2  # that a value near 0 is compared with; the model's outcomes are near 1


class SaddleUnits(NamedTuple):
    """What takes the saddle's x and multipliers to the model's, by multiplication."""

    x: Array
    terms: Array  # from p * density to v
    constraints: Array
    budgets: Array  # 0 for any other row
    rows: ScaledRows  # takes the other rows' multipliers back, once they are times...
    row_factors: Array  # ...these


def operators(model: Model) -> list[Operator]:
    """One for each distinct matrix."""
    return list({id(term.operator.matrix): term.operator for term in model.terms}.values())


def block_structure(model: Model) -> tuple[BlockStructure, Array]:
    """A model's block structure, and the mask of its budget rows."""
    chosen, matrices = choose_budgets(model.region), [id(o.matrix) for o in operators(model)]
    equalities = model.region.equalities
    structure = BlockStructure(
        tuple(tuple(term.p.size for term in function.terms) for function in model.functions),
        tuple(matrices.index(id(term.operator.matrix)) for term in model.terms),
        tuple(bool(constraint.linear.any()) for constraint in model.constraints),
        budgeted=bool(chosen.any()),
        dualised=not chosen.all(),
        equalities=equalities if (~chosen[:equalities]).sum() > 1 else 0,
    )
    return structure, chosen


def _fastest_form(A: Matrix) -> Matrix:
    return A.toarray() if sparse.issparse(A) and not is_sparse(A) else A


def build_saddle(
    model: Model, structure: BlockStructure, chosen: Array, dtype: str
) -> tuple[Saddle, SaddleUnits]:
    budget.check()
    linear = np.array(structure.linear, bool)
    entries = dualised_entries(model, chosen)
    count = sum(structure.linear) + structure.dualised * model.region.b.size
    preconditioner = Preconditioner(model, entries, count)
    x = preconditioner.x
    budgets, budget_units = build_budgets(model.region, chosen, x)
    budget.check()
    rows = ScaledRows(model.region, structure, chosen, entries, preconditioner, budgets, dtype)
    budget.check()
    term_units, block_units = np.split(
        preconditioner.factors(rows.grams, budgets), [len(model.terms)]
    )
    row_factors = rows.spread(block_units)
    function_units = np.ones(len(model.functions))
    function_units[1:][linear] = (row_factors * preconditioner.rows)[: sum(structure.linear)]
    constants = function_units[1:] * [constraint.constant for constraint in model.constraints]

    polytopes: list[list[Polytope]] = [[] for _ in model.functions]
    factors, offsets, masses = [], [], []
    for term, owner, unit in zip(model.terms, model.owners, term_units, strict=True):
        worth = function_units[owner] / unit
        polytopes[owner].append(Polytope(term.p, term.knots, worth * term.slopes))
        factors.append(np.full(term.p.size, unit * term.operator.factor))
        offsets.append(unit * term.offset)
        masses.append(worth * term.mass)

    own = row_factors[sum(structure.linear) :]
    aimless = not (model.objective.terms or model.objective.linear.any())
    saddle = Saddle(
        structure=structure,
        matrices=tuple(_fastest_form(operator.matrix) for operator in operators(model)),
        columns=tuple(operator.columns * x for operator in operators(model)),
        rows=rows.dualised,
        factor=np.concatenate([*factors, row_factors]),
        offset=np.concatenate([*offsets, constants[linear], -own * rows.orthonormal_sides]),
        metric=np.concatenate([*(term.p for term in model.terms), np.ones(count)]),
        polytopes=tuple(map(tuple, polytopes)),
        masses=tuple(masses),
        limits=tuple(-constants),
        least_sizes=tuple(np.maximum(np.abs(constants), LEAST_SIZE * function_units[1:])),
        cost=model.objective.linear * x,
        constant=np.float64(model.objective.constant),
        least_scale=np.float64(np.inf if aimless else LEAST_SIZE),
        budgets=budgets,
        extent=extent_of(model, budgets, x),
    )
    return saddle, SaddleUnits(x, term_units, function_units[1:], budget_units, rows, own)


def extent_of(model: Model, budgets: Budgets, x: Array) -> Extent:
    region, a = model.region, budgets.a
    lower, upper = region.box
    # The iteration knows only the region's own variable bounds, so an implied one holds nothing
    # back.
    no_floor = np.isinf(region.lower) | (lower > region.lower)
    no_ceiling = np.isinf(region.upper) | (upper < region.upper)
    open_ended = (a > 0) & no_ceiling & ~no_floor | (a < 0) & no_floor & ~no_ceiling
    counts = np.diff(budgets.starts)
    all_open = (np.bincount(budgets.row, open_ended, counts.size) == counts) & (counts > 0)
    return Extent(lower / x, upper / x, 1 / x, open_ended, all_open)


def without_objective(saddle: Saddle) -> Saddle:
    """The search for a feasible point, in the same shapes so that nothing is compiled again."""
    flat = tuple(each._replace(slopes=0 * each.slopes) for each in saddle.polytopes[0])
    return saddle._replace(
        polytopes=(flat, *saddle.polytopes[1:]),
        cost=0 * saddle.cost,
        least_scale=np.float64(np.inf),
    )


def initial_state(model: Model, saddle: Saddle, units: SaddleUnits, start: Start) -> State:
    structure, budgets = saddle.structure, saddle.budgets
    centre = np.clip(0.0, budgets.lower, budgets.upper)
    short = budgets.b - np.bincount(budgets.row, budgets.a * centre, budgets.b.size)
    centre += np.minimum(short, -budgets.floor)[budgets.row] * budgets.a
    x = np.clip(centre if start.x is None else start.x / units.x, budgets.lower, budgets.upper)

    u, theta = np.zeros(saddle.offset.size), np.zeros(budgets.b.size)
    multipliers = np.zeros(len(model.constraints))
    if (dual := start.dual) is None:
        for span, (_, knots, slopes) in zip(
            structure.term_spans, saddle.polytopes[0], strict=False
        ):
            u[span] = slopes @ np.diff(knots)
    else:
        multipliers = dual.multipliers / units.constraints
        shares = np.append(1.0, dual.multipliers)[list(model.owners)] / units.terms
        for term, span, v, share in zip(
            model.terms, structure.term_spans, dual.points, shares, strict=True
        ):
            np.divide(share * v, term.p, out=u[span], where=term.p > 0)
        u[structure.outcomes : structure.row_span.start] = multipliers[
            np.array(structure.linear, bool)
        ]
        if structure.dualised:
            u[structure.row_span] = units.rows.adopt(dual.rows) / units.row_factors
        if structure.budgeted:
            np.divide(dual.rows, units.budgets, out=theta, where=units.budgets != 0)

    zero, one, far = np.array([0, 1, np.inf])
    orders = tuple(tuple(np.arange(m, dtype=np.int32) for m in sizes) for sizes in structure.sizes)
    hints, point = ProjectionHints(orders, tuple(multipliers), theta), Iterate(x, u)
    estimate = DualEstimate(u, hints.multipliers, theta, 0 * x, -far, far)
    step_sizes = StepSizes(_initial_weight(saddle, centre), one, far, np.False_, 0, far, far)
    primal = PrimalEstimate(x, far, far, far, zero, one)
    return State(point, point, hints, step_sizes, 0, primal, estimate, estimate, far)


def _initial_weight(saddle: Saddle, centre: Array) -> np.float64:
    """A guess at how much further the duals must travel than x."""
    structure, cost = saddle.structure, along_budgets(saddle.budgets, saddle.cost)
    dual, primal = cost @ cost, centre @ centre
    for _, knots, slopes in saddle.polytopes[0]:
        widths = np.diff(knots)
        dual += widths @ (slopes - widths @ slopes) ** 2
    if saddle.rows is not None:
        excess = np.maximum(saddle.offset[structure.row_span], saddle.rows.floor)
        primal += excess @ excess
    for span in structure.term_spans:
        p, offset = saddle.metric[span], saddle.offset[span]
        primal += p @ (offset - p @ offset) ** 2
    return np.float64(min(max(np.sqrt((dual or 1.0) / (primal or 1.0)), 1e-4), 1e4))


def dual_point(model: Model, saddle: Saddle, units: SaddleUnits, dual: DualEstimate) -> DualPoint:
    multipliers = np.maximum(np.array(dual.multipliers, float), 0) * units.constraints
    shares = np.append(1.0, multipliers)[list(model.owners)]
    points = tuple(
        term.p * (unit / share * dual.u[span].astype(float) if share > 0 else term.total)
        for term, span, unit, share in zip(
            model.terms, saddle.structure.term_spans, units.terms, shares, strict=True
        )
    )
    rows = (units.budgets * dual.budgets)[: model.region.b.size]
    if saddle.structure.dualised:
        rows = rows + units.rows.restore(units.row_factors * dual.u[saddle.structure.row_span])
    inequalities = rows[model.region.equalities :]
    np.maximum(inequalities, 0, out=inequalities)
    return DualPoint(points, multipliers, rows)


def plain_dual(model: Model) -> DualPoint:
    """The dual point that uses no constraint and no row."""
    points = tuple(term.total * term.p for term in model.terms)
    return DualPoint(points, np.zeros(len(model.constraints)), np.zeros(model.region.b.size))
