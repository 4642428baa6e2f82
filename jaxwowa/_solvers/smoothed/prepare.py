"""Turn a canonical problem into the iteration's arrays, and its results back."""

from typing import Any

import jax
import numpy as np
from scipy import sparse

from ..._kernels.projection import Curve
from ..._model.arrays import Array, Matrix
from ..._model.canonical import Canonical
from ..._model.regions import Entries
from ..._model.solution import Duals
from .measure import Dual, Primal
from .saddle import Block, Budget, Point, Rows, Saddle, Triplets, Variables
from .state import Hints, State
from .steps import choose_steps

_FEASIBLE = 1e-13  # a start with a smaller violation counts as the best point so far
_SMALL = 4096  # a sparse matrix with no more cells than this is faster dense


def _other_rows(form: Canonical) -> Array:
    """A mask of the rows that have dual variables: all but the budget row."""
    return np.arange(form.region.b.size) != form.problem._region.budget


def _operand(A: Matrix, room: int) -> Array | Triplets:
    """A sparse matrix is padded to a round size of at least ``room`` entries."""
    if not sparse.issparse(A):
        return A
    if A.shape[0] * A.shape[1] <= _SMALL:
        return A.toarray()
    room = max(room, A.nnz, 1)
    room += -room % max(256, 1 << max(room.bit_length() - 3, 0))
    entries = A.tocoo()
    i, j, a = (np.pad(part, (0, room - A.nnz)) for part in (*entries.coords, entries.data))
    return Triplets(i.astype(np.int32), j.astype(np.int32), a)


def cast(tree: Any, dtype: str) -> Any:
    """Make every leaf an array, with floats of ``dtype``."""

    def one(leaf: Any) -> Array:
        # A new view, since JAX caches conversions by identity, whatever the x64 setting was.
        array = np.asarray(leaf).view()
        return array.astype(dtype, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map(one, tree)


def build_saddle(form: Canonical, room: tuple[int, int]) -> Saddle:
    """``room`` is the number of entries to leave for a sparse C and a sparse A."""
    problem, region, scales = form.problem, form.region, form.scales
    units, r = problem._units, region.b.size
    index, others = problem._region.budget, _other_rows(form)
    budget = None if index is None else Budget(region.row(index), region.b[index])
    A = region.A[others]
    steps = choose_steps(form, Entries.of(A), A.shape[0], budget and budget.a)

    rows = None
    if others.any():
        floor = np.where(np.arange(r) < region.equalities, -np.inf, 0.0)
        unit = units.rows[:r] / scales.rows
        rows = Rows(_operand(A, room[1]), region.b[others], floor[others], steps.rows, unit[others])
    blocks = []
    for k, (term, criterion) in enumerate(zip(form.terms, problem._criteria, strict=True)):
        worth = scales.y * (criterion.mass or 1.0)
        offset = (
            units.offsets[k] if term is form.objective else max(units.offsets[k], units.rows[r + k])
        )
        sizes = units.columns[k] * scales.x / worth, offset / worth
        curve = Curve._make((term.knots, term.slopes))
        blocks.append(Block(term.p, curve, float(term.sign), term.limit, steps.terms[k], *sizes))
    variables = Variables(
        form.cost,
        region.lower,
        region.upper,
        steps.x,
        scales.x / scales.y,
        units.lower / scales.x,
        units.upper / scales.x,
        units.x / scales.x,
        units.prices * scales.x / scales.objective,
    )
    objective = None if form.objective is None else blocks.pop(0)
    least_size = units.rows[-1 if objective is None else r] / scales.objective
    constant = problem._constant / scales.objective
    return Saddle(
        _operand(problem.C.T, room[0]),
        form.offset,
        variables,
        objective,
        tuple(blocks),
        rows,
        budget,
        constant,
        least_size or np.inf,
    )


def without_objective(saddle: Saddle) -> Saddle:
    """The search for a feasible point, in the same shapes so that nothing is compiled again."""
    objective = saddle.objective
    if objective is not None:
        flat = objective.curve._replace(slopes=0 * objective.curve.slopes)
        objective = objective._replace(curve=flat)
    variables = saddle.variables._replace(cost=0 * saddle.variables.cost)
    return saddle._replace(objective=objective, variables=variables, least_size=np.inf)


def initial_state(form: Canonical, saddle: Saddle, x: Array | None, duals: Duals | None) -> State:
    variables, m = saddle.variables, form.offset.size
    centre = np.clip(0.0, variables.lower, variables.upper)
    if saddle.budget is not None and (a := saddle.budget.a).any():
        direction = variables.step * a
        centre = centre + direction * (saddle.budget.b - a @ centre) / (a @ direction)
    given, x = x is not None, np.clip(centre if x is None else x, variables.lower, variables.upper)
    best = Primal(x, np.inf, np.inf, 0.0, 1.0)
    if given and (found := form.audit(x, form.no_duals(), 0.0)).violation < _FEASIBLE:
        value = (form.problem._sign * found.value - form.problem._constant) / form.scales.objective
        best = Primal(x, value, found.violation, 0.0, found.scale / form.scales.objective)

    multipliers = [1.0] * (form.objective is not None) + [0.0] * len(form.bounds)
    densities = [np.zeros(m) for _ in saddle.blocks]
    u = np.zeros(form.region.b.size)
    if duals is not None:
        multipliers[len(multipliers) - len(form.bounds) :] = duals.multipliers
        points = form.dual_points(duals)
        for k, (term, v) in enumerate(zip(form.terms, points, strict=True)):
            np.divide(multipliers[k] * v, term.p, out=densities[k], where=term.p > 0)
        u = np.concatenate([duals.equalities, duals.inequalities])
    elif saddle.objective is not None:
        knots, slopes = saddle.objective.curve
        densities[0] += slopes @ np.diff(knots)
    others = _other_rows(form)
    point = Point(x, tuple(densities), None if saddle.rows is None else u[others])
    orders = tuple(np.arange(m, dtype=np.int32) for _ in saddle.blocks)
    hints = Hints(orders, tuple(multipliers), u[~others].sum())
    dual = Dual(point.densities, hints.multipliers, point.u, hints.budget, -np.inf, np.inf)
    return State(
        point=point,
        anchor=point,
        anchored=False,
        hints=hints,
        weight=_initial_weight(saddle, centre),
        step=1.0,
        ceiling=np.inf,
        iterations=np.int32(0),
        epoch=np.int32(0),
        first_error=np.inf,
        last_error=np.inf,
        primal=best,
        dual=dual,
        latest=dual,
        error=np.inf,
    )


def _initial_weight(saddle: Saddle, centre: Array) -> float:
    """A guess at how much further the duals must travel than x."""
    step, cost = saddle.variables.step, saddle.variables.cost
    if saddle.budget is not None:
        a = saddle.budget.a
        cost = cost - a * (step * a @ cost) / (step * a @ a)
    dual, primal = step * cost @ cost, centre / step @ centre
    if saddle.objective is not None:
        knots, slopes = saddle.objective.curve
        widths = np.diff(knots)
        dual = widths @ (slopes - widths @ slopes) ** 2 / saddle.objective.step
    if saddle.rows is not None:
        primal += np.sum(
            saddle.rows.step * np.abs(np.minimum(saddle.rows.b, -saddle.rows.floor)) ** 2
        )
    for block in saddle.blocks:
        offset = saddle.offset - block.p @ saddle.offset
        primal += block.step * (block.p * offset @ offset)
    return float(np.clip(np.sqrt((dual or 1.0) / (primal or 1.0)), 1e-4, 1e4))


def as_duals(form: Canonical, dual: Dual, *, mend: bool) -> Duals:
    """``mend`` is for points that are not in their polytopes to float64 rounding."""
    multipliers = np.maximum(np.array(dual.multipliers, float), 0)
    points = np.zeros((len(form.terms), form.offset.size))
    for k, term in enumerate(form.terms):
        if multipliers[k] > 0:
            points[k] = term.p * dual.densities[k] / multipliers[k]
            if mend and np.isfinite(points[k]).all():
                points[k] = term.nearest(points[k])
    u = np.full(form.region.b.size, float(dual.budget))
    if dual.u is not None:
        u[_other_rows(form)] = dual.u
    return form.pack_duals(points, multipliers, u)
