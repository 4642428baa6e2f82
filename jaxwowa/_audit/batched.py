"""Audit a stack of models at once, in the common case that their box is finite.

The formulas are those of primal.py, dual.py and audit.py. It never says that a point fails. It
only passes those that are clear of every threshold by more than rounding, and that need none of
the special rules, such as that for an optimum of 0. The others are for the audit of one model.
"""

from typing import NamedTuple

import numpy as np

from .._model.arrays import Array, dense
from .._model.model import DualPoint
from .._model.precision import EPS, ROUNDING, TINY
from .._model.stacks import DualStack, ModelStack, TermStack, times, times_transposed
from .audit import Audit
from .dual import Proof
from .primal import FLOOR, Level, Measured

_NOISE = 32 * EPS  # of the magnitudes in a sum, by which adding in another order may change it
_AGREEMENT = 5e-11  # figures that noise could change by a larger share might fail verify
_NEGLIGIBLE = 5e-12  # half of the share of the bound that least_value would try to win back

LEAST_TOL = 20 * _AGREEMENT
"""Below this, the margins here take up too much of ``tol``."""


class StackAudit(NamedTuple):
    """Each array has a leading axis for the members. Only those that passed mean anything."""

    passed: Array
    levels: Array  # (members, functions, 4): value, varying, spread and size
    omegas: list[Array]
    products: list[Array]
    figures: Array  # (members, 6): bound, gap, violation, and the proof's bound, rounding, doubt

    def member(self, i: int, stack: ModelStack, x: Array, dual: DualPoint) -> Audit:
        owned: list[list[Array]] = [[] for _ in stack.constants]
        for term, omega in zip(stack.terms, self.omegas, strict=True):
            owned[term.owner].append(omega[i])
        objective, *others = (  # a member that passed is nowhere near a level's zero
            Level(value, varying, spread, size, 0.0, tuple(omegas))
            for (value, varying, spread, size), omegas in zip(
                self.levels[i].tolist(), owned, strict=True
            )
        )
        bound, gap, violation, least, rounding, doubt = self.figures[i].tolist()
        excesses = np.zeros(len(others)), np.zeros(stack.first.region.b.size)
        products = tuple(product[i] for product in self.products)
        point = Measured(x, objective, tuple(others), *excesses, violation, products)
        proof, value = Proof(least, 0.0, rounding, doubt, dual), objective.value
        return Audit(point, proof, value, bound, gap, violation, 0.0, abs(value))


def _partial_sums(values: Array) -> Array:
    sums = np.zeros((len(values), values.shape[1] + 1))
    sums[:, 1:] = np.cumsum(values, axis=1, dtype=np.longdouble)
    return sums


def _interpolated(levels: Array, term: TermStack, heights: Array) -> Array:
    return np.array(list(map(np.interp, levels, term.knots, heights)))


def _weights(term: TermStack, heights: Array, y: Array) -> Array:
    """As ``primal.weights``."""
    rows, order = np.arange(len(y))[:, None], np.argsort(-y)
    p = term.p[rows, order]
    levels = _partial_sums(p)
    segments = np.array(list(map(np.ndarray.searchsorted, term.knots[:, 1:-1], levels)))
    slopes, omega = term.slopes[rows, segments], np.empty_like(y)
    rises = np.diff(_interpolated(levels, term, heights))
    omega[rows, order] = rises.clip(p * slopes[:, 1:], p * slopes[:, :-1])
    return omega


def _dual_points(term: TermStack, heights: Array, v: Array) -> tuple[Array, Array, Array]:
    """As ``primal.as_dual_point``, with a mask of those that are well within its slack."""
    mass, least = term.mass, term.p * term.slopes[:, -1:]
    inside = v.clip(least, term.p * term.slopes[:, :1])
    raised = inside > least
    ranked = np.arange(len(v))[:, None], np.argsort(np.where(raised, -inside / term.p, np.inf))
    ceiling = _interpolated(_partial_sums((raised * term.p)[ranked]), term, heights)
    above = (_partial_sums((raised * inside)[ranked]) - ceiling).max(axis=1)
    excess = np.maximum(above, np.abs(inside.sum(axis=1) - heights[:, -1]))
    member = np.maximum(excess, np.abs(v - inside).max(axis=1)) <= 5e-12 * mass
    return inside, excess / mass, member


def _row_violation(stack: ModelStack, x: Array) -> tuple[Array, Array]:
    """The violation, and a mask of the points that are in the region to rounding."""
    region = stack.first.region
    A = dense(region.A)
    residual, activity = x @ A.T - region.b, np.abs(x) @ np.abs(A.T)
    equal = np.arange(region.b.size) < region.equalities
    excess = np.where(equal, np.abs(residual), np.maximum(residual, 0))
    inside = (excess <= ROUNDING / 2 * (np.abs(region.b) + activity)).all(axis=1)
    inside &= ((region.lower <= x) & (x <= region.upper)).all(axis=1)
    sizes = np.maximum(np.maximum(np.abs(region.b), FLOOR * activity), TINY)
    return (excess / sizes).max(axis=1, initial=0), inside


def _measure(
    stack: ModelStack, magnitudes: list[Array], heights: list[Array], x: Array
) -> tuple[Array, list[Array], list[Array], Array]:
    """The levels, omegas and products, and a mask of the points whose figures are accurate."""
    plain = [times(C, x) for C in stack.matrices]
    summed = [times(C, np.abs(x)) for C in magnitudes]
    varying, spread = np.vecdot(stack.linear, x), np.zeros_like(stack.constants)
    size = np.vecdot(np.abs(stack.linear), np.abs(x)) + np.abs(stack.constants)
    omegas, products, accurate = [], [], np.ones(len(x), bool)
    for term, w in zip(stack.terms, heights, strict=True):
        products.append(term.factor * plain[term.matrix])
        y = products[-1] + term.offset
        omegas.append(omega := _weights(term, w, y))
        shares = np.abs(omega)
        centre = np.vecdot(shares, y) / shares.sum(axis=1)
        sizes = np.abs(term.factor) * summed[term.matrix] + np.abs(term.offset)
        varying[term.owner] += np.vecdot(omega, y)
        spread[term.owner] += np.vecdot(shares, np.abs(y - centre[:, None]))
        size[term.owner] += np.vecdot(shares, sizes)
        accurate &= _NOISE * sizes.max(axis=1) <= _AGREEMENT * np.abs(y).max(axis=1)
    accurate &= (_NOISE * size <= _AGREEMENT * np.abs(varying)).all(axis=0)
    return np.array([varying + stack.constants, varying, spread, size]), omegas, products, accurate


def _prove(
    stack: ModelStack, magnitudes: list[Array], heights: list[Array], dual: DualStack
) -> tuple[Array, Array, Array, Array]:
    """The bound, the magnitudes summed for it, the share by which the dual point may be off, and
    a mask of the members for which the audit of one model would find the same."""
    region, u = stack.first.region, dual.rows
    A, shares = dense(region.A), np.vstack([np.ones(len(u)), dual.multipliers.T])
    sound = (shares >= 0).all(axis=0) & (u[:, region.equalities :] >= 0).all(axis=1)
    linear, constants = shares[..., None] * stack.linear, shares * stack.constants
    reduced, column_size = u @ A + linear.sum(0), np.abs(u) @ np.abs(A) + np.abs(linear).sum(0)
    constant = constants.sum(axis=0) - u @ region.b
    size = np.abs(constants).sum(axis=0) + np.abs(u) @ np.abs(region.b)
    error = np.zeros(len(u))
    for term, w, given in zip(stack.terms, heights, dual.points, strict=True):
        inside, excess, member = _dual_points(term, w, given)
        v, used = shares[term.owner, :, None] * inside, shares[term.owner] > 0
        sound &= member
        error = np.maximum(error, used * excess)
        constant += np.vecdot(v, term.offset)
        size += np.vecdot(np.abs(v), np.abs(term.offset))
        reduced += times_transposed(stack.matrices[term.matrix], term.factor * v)
        column_size += times_transposed(magnitudes[term.matrix], np.abs(term.factor * v))
    error += EPS

    lower, upper = region.box
    doubt, near = error[:, None] * column_size, np.clip(0.0, lower, upper)
    slopes = reduced - doubt, reduced + doubt
    worst = np.minimum(*(slope * np.where(slope > 0, lower, upper) for slope in slopes))
    bound = constant - error * size + worst.sum(axis=1)
    # Where reduced costs are zero to rounding, least_value may find a better bound.
    flat = np.abs(reduced) <= 2 * np.maximum(ROUNDING, error)[:, None] * column_size
    gain = np.vecdot(flat, np.maximum(reduced * near - doubt * np.abs(near) - worst, 0))
    # A reduced cost that may be negative carries its noise as far as its variable bound.
    reach = np.where(flat, np.maximum(-lower, upper), np.abs(np.where(reduced > 0, lower, upper)))
    noise = _NOISE * (size + np.vecdot(column_size, reach))
    sound &= (gain <= _NEGLIGIBLE * np.abs(bound)) & (noise <= _AGREEMENT * np.abs(bound))
    return bound, size + np.abs(worst).sum(axis=1), error, sound


@np.errstate(all="ignore")
def audit_stack(stack: ModelStack, x: Array, dual: DualStack, tol: float) -> StackAudit:
    """A member passes only if x is optimal within ``tol``, and feasible to rounding."""
    magnitudes = [np.abs(C) for C in stack.matrices]
    heights = [_partial_sums(term.slopes * np.diff(term.knots)) for term in stack.terms]
    levels, omegas, products, accurate = _measure(stack, magnitudes, heights, x)
    violation, inside = _row_violation(stack, x)
    least, summed, error, sound = _prove(stack, magnitudes, heights, dual)

    value, _, spread, size = levels
    doubt = 4 * error * (spread[0] + np.vecdot(dual.multipliers, spread[1:].T))
    bound, scale = least - doubt, np.abs(value[0])
    gap = np.maximum(np.abs(value[0] - bound), doubt) / scale
    passed = accurate & inside & sound & np.isfinite(gap)
    passed &= (value[1:] + _NOISE * size[1:] <= 0).all(axis=0)
    passed &= _NOISE * size[0] <= _AGREEMENT * scale
    passed &= (gap + 2 * _AGREEMENT <= tol) & (violation + _NOISE / FLOOR <= tol)
    figures = np.array([bound, gap, violation, least, 8 * EPS * summed, 4 * error]).T
    return StackAudit(passed, levels.transpose(2, 1, 0), omegas, products, figures)
