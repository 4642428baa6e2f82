"""Turn a solver's rough rays into ones that the audit accepts.

Noise alone in a row or column counts as an error of 100%, so it must become 0. ``noises`` are the
levels to try, in order; the default suits the answers of an LP solver.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from .arrays import Array
from .canonical import Canonical
from .solution import Duals

_ROUNDING = (1e-11, 0.0, 1e-8)


def infeasibility_proof(
    form: Canonical, duals: Duals, noises: Sequence[float] = _ROUNDING
) -> Duals | None:
    """A dual ray from these multipliers, if they make one."""
    parts = duals.multipliers, duals.equalities, duals.inequalities
    values, cuts = np.concatenate(parts), np.cumsum([part.size for part in parts[:2]])
    largest = np.abs(values).max(initial=0)
    if not 0 < largest < np.inf:
        return None
    rays = (
        Duals(np.zeros(form.offset.size), duals.bounds, *np.split(snapped, cuts))
        for snapped in _snapped(values / largest, noises)
    )
    return next(filter(form.proves_infeasible, rays), None)


def unboundedness_proof(
    form: Canonical, direction: Array, noises: Sequence[float] = _ROUNDING
) -> Array | None:
    """A ray from a direction whose entries are at most about 1, if it makes one."""
    side = np.where(direction > 0, form.region.upper, form.region.lower)
    direction = np.where(np.isinf(side), direction, 0.0)
    return next(filter(form.proves_unbounded, _snapped(direction, noises)), None)


def _snapped(values: Array, noises: Sequence[float]) -> Iterator[Array]:
    """Each distinct, nonzero result of setting the entries within a noise level to 0."""
    counts = {0}
    for noise in noises:
        kept = np.abs(values) > noise
        if (count := int(kept.sum())) not in counts:
            counts.add(count)
            yield np.where(kept, values, 0.0)
