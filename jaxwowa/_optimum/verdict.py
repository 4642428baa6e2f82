"""The audit's verdict on a result of ``optimum``, in float64 on the host.

x is judged as it is. The dual point is only a witness, and any admissible one gives a valid bound,
so it is first mended and polished as a solver's would be.
"""

from typing import Any, NamedTuple

import numpy as np

from .._audit.audit import compare
from .._audit.bound import NO_PROOF, Proof, lagrangian
from .._audit.point import measure
from .._audit.verify import Verification
from .._model.arrays import Array
from .._model.duals import fits, from_duals
from .._model.model import DualPoint, Model
from .._model.precision import EPS
from .._model.problem import Problem, lower
from .._model.solution import Duals
from .._prepare.certify import finished_dual, polished_dual

_AGREEMENT = 100  # between a figure and its recomputation, in roundings of the products summed


class Claim(NamedTuple):
    x: Array
    y: Array
    value: Array
    bound: Array
    ridge: Array
    duals: Duals


def _ridge_proof(model: Model, dual: DualPoint | None, ridge: float) -> Proof:
    """With a ridge the Lagrangian has a least value whatever its reduced costs are."""
    if dual is None or (linear := lagrangian(model, dual, ray=False)) is None:
        return NO_PROOF
    doubt = linear.error * linear.column_size

    def least(reduced: Array) -> Array:
        x = np.clip(-reduced / ridge, *model.region.box)
        return (reduced + ridge / 2 * x) * x

    worst = np.minimum(least(linear.reduced - doubt), least(linear.reduced + doubt))
    bound = linear.constant - linear.error * linear.size + worst.sum()
    rounding = 8 * EPS * (linear.size + np.abs(worst).sum())
    return Proof(float(bound), 0.0, float(rounding), 4 * linear.error)


def _refusal(message: str) -> Verification:
    return Verification(False, np.inf, np.inf, np.inf, message)


@np.errstate(all="ignore")
def verify_claim(problem: Problem, claim: Claim, tol: Any) -> Verification:
    lowered, x = lower(problem), np.asarray(claim.x, float)
    if x.ndim > 1:
        raise ValueError(
            "result is a batch; verify one member: "
            "verify(problems[i], jax.tree.map(lambda field: field[i], result))"
        )
    if not 0 < (tol := float(tol)) < 1:
        raise ValueError(f"tol must be between 0 and 1, not {tol}")
    model, ridge = lowered.model, float(claim.ridge)
    if (*claim.y.shape, *x.shape) != problem.C.shape or not fits(lowered, claim.duals):
        return _refusal("The shapes are another problem's.")
    if lowered.is_discrete or lowered.denominator is not None:
        return _refusal("jw.optimum does not solve a discrete problem or a ratio.")
    if not np.isfinite(x).all():
        return _refusal("There is no point: x is not finite.")

    measured, added = measure(model, x), ridge / 2 * float(x @ x)
    level = measured.objective
    level = level._replace(value=level.value + added, size=level.size + added)
    dual, proof = finished_dual(model, from_duals(lowered, model, claim.duals))
    if ridge > 0:
        proof = _ridge_proof(model, dual, ridge)
    elif dual is not None and proof is not NO_PROOF:
        dual, proof = polished_dual(model, x, dual, proof)
    found = compare(measured._replace(objective=level), proof, dual)

    noise, sign = _AGREEMENT * float(np.finfo(claim.x.dtype).eps), lowered.sign
    y, products = lowered.C @ x + lowered.offset, abs(lowered.C) @ abs(x) + abs(lowered.offset)
    known = np.isfinite(y)  # an outcome that counts for nothing may not be
    slack, fault = noise * level.size, None
    if not found.violation <= tol:
        fault = f"x violates a constraint by {found.violation:.1e}, more than {tol:g}."
    elif not abs(sign * float(claim.value) - found.value) <= slack + 1e-3 * tol * found.scale:
        fault = f"The value at x is {sign * found.value!r}, not {float(claim.value)!r}."
    elif not (np.abs(claim.y - y) <= noise * products)[known].all():
        fault = "y is not C @ x + offset."
    elif not np.isfinite(found.bound):
        fault = f"The duals prove no bound: their residual is {found.dual_residual:.1e}."
    elif not found.error <= tol:
        fault = f"The gap is {found.gap:.1e}, more than {tol:g}."
    elif sign * float(claim.bound) > found.bound + slack + tol * found.scale:
        fault = f"The duals give the bound {sign * found.bound!r}, not {float(claim.bound)!r}."
    with_ridge = f", with its ridge of {ridge:g}" * (ridge > 0)
    message = fault or f"Proved: x is optimal within {tol:g}{with_ridge}."
    return Verification(
        not fault, found.gap, found.violation, found.dual_residual, message, not fault
    )
