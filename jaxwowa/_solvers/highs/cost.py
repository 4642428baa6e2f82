"""What the paper's models cost: their size, their memory and a rough time."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._model.canonical import Canonical

MAX_BYTES = 4e9
_BYTES_PER_PAIR = 1500
_BYTES_PER_ENTRY = 150
_SIMPLEX_ROWS = 4000


class Size(NamedTuple):
    outcomes: int
    objective_pairs: int
    bound_pairs: int
    entries: int  # the nonzeros of C and A

    @property
    def pairs(self) -> int:
        return self.objective_pairs + self.bound_pairs

    @property
    def bytes(self) -> int:
        return _BYTES_PER_PAIR * self.pairs + _BYTES_PER_ENTRY * self.entries


def model_size(form: Canonical) -> Size:
    pairs = [np.count_nonzero(t.p) * (t.breakpoints[0].size - 1) for t in form.terms]
    first, C = len(form.terms) - len(form.bounds), form.problem.C
    entries = (C.nnz if sparse.issparse(C) else C.size) if any(pairs) else 0
    entries += form.region.entries.values.size
    return Size(C.shape[0], int(sum(pairs[:first])), int(sum(pairs[first:])), int(entries))


def require_memory(form: Canonical, formulation: str) -> None:
    size = model_size(form)
    if size.bytes <= MAX_BYTES:
        return
    remedy = "Use formulation='reduced', which is exact too, or method='smoothed'"
    if form.region.integer.any():
        remedy = "Use fewer distinct weights or fewer outcomes"
    raise ValueError(
        f"the {formulation} model would have {size.pairs:,} variables (outcomes times "
        f"breakpoints) and {size.entries:,} coefficients of C and A, and need about "
        f"{size.bytes / 1e9:,.1f} GB; the limit is {MAX_BYTES / 1e9:g} GB. {remedy}."
    )


def default_settings(form: Canonical, formulation: str) -> dict[str, Any]:
    """The model is scaled and has nothing to presolve. The simplex method wins while the pairs
    are simple bounds, or few, and the interior-point method once many of them are rows."""
    size = model_size(form)
    rows = size.bound_pairs + size.objective_pairs * (formulation == "primal")
    many = rows > max(_SIMPLEX_ROWS, 2 * size.outcomes)
    return {"solver": "ipm" if many else "simplex", "presolve": "off", "simplex_scale_strategy": 0}


def estimate_seconds(form: Canonical) -> tuple[str, float]:
    """The quicker of the two models, and roughly how long it takes; inf if it is refused.

    The constants fit the paper's instances and CVaR problems to within a factor of about 3.
    """
    size = model_size(form)
    breakpoints = max((bound.breakpoints[0].size - 1 for bound in form.bounds), default=0)
    # A bound's pairs are rows of either model, and then the dual has no advantage.
    primal = breakpoints > 1 and size.bound_pairs >= size.objective_pairs
    formulation = "primal" if primal or form.region.integer.any() else "dual"
    if size.bytes > MAX_BYTES:
        return formulation, np.inf
    basis = min(form.cost.size, size.outcomes + form.region.b.size, size.entries / size.outcomes)
    seconds = 3e-3 + 1.5e-7 * size.entries * (1 + basis / 20) + 3e-8 * size.objective_pairs**1.6
    seconds += 3e-7 * size.bound_pairs**1.8 if breakpoints > 1 else 5e-9 * size.bound_pairs**2
    return formulation, seconds
