"""Bring a point into the polyhedron: an iterate of the simplex method need not lie in it."""

from contextlib import suppress

import numpy as np
from scipy import sparse

from ... import _budget as budget
from ..._model.arrays import Array
from ..._model.regions import Region
from ..._model.solution import Status
from ..attempt import Options
from .engine import TIGHT, Engine
from .program import Program
from .rows import Rows
from .session import Session

_FEASIBLE = 1e-10


def nearest_point(region: Region, x: Array) -> Array:
    """The point of the region nearest to x in the 1-norm, or of its box if none is found."""
    x = np.clip(np.nan_to_num(x, posinf=0, neginf=0), region.lower, region.upper)
    slack = region.b - region.A @ x
    equal = np.arange(slack.size) < region.equalities
    if np.where(equal, np.abs(slack), -slack).max(initial=0) <= _FEASIBLE or budget.overdue():
        return x
    A, q = sparse.csr_array(region.A), x.size
    moves = Program(
        np.ones(2 * q),
        Rows.of(sparse.hstack([A, -A], format="csr")),
        np.where(equal, slack, -np.inf),
        slack,
        np.zeros(2 * q),
        np.append(region.upper - x, x - region.lower),
        2 * q,
    )
    with budget.overtime(), suppress(budget.OverdueError):
        run = Session(Engine(Options(_FEASIBLE)), moves).run(TIGHT)
        if run.z is not None and run.status == Status.OPTIMAL:
            return x + run.z[:q] - run.z[q:]
    return x
