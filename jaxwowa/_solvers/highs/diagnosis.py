"""Find out why a model has no optimum, from two programs that always have one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._model.solution import Status
from ..._prepare.canonical import Canonical
from ..attempt import LIMITS, Result
from .engine import TIGHT, Engine
from .full import FullModel
from .program import directions, least_violation
from .session import Session

# Presolve can leave multipliers that are too rough for a proof, and can also save a hard model.
_SETTINGS: tuple[Mapping[str, Any], ...] = (TIGHT, {**TIGHT, "presolve": "off"})


def diagnose(engine: Engine, form: Canonical, full: FullModel, formulation: str) -> Result | None:
    """Infeasible or unbounded, with its proof, or the limit that was hit. None if neither holds."""
    program, region, q = full.program, form.model.region, form.model.size
    for settings in _SETTINGS:
        point = Session(engine, least_violation(program), formulation).run(settings)
        if point.status in LIMITS:
            return Result(point.status, "highs")
        if point.z is None or point.multipliers is None:
            continue
        if proof := form.infeasibility_proof(full.dual_point(point.multipliers)):
            return Result(Status.INFEASIBLE, "highs", dual=proof)
        if np.isfinite(region.box).all():
            continue

        best = Session(engine, directions(program), formulation).run(settings)
        if best.status in LIMITS:
            return Result(best.status, "highs", x=point.z[:q])
        if best.z is not None and (ray := form.unboundedness_proof(best.z[:q])) is not None:
            audit = form.certify(point.z[:q], None, engine.options.tol)
            if audit.violation <= engine.options.tol:
                return Result(Status.UNBOUNDED, "highs", x=audit.point.x, ray=ray)
    return None
