"""Look for a proof of infeasibility or unboundedness in the way the iterates drift."""

from dataclasses import replace

import jax
import numpy as np

from ..._model.arrays import Array
from ..._model.canonical import Canonical
from ..._model.proofs import infeasibility_proof, unboundedness_proof
from ..._model.solution import Duals
from .measure import Dual
from .prepare import as_duals

_NOISE = (1e-11, 1e-7, 1e-4)  # shares of a ray's largest entry that may really be zero


def obvious_dual_ray(form: Canonical) -> Duals | None:
    """The projections assume that the budget row meets the box, and that each bound alone can
    hold. Prove the problem infeasible where either fails."""
    region, budget = form.region, form.problem._region.budget
    candidates: list[dict[str, Array]] = []
    if budget is not None:
        a = region.row(budget)
        used = a != 0
        ends = a[used] * [region.lower[used], region.upper[used]]
        if not ends.min(axis=0).sum() <= region.b[budget] <= ends.max(axis=0).sum():
            row = 1.0 * (np.arange(region.equalities) == budget)
            candidates += [{"equalities": row}, {"equalities": -row}]
    for j, bound in enumerate(form.bounds):
        if bound.limit < 0 and abs(bound.slopes @ np.diff(bound.knots)) < 1e-12:
            # Weights that sum to 0 measure dispersion, which is never negative.
            candidates.append({"multipliers": 1.0 * (np.arange(len(form.bounds)) == j)})
    for parts in candidates:
        zero = Duals(*(np.zeros_like(part) for part in vars(form.no_duals()).values()))
        if form.proves_infeasible(ray := replace(zero, **parts)):
            return ray
    return None


def dual_ray(form: Canonical, now: Dual, before: Dual) -> Duals | None:
    with np.errstate(invalid="ignore"):
        drift = jax.tree.map(np.subtract, now, before)
    for dual in (now, drift):
        if ray := infeasibility_proof(form, as_duals(form, dual, mend=True), _NOISE):
            return ray
    return None


def primal_ray(form: Canonical, now: Array, before: Array) -> Array | None:
    units = form.problem._units
    down, up = np.isinf(units.lower), np.isinf(units.upper)
    for drift in (now - before, now):
        drift = np.where(np.where(drift > 0, up, down), drift, 0.0).astype(float)
        largest = np.abs(drift).max()
        if not 0 < largest < np.inf:
            continue
        if (ray := unboundedness_proof(form, drift / largest, _NOISE)) is not None:
            return ray
    return None
