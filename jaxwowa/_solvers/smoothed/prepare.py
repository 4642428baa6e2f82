"""Turn a model into the iteration's arrays."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ... import _budget as budget
from ..._audit.audit import FLOOR
from ..._kernels.projection_sets import Budgets, Polytope
from ..._model.arrays import Array, Matrix
from ..._model.model import Model, Operator
from .budgets import build_budgets, choose_budgets
from .rows import ScaledRows, is_sparse, priced_entries
from .saddle import Extent, Saddle, Wiring
from .steps import Preconditioner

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


def wire(model: Model) -> tuple[Wiring, Array]:
    """A model's wiring, and the mask of its budget rows."""
    chosen, matrices = choose_budgets(model.region), [id(o.matrix) for o in operators(model)]
    equalities = model.region.equalities
    wiring = Wiring(
        tuple(tuple(term.p.size for term in function.terms) for function in model.functions),
        tuple(matrices.index(id(term.operator.matrix)) for term in model.terms),
        tuple(bool(constraint.linear.any()) for constraint in model.constraints),
        budgeted=bool(chosen.any()),
        priced=not chosen.all(),
        equalities=equalities if (~chosen[:equalities]).sum() > 1 else 0,
    )
    return wiring, chosen


def _fastest_form(A: Matrix) -> Matrix:
    return A.toarray() if sparse.issparse(A) and not is_sparse(A) else A


def build_saddle(
    model: Model, wiring: Wiring, chosen: Array, dtype: str
) -> tuple[Saddle, SaddleUnits]:
    budget.check()
    linear = np.array(wiring.linear, bool)
    entries = priced_entries(model, chosen)
    count = sum(wiring.linear) + wiring.priced * model.region.b.size
    preconditioner = Preconditioner(model, entries, count)
    x = preconditioner.x
    budgets, budget_units = build_budgets(model.region, chosen, x)
    budget.check()
    rows = ScaledRows(model.region, wiring, chosen, entries, preconditioner, budgets, dtype)
    budget.check()
    term_units, block_units = np.split(
        preconditioner.factors(rows.grams, budgets), [len(model.terms)]
    )
    row_factors = rows.spread(block_units)
    function_units = np.ones(len(model.functions))
    function_units[1:][linear] = (row_factors * preconditioner.rows)[: sum(wiring.linear)]
    constants = function_units[1:] * [constraint.constant for constraint in model.constraints]

    polytopes: list[list[Polytope]] = [[] for _ in model.functions]
    factors, offsets, masses = [], [], []
    for term, owner, unit in zip(model.terms, model.owners, term_units, strict=True):
        worth = function_units[owner] / unit
        polytopes[owner].append(Polytope(term.p, term.knots, worth * term.slopes))
        factors.append(np.full(term.p.size, unit * term.operator.factor))
        offsets.append(unit * term.offset)
        masses.append(worth * term.mass)

    own = row_factors[sum(wiring.linear) :]
    aimless = not (model.objective.terms or model.objective.linear.any())
    saddle = Saddle(
        wiring=wiring,
        matrices=tuple(_fastest_form(operator.matrix) for operator in operators(model)),
        columns=tuple(operator.columns * x for operator in operators(model)),
        rows=rows.priced,
        factor=np.concatenate([*factors, row_factors]),
        offset=np.concatenate([*offsets, constants[linear], -own * rows.whitened_sides]),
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
    # The iteration knows only the region's own limits, so an implied one holds nothing back.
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
