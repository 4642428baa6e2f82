"""Finish a solver's point and dual point, and put them to the audit.

A solver's point passes only if it is feasible to rounding. One that is merely within a tolerance
can be better than every feasible point by a wide margin, and no dual point need show it.
"""

import numpy as np

from .._audit.audit import Audit, compare
from .._audit.bound import Proof, prove
from .._audit.point import Measured, measure
from .._model.arrays import Array
from .._model.model import DualPoint, Model
from .._model.precision import ROUNDING
from .cleaning import clean, clean_fully, points_of, tangent
from .polish import mended, polish

_FAR = 100.0  # a limit this many times further away than x is large is as good as none
_NEAR = 1e-5  # an absolute error, in balanced units, below which the optimum may be 0
_NOISE = 1e-9
_OVERSHOOT = 0.5


def repaired(model: Model, x: Array) -> Measured:
    """The point, moved onto the region's rows if it can be."""
    return measure(model, clean(model.region, np.asarray(x, float))[0])


def pair(point: Measured, proof: Proof, tol: float, dropped: float) -> Audit:
    """The audit of the two, in which a point that is not feasible fails however near it is."""
    audit = compare(point, proof, dropped)
    return audit if point.feasible else audit._replace(violation=max(audit.violation, 2 * tol))


@np.errstate(all="ignore")
def certify(model: Model, x: Array, dual: DualPoint | None, tol: float, dropped: float) -> Audit:
    """Each step after the first is taken only while the pair falls short of ``tol``."""
    point, proof = repaired(model, x), mended_proof(model, dual)
    best = pair(point, proof, tol, dropped)
    if best.error <= tol:
        return best
    proof = polished_proof(model, point.x, proof)
    best = pair(point, proof, tol, dropped)
    near_zero = best.scale + abs(np.nan_to_num(proof.bound, neginf=0.0)) < _NEAR
    if not point.feasible and (best.gap <= 2 * tol or near_zero or proof.dual is None):
        point = _within_constraints(model, best, tol) or point
        best = pair(point, proof, tol, dropped)
    if best.error <= tol or (dual := proof.dual) is None or not near_zero:
        return best

    # The optimum is next to 0, so the least noise is a large share of it.
    region, x = model.region, point.x
    for side in (0.0, region.lower, region.upper):
        x = np.where(np.abs(x - side) <= _NOISE, side, x)
    if (x != point.x).any():
        point = min(point, repaired(model, x), key=lambda each: each.rank(tol))
    quiet = (np.where(np.abs(u) <= _NOISE, 0.0, u) for u in (dual.multipliers, dual.rows))
    pairs = zip(model.terms, dual.points, strict=True)
    points = tuple(np.where(np.abs(v) <= ROUNDING / 10 * t.mass, 0.0, v) for t, v in pairs)
    exact = prove(model, DualPoint(points, *quiet))
    tight = _polished(model, exact, x > region.lower, x < region.upper)
    return pair(point, max(proof, tight, key=lambda each: each.bound), tol, dropped)


def mended_proof(model: Model, dual: DualPoint | None) -> Proof:
    """That of the dual point, once any wrong sign or v outside its polytope has been mended."""
    proof = prove(model, dual)
    if dual is not None and proof.dual is None and np.isfinite(dual.rows).all():
        return prove(model, mended(model, dual))
    return proof


def polished_proof(model: Model, x: Array, proof: Proof) -> Proof:
    """Rid the dual point of reduced costs that point at bounds far from x, if that helps."""
    lower, upper = model.region.box
    far = _FAR * max(1.0, np.abs(x).max())
    down, up = x - lower > far, upper - x > far
    return _polished(model, proof, down, up) if down.any() or up.any() else proof


def _within_constraints(model: Model, best: Audit, tol: float) -> Measured | None:
    """A feasible point near one that violates its constraints slightly, at little cost."""
    point, dual = best.point, best.proof.dual
    slight = point.violation <= 2 * tol or point.excess.max(initial=0) <= _NOISE
    if not (slight and model.constraints):
        return None
    slope = 0 * point.x if dual is None else tangent(model.objective, points_of(model, 0, dual))
    allowance = max(3 * tol * best.scale, _NOISE)

    def too_costly(x: Array) -> bool:
        return bool(slope @ (x - point.x) > allowance)

    for overshoot in (_OVERSHOOT, 0.0):  # a constraint may leave no room to overshoot into
        x = clean_fully(model, point.x, overshoot=overshoot, dual=dual, too_costly=too_costly)
        if x is not None:
            return repaired(model, x)
    return None


def _polished(model: Model, proof: Proof, down: Array, up: Array) -> Proof:
    if proof.dual is None or (better := polish(model, proof.dual, down, up)) is proof.dual:
        return proof
    found = prove(model, better)
    return found if better is not None and found.bound >= proof.bound else proof
