"""Take a solver's claim back to the model as stated, and keep what the audit bears out there."""

from dataclasses import replace

import numpy as np

from .._audit.audit import compare, proves_infeasible, proves_unbounded
from .._audit.bound import Proof
from .._audit.point import Measured
from .._model.model import Model
from .._model.solution import Status
from .._prepare import rays
from .._prepare.basis import Orthogonalising
from .._prepare.canonical import Canonical
from .._prepare.certify import mended_proof, polished_proof
from .._prepare.change import Change
from .._prepare.cleaning import clean
from .._prepare.scaling import Scaling
from .attempt import VERDICTS, Result


def restore(model: Model, form: Canonical, result: Result, tol: float) -> Result:
    """``form`` is a canonical form of the continuous ``model``."""
    known = _known(form, result)
    for change in reversed(form.changes):
        result = _undone(change, result)
    if result.x is not None:
        result = replace(result, x=np.clip(result.x, model.region.lower, model.region.upper) + 0.0)
    if result.history is not None:
        history = result.history.copy()
        history[:, 1:3] = form.restore_value(history[:, 1:3])
        result = replace(result, history=history)
    if known is None:
        result = result.audited(model)
    else:
        point, proof = known
        result = replace(result, evidence=compare(point, proof._replace(dual=result.dual)))
    if result.status not in VERDICTS or _stands(model, form, result, tol):
        return result
    note = f"The solver reported {result.status}, but its certificate failed the check."
    dual = None if result.status == Status.INFEASIBLE else result.dual
    return replace(result, dual=dual, ray=None).saying(Status.NUMERICAL_ERROR, note)


def _known(form: Canonical, result: Result) -> tuple[Measured, Proof] | None:
    """The solver's own audit, in the stated units, where those differ by powers of two alone."""
    audit, (scaling, *others) = result.evidence, form.changes
    if audit is None or others or form.dropped or not isinstance(scaling, Scaling):
        return None
    if result.x is not audit.point.x or result.dual is not audit.proof.dual:
        return None
    proof = audit.proof
    proof = proof._replace(bound=form.unit * proof.bound, rounding=form.unit * proof.rounding)
    return scaling.measured(audit.point), proof


def _stands(model: Model, form: Canonical, result: Result, tol: float) -> bool:
    """Whether the audit of the model as stated bears out the verdict."""
    if result.status == Status.INFEASIBLE:
        return result.dual is not None and proves_infeasible(model, result.dual)
    # A constraint that was left out has no multiplier to put a price on violating it.
    audit = result.audit
    if audit.point.row_excess.any() or audit.point.excess[form.omitted].any():
        return False
    if result.status == Status.OPTIMAL:
        return audit.error <= tol
    return audit.violation <= tol and result.ray is not None and proves_unbounded(model, result.ray)


def _undone(change: Change, result: Result) -> Result:
    infeasible = result.status == Status.INFEASIBLE
    x = None if result.x is None else change.point(np.asarray(result.x, float))
    dual = None if result.dual is None else change.dual(result.dual, ray=infeasible)
    ray = None if result.ray is None else change.direction(result.ray)
    if isinstance(change, Orthogonalising):  # the one change that rounds, and so leaves noise
        if x is not None:
            x = clean(change.before.region, x)[0]
        if x is not None and not infeasible:
            proof = mended_proof(change.before, dual)
            dual = (
                polished_proof(change.before, x, proof) if proof.bound == -np.inf else proof
            ).dual
        if ray is not None:
            ray = rays.unboundedness_proof(change.before, ray)
        if infeasible and dual is not None:
            dual = rays.infeasibility_proof(change.before, dual)
    return replace(result, x=x, dual=dual, ray=ray, evidence=None)
