"""Turn the answers of auxiliary programs into rays that the audit accepts."""

from dataclasses import replace

import numpy as np

from ..._model.arrays import Array
from ..._model.canonical import Canonical
from ..._model.solution import Duals

# Rounding noise alone in a row or column counts as an error of 100%, so it must become 0.
_NOISE = (1e-11, 0.0, 1e-8)


def infeasibility_proof(form: Canonical, duals: Duals) -> Duals | None:
    """A dual ray from the multipliers of ``least_violation``, if they make one."""
    names = ("multipliers", "equalities", "inequalities")
    largest = max(np.abs(getattr(duals, name)).max(initial=0) for name in names)
    for noise in _NOISE if largest > 0 else ():
        parts = {name: _snapped(getattr(duals, name) / largest, noise) for name in names}
        ray = replace(duals, objective=np.zeros(form.offset.size), **parts)
        if form.proves_infeasible(ray):
            return ray
    return None


def unboundedness_proof(form: Canonical, direction: Array) -> Array | None:
    """A ray from the x of ``directions``, if it makes one."""
    side = np.where(direction > 0, form.region.upper, form.region.lower)
    direction = np.where(np.isinf(side), direction, 0.0)
    rays = (_snapped(direction, noise) for noise in _NOISE)
    return next((ray for ray in rays if ray.any() and form.proves_unbounded(ray)), None)


def _snapped(values: Array, noise: float) -> Array:
    return np.where(np.abs(values) > noise, values, 0.0)
