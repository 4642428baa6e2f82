"""Find out why a model has no optimum, from two programs that always have one."""

import numpy as np

from ..._model.proofs import infeasibility_proof, unboundedness_proof
from ..._model.solution import Status
from ..attempt import Attempt
from .engine import LIMITS, TIGHT, Engine, Session
from .model import Model
from .program import directions, least_violation


def diagnose(engine: Engine, model: Model, formulation: str) -> Attempt | None:
    """Infeasible or unbounded, with its proof, or the limit that was hit. None if neither holds.

    Integrality is ignored.
    """
    form, program = model.form, model.program
    point = Session(engine, least_violation(program, 1.0), formulation).run(TIGHT)
    if point.status in LIMITS:
        return Attempt(point.status, "highs")
    if point.x is None or point.multipliers is None:
        return None
    if proof := infeasibility_proof(form, model.duals(point.multipliers)):
        return Attempt(Status.INFEASIBLE, "highs", duals=proof)
    if np.isfinite([form.region.lower, form.region.upper]).all():
        return None

    best = Session(engine, directions(program), formulation).run(TIGHT)
    if best.status in LIMITS:
        return Attempt(best.status, "highs", x=point.x)
    ray = None if best.x is None else unboundedness_proof(form, best.x)
    return None if ray is None else Attempt(Status.UNBOUNDED, "highs", x=point.x, ray=ray)
