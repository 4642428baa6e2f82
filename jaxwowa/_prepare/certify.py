"""Finish a solver's point and dual point, and put them to the audit.

A solver's point passes only if it is feasible to rounding. One that is merely within a tolerance
can be better than every feasible point by a wide margin, and no dual point need show it.
"""

from typing import NamedTuple

import numpy as np

from .._audit.audit import Audit, compare
from .._audit.bound import NO_PROOF, Proof, prove
from .._audit.point import Measured, measure
from .._model.arrays import Array
from .._model.model import DualPoint, Model
from .._model.precision import ROUNDING
from .cleaning import breaks, clean, clean_fully, points_of, tangent
from .polish import mended, polish

_FAR = 100.0  # a limit this many times further away than x is large is as good as none
_NEAR = 1e-5  # an absolute error, in balanced units, below which the optimum may be 0
_NOISE = 1e-9
_OVERSHOOT = 0.5


class Examined(NamedTuple):
    """A point that has been cleaned and measured."""

    x: Array
    measured: Measured
    feasible: bool  # to rounding

    def standing(self, tol: float) -> tuple[float, float]:
        return standing(self.measured, tol, self.feasible)


class Checked(NamedTuple):
    point: Examined
    dual: DualPoint | None
    proof: Proof
    audit: Audit

    @property
    def x(self) -> Array:
        return self.point.x

    @property
    def measured(self) -> Measured:
        return self.point.measured


def standing(measured: Measured, tol: float, feasible: bool = True) -> tuple[float, float]:
    """Points are ranked by feasibility, then by value."""
    rank = max(measured.violation, tol if feasible else 2 * tol), measured.objective.value
    return (np.inf, np.inf) if np.isnan(rank).any() else rank


def examine(model: Model, x: Array) -> Examined:
    x, inside = clean(model.region, np.asarray(x, float))
    measured = measure(model, x)
    return Examined(x, measured, inside and not any(map(breaks, measured.constraints)))


def pair(
    point: Examined, dual: DualPoint | None, proof: Proof, tol: float, dropped: float
) -> Checked:
    """The audit of the two, in which a point that is not feasible fails however near it is."""
    found = compare(point.measured, proof, dual, dropped)
    if not point.feasible:
        found = found._replace(violation=max(found.violation, 2 * tol))
    return Checked(point, dual, proof, found)


@np.errstate(all="ignore")
def certify(model: Model, x: Array, dual: DualPoint | None, tol: float, dropped: float) -> Checked:
    """Each step after the first is taken only while the pair falls short of ``tol``."""
    point = examine(model, x)
    dual, proof = finished_dual(model, dual)
    best = pair(point, dual, proof, tol, dropped)
    if best.audit.error <= tol:
        return best
    if dual is not None and proof is not NO_PROOF:
        dual, proof = polished_dual(model, point.x, dual, proof)
        best = pair(point, dual, proof, tol, dropped)
    near_zero = best.audit.scale + abs(np.nan_to_num(proof.bound, neginf=0.0)) < _NEAR
    if not point.feasible and (best.audit.gap <= 2 * tol or near_zero or proof is NO_PROOF):
        point = _within_constraints(model, best, tol) or point
        best = pair(point, dual, proof, tol, dropped)
    if best.audit.error <= tol or dual is None or not near_zero:
        return best

    # The optimum is next to 0, so the least noise is a large share of it.
    region, x = model.region, point.x
    for side in (0.0, region.lower, region.upper):
        x = np.where(np.abs(x - side) <= _NOISE, side, x)
    if (x != point.x).any():
        point = min(point, examine(model, x), key=lambda each: each.standing(tol))
    quiet = (np.where(np.abs(u) <= _NOISE, 0.0, u) for u in (dual.multipliers, dual.rows))
    pairs = zip(model.terms, dual.points, strict=True)
    points = tuple(np.where(np.abs(v) <= ROUNDING / 10 * t.mass, 0.0, v) for t, v in pairs)
    exact = DualPoint(points, *quiet)
    tight = _polished(model, exact, prove(model, exact), x > region.lower, x < region.upper)
    dual, proof = max((dual, proof), tight, key=lambda each: each[1].bound)
    return pair(point, dual, proof, tol, dropped)


def finished_dual(model: Model, dual: DualPoint | None) -> tuple[DualPoint | None, Proof]:
    """The dual point, mended if a sign is wrong or a v is outside its polytope, and its proof."""
    proof = prove(model, dual)
    if dual is not None and proof is NO_PROOF and np.isfinite(dual.rows).all():
        dual = mended(model, dual)
        proof = prove(model, dual)
    return dual, proof


def polished_dual(model: Model, x: Array, dual: DualPoint, proof: Proof) -> tuple[DualPoint, Proof]:
    """Rid the dual point of reduced costs that point at limits far from x, if that helps."""
    lower, upper = model.region.box
    far = _FAR * max(1.0, np.abs(x).max())
    down, up = x - lower > far, upper - x > far
    return _polished(model, dual, proof, down, up) if down.any() or up.any() else (dual, proof)


def _within_constraints(model: Model, best: Checked, tol: float) -> Examined | None:
    """A feasible point near one that breaks its constraints slightly, at little cost."""
    measured, dual = best.measured, None if best.proof is NO_PROOF else best.dual
    slight = measured.violation <= 2 * tol or measured.excess.max(initial=0) <= _NOISE
    if not (slight and model.constraints):
        return None
    slope = 0 * best.x if dual is None else tangent(model.objective, points_of(model, 0, dual))
    allowance = max(3 * tol * best.audit.scale, _NOISE)

    def hopeless(x: Array) -> bool:
        return bool(slope @ (x - best.x) > allowance)

    for overshoot in (_OVERSHOOT, 0.0):  # a constraint may leave no room to overshoot into
        x = clean_fully(model, best.x, overshoot=overshoot, dual=dual, hopeless=hopeless)
        if x is not None:
            return examine(model, x)
    return None


def _polished(
    model: Model, dual: DualPoint, proof: Proof, down: Array, up: Array
) -> tuple[DualPoint, Proof]:
    better = polish(model, dual, down, up)
    if better is None or better is dual:
        return dual, proof
    found = prove(model, better)
    return (better, found) if found.bound >= proof.bound else (dual, proof)
