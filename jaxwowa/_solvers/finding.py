"""Take a solver's claim back to the model as stated, and keep what the audit bears out there."""

from dataclasses import dataclass, replace

import numpy as np

from .._audit.audit import Audit, compare, proves_infeasible, proves_unbounded
from .._audit.bound import NO_PROOF, Proof, prove
from .._audit.point import Measured, measure
from .._audit.ratio import compare_ratio, measure_ratio
from .._model.model import DualPoint, Model
from .._model.ratios import Denominator, at_level
from .._model.solution import Status
from .._prepare import rays
from .._prepare.basis import Orthogonalising
from .._prepare.canonical import Canonical
from .._prepare.certify import finished_dual, polished_dual
from .._prepare.change import Change
from .._prepare.cleaning import clean
from .._prepare.scaling import Scaling
from .attempt import VERDICTS, Attempt


@dataclass(frozen=True, eq=False)
class Finding:
    """An attempt in the units of ``model``, whose status the audit has accepted."""

    model: Model  # that the dual point belongs to
    attempt: Attempt
    measured: Measured
    proof: Proof
    audit: Audit

    @property
    def status(self) -> Status:
        return self.attempt.status

    def saying(self, status: Status, note: str = "") -> "Finding":
        return replace(self, attempt=replace(self.attempt, status=status, note=note))


def audited(model: Model, attempt: Attempt) -> Finding:
    """Measure an attempt that is in the model's units. Its status is left as it is."""
    measured = measure(model, np.full(model.size, np.nan) if attempt.x is None else attempt.x)
    dual: DualPoint | None = None if attempt.status == Status.INFEASIBLE else attempt.dual
    proof = prove(model, dual) if attempt.bound is None else Proof(attempt.bound, 0.0)
    return Finding(model, attempt, measured, proof, compare(measured, proof, dual))


def audited_ratio(
    model: Model, denominator: Denominator, attempt: Attempt, proof: Proof = NO_PROOF
) -> Finding:
    """The same for a ratio. The finding's model is that at the level which has been proved."""
    x = np.full(model.size, np.nan) if attempt.x is None else attempt.x
    point, level = measure_ratio(model, denominator, x), np.nan_to_num(proof.bound, neginf=0.0)
    proved = at_level(model, denominator, float(level))
    return Finding(proved, attempt, point.measured, proof, compare_ratio(point, proof))


def restore(model: Model, form: Canonical, attempt: Attempt, tol: float) -> Finding:
    """``form`` is a canonical form of the continuous ``model``."""
    known = _known(form, attempt)
    for change in reversed(form.changes):
        attempt = _undone(change, attempt)
    if attempt.x is not None:
        attempt = replace(
            attempt, x=np.clip(attempt.x, model.region.lower, model.region.upper) + 0.0
        )
    if attempt.history is not None:
        history = attempt.history.copy()
        history[:, 1:3] = form.restore_value(history[:, 1:3])
        attempt = replace(attempt, history=history)
    if known is None:
        found = audited(model, attempt)
    else:
        found = Finding(model, attempt, *known, compare(*known, attempt.dual))
    if attempt.status not in VERDICTS or _stands(found, form, tol):
        return found
    note = f"The solver reported {attempt.status}, but its certificate failed the check."
    if attempt.status == Status.INFEASIBLE:
        found = replace(found, attempt=replace(attempt, dual=None))
    return replace(found, attempt=replace(found.attempt, ray=None)).saying(
        Status.NUMERICAL_ERROR, note
    )


def _known(form: Canonical, attempt: Attempt) -> tuple[Measured, Proof] | None:
    """The solver's own audit, in the stated units, where those differ by powers of two alone."""
    checked, (scaling, *others) = attempt.checked, form.changes
    if checked is None or others or form.dropped or not isinstance(scaling, Scaling):
        return None
    if attempt.x is not checked.x or attempt.dual is not checked.dual:
        return None
    proof = checked.proof
    proof = proof._replace(bound=form.unit * proof.bound, rounding=form.unit * proof.rounding)
    return scaling.measured(checked.measured), proof


def _stands(found: Finding, form: Canonical, tol: float) -> bool:
    attempt, measured = found.attempt, found.measured
    if attempt.status == Status.INFEASIBLE:
        return attempt.dual is not None and proves_infeasible(found.model, attempt.dual)
    # A limit that was left out has no multiplier to put a price on breaking it.
    if measured.row_excess.any() or measured.excess[form.omitted].any():
        return False
    if attempt.status == Status.OPTIMAL:
        return found.audit.error <= tol
    ray = attempt.ray
    return found.audit.violation <= tol and ray is not None and proves_unbounded(found.model, ray)


def _undone(change: Change, attempt: Attempt) -> Attempt:
    infeasible = attempt.status == Status.INFEASIBLE
    x = None if attempt.x is None else change.point(np.asarray(attempt.x, float))
    dual = None if attempt.dual is None else change.dual(attempt.dual, ray=infeasible)
    ray = None if attempt.ray is None else change.direction(attempt.ray)
    if isinstance(change, Orthogonalising):  # the one change that rounds, and so leaves noise
        if x is not None:
            x = clean(change.before.region, x)[0]
        if x is not None and dual is not None and not infeasible:
            dual, proof = finished_dual(change.before, dual)
            if dual is not None and proof.bound == -np.inf:
                dual = polished_dual(change.before, x, dual, proof)[0]
        if ray is not None:
            ray = rays.unboundedness_proof(change.before, ray)
        if infeasible and dual is not None:
            dual = rays.infeasibility_proof(change.before, dual)
    return replace(attempt, x=x, dual=dual, ray=ray, checked=None)
