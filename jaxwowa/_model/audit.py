"""Judge points and rays against a problem's own data, in plain NumPy.

This is the one definition of value, bound, gap and violation. It imports no solver and no
kernel; the solvers submit their answers to it.
"""

from typing import NamedTuple

import numpy as np

from .arrays import Array
from .problem import Criterion, Problem
from .solution import Duals
from .units import FLOOR

_ROUNDING = 1e-13
_RAY = 1e-7  # a ray's relative error, as a share of the relative margin by which it succeeds
_FOCUS = 10.0  # a size is at most this many times that of the outcomes which get the weight
_TINY = float(np.finfo(np.float64).tiny)


class Audit(NamedTuple):
    y: Array
    levels: Array
    value: float
    bound: float
    gap: float
    violation: float
    dual_residual: float
    scale: float  # the denominator of the gap

    @property
    def error(self) -> float:
        """At most ``tol`` exactly when the point is optimal. Never NaN."""
        worst = np.max([self.gap, self.violation, self.dual_residual])
        return np.inf if np.isnan(worst) else float(worst)


def _quantifier(criterion: Criterion, levels: Array) -> Array:
    return np.interp(levels, criterion.steps.knots, criterion.heights)


def _partial_sums(p: Array) -> Array:
    return np.concatenate([[0.0], np.cumsum(p, dtype=np.longdouble).astype(float)])


def _weights(criterion: Criterion, y: Array) -> Array:
    """The omega of (7) for ``criterion.sign * y``, in y's own order."""
    order = np.argsort(-criterion.sign * y)
    p = criterion.p[order]
    knots, slopes, _ = criterion.steps
    levels = _partial_sums(p)
    segment = np.searchsorted(knots[1:-1], levels)
    # Between knots p * slope is exact, where a difference of w* would lose a tiny p.
    inside = (segment[1:] == segment[:-1]) | (p == 0)
    omega = np.empty_like(p)
    omega[order] = np.where(
        inside, p * slopes[segment[1:]], np.diff(_quantifier(criterion, levels))
    )
    return omega


def evaluate(criterion: Criterion, y: Array) -> float:
    """The convex WOWA of ``criterion.sign * y``, by (6)."""
    return criterion.sign * float((_weights(criterion, y) * y).sum())


def _focus(problem: Problem, index: int, weights: Array) -> float:
    """The share of a criterion's size that counts, if its weight falls on the small outcomes."""
    units = problem._units
    least = problem._criteria[index].mass * units.outcomes.min()  # signed weights can cancel
    size = max((np.abs(weights) * units.outcomes).sum(), least)
    share = _FOCUS * size / max(units.typical[index], _TINY)
    return float(share) if share < 1 else 1.0


def _evaluate_all(problem: Problem, y: Array) -> tuple[Array, Array]:
    """Each criterion's value and focus."""
    values, focus = np.zeros((2, len(problem._criteria)))
    for k, criterion in enumerate(problem._criteria):
        omega = _weights(criterion, y)
        values[k], focus[k] = criterion.sign * (omega * y).sum(), _focus(problem, k, omega)
    return values, focus


def _shift_in(problem: Problem, criterion: Criterion) -> float:
    """What the offset's large constant adds to a criterion."""
    return criterion.sign * criterion.total * problem._shift


def _is_dual_point(criterion: Criterion, v: Array) -> bool:
    """Whether v is in the polytope of (35): partial sums by falling v/p stay under w*."""
    present = criterion.p > 0
    if v[~present].any():
        return False
    v, p = v[present], criterion.p[present]
    order = np.argsort(-v / p)
    excess = _partial_sums(v[order]) - _quantifier(criterion, _partial_sums(p[order]))
    slack = 1e-11 * criterion.mass + 1e-14 * np.abs(criterion.steps.slopes).max()
    return bool(excess.max() <= slack and excess[-1] >= -slack)


def _sizes(problem: Problem, x: Array) -> Array:
    """The size of the terms that each criterion sums at x."""
    units = problem._units
    least = units.rows[problem._region.b.size : -1]
    return np.maximum(units.columns @ np.abs(x) + units.offsets, least)


def _activity(problem: Problem, x: Array) -> Array:
    i, j, a = problem._region.entries
    return np.bincount(i, np.abs(a * x[j]), problem._region.b.size)


def _excess(problem: Problem, residual: Array) -> Array:
    equal = np.arange(residual.size) < problem._region.equalities
    return np.where(equal, np.abs(residual), np.maximum(residual, 0))


def _worst(excess: Array, size: Array) -> float:
    return float(np.max(excess / np.maximum(size, _TINY), initial=0.0))


def _violation(problem: Problem, x: Array, levels: Array, sizes: Array) -> float:
    region, units = problem._region, problem._units
    limits = np.array([bound.limit for bound in problem._bounds], float)
    inside = np.clip(x, region.lower, region.upper)
    # Times a large coefficient, a nearly whole number could open what its rounding shuts.
    whole = np.where(region.integer, np.round(x), x)
    excess = [
        _excess(problem, region.A @ whole - region.b),
        levels - limits,
        np.abs(x - inside),
        np.abs(x - whole)[region.integer],
    ]
    size = [
        np.maximum(units.rows[: region.b.size], FLOOR * _activity(problem, x)),
        np.maximum(np.abs(limits), FLOOR * sizes),
        np.maximum(np.abs(inside), units.x),
        np.ones(region.integer.sum()),
    ]
    return _worst(np.concatenate(excess), np.concatenate(size))


class _Lagrangian(NamedTuple):
    least: float  # over the box, leaving out variables that could run off to infinity
    size: float  # of the terms in `least`
    runaway: Array  # the reduced costs of those variables, and 0 for the others
    column_size: Array  # of the terms in each reduced cost


def _lagrangian(problem: Problem, duals: Duals, *, ray: bool) -> _Lagrangian | None:
    """Minimise the function in the docstring of Duals. None if the point is not dual feasible."""
    region, units = problem._region, problem._units
    if not ((duals.multipliers >= 0).all() and (duals.inequalities >= 0).all()):
        return None
    weights, points = list(duals.multipliers), list(duals.bounds)
    if problem._objective is not None:
        weights, points = [float(not ray), *weights], [duals.objective, *points]
    u = np.concatenate([duals.equalities, duals.inequalities])
    i, j, a = region.entries
    q = region.lower.size
    cost = np.zeros(q) if ray else problem._cost
    constant = (0.0 if ray else problem._constant) - u @ region.b
    size = np.abs(u) @ np.abs(region.b)
    column_size = np.abs(cost) + np.bincount(j, np.abs(a * u[i]), q)
    on_y = np.zeros(problem.offset.size)
    for k, (criterion, weight, v) in enumerate(
        zip(problem._criteria, weights, points, strict=True)
    ):
        if weight == 0:
            continue
        if not _is_dual_point(criterion, v):
            return None
        on_y += weight * criterion.sign * v
        constant += weight * (_shift_in(problem, criterion) - (criterion.limit or 0.0))
        counted = weight * _focus(problem, k, v)
        size += weight * abs(criterion.limit or 0.0) + counted * units.offsets[k]
        column_size += counted * units.columns[k]
    reduced = cost + on_y @ problem.C + np.bincount(j, a * u[i], q)
    side = np.where(reduced > 0, units.lower, units.upper)
    endless = np.isinf(side)
    side = np.where(endless, np.clip(0.0, units.lower, units.upper), side)
    least = constant + on_y @ (problem.offset - problem._shift) + reduced @ side
    # A reduced cost of rounding size may point at a remote side; it then counts in full.
    size += column_size @ np.abs(side)
    return _Lagrangian(float(least), float(size), np.where(endless, reduced, 0.0), column_size)


@np.errstate(all="ignore")
def audit(
    problem: Problem, x: Array, duals: Duals, *, tol: float, claimed: float | None = None
) -> Audit:
    """Measure x and a dual point. ``claimed`` stands in for the dual bound of a MIP."""
    units = problem._units
    moving = problem.C @ x
    levels, focus = _evaluate_all(problem, moving + (problem.offset - problem._shift))
    levels += [_shift_in(problem, criterion) for criterion in problem._criteria]
    sizes, prices = focus * _sizes(problem, x), units.prices
    if problem._objective is None:
        value = float(problem._cost @ x + problem._constant)
        size = max(np.abs(problem._cost) @ np.abs(x) + abs(problem._constant), units.rows[-1])
    else:
        value, size, prices = float(levels[0]), sizes[0], focus[0] * prices
        levels, sizes = levels[1:], sizes[1:]

    bound, residual = -np.inf, np.inf
    if claimed is not None:
        bound, residual = problem._sign * claimed, 0.0
    elif (dual := _lagrangian(problem, duals, ray=False)) is not None:
        runaway = np.abs(dual.runaway)
        residual = _worst(runaway, np.maximum(dual.column_size, prices))
        if residual <= tol and np.isfinite(dual.least):
            # The residual is charged as if the optimum lay twice as far out as x, and a unit more.
            reach = 2 * np.abs(np.nan_to_num(x) - np.clip(0.0, units.lower, units.upper)) + units.x
            bound = dual.least - runaway @ reach

    scale = max(abs(value), FLOOR * size, _TINY)
    signs = np.array([b.sign for b in problem._bounds])
    return Audit(
        moving + problem.offset,
        signs * levels,
        problem._sign * value + 0.0,
        float(problem._sign * bound) + 0.0,
        float(abs(value - bound) / scale) if np.isfinite(value) else np.inf,
        _violation(problem, x, levels, sizes),
        residual,
        float(scale),
    )


def _convincing(margin: float, error: float) -> bool:
    return bool(margin > _ROUNDING and error <= max(_ROUNDING, _RAY * margin))


@np.errstate(all="ignore")
def proves_infeasible(problem: Problem, duals: Duals) -> bool:
    """Whether the constraints, weighted by ``duals``, add up to one that no x can meet."""
    dual = _lagrangian(problem, duals, ray=True)
    if dual is None:
        return False
    error = _worst(np.abs(dual.runaway), dual.column_size)
    return _convincing(dual.least / max(dual.size, _TINY), error)


@np.errstate(all="ignore")
def proves_unbounded(problem: Problem, ray: Array) -> bool:
    """Whether moving along ``ray`` keeps any feasible point feasible and improves it for ever."""
    region, units = problem._region, problem._units
    blocked = np.isfinite(np.where(ray > 0, region.upper, region.lower)) & (ray != 0)
    if blocked.any() or not np.isfinite(ray).all():
        return False
    rates, focus = _evaluate_all(problem, problem.C @ ray)
    sizes = focus * (units.columns @ np.abs(ray))
    if problem._objective is None:
        rate, size = problem._cost @ ray, np.abs(problem._cost) @ np.abs(ray)
    else:
        rate, size, rates, sizes = rates[0], sizes[0], rates[1:], sizes[1:]
    rows = _worst(_excess(problem, region.A @ ray), _activity(problem, ray))
    return _convincing(-rate / max(size, _TINY), max(rows, _worst(rates, sizes)))
