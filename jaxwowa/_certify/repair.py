"""Feasibility repair: move a nearly feasible point until its constraints hold to rounding.

A point that is only within a tolerance of its rows can be better than any feasible one by a wide
margin, if a row has a large right side or a tiny coefficient. One that is on them cannot.
"""

from collections.abc import Callable

import numpy as np

from .. import _budget as budget
from .._audit.primal import measure_levels
from .._model.arrays import Array
from .._model.model import DualPoint, Model
from .._model.precision import ROUNDING
from .._model.regions import Region
from .least_change import BoxVariables, least_change

_PASSES = 6
_CUT_ROUNDS, _MOST_CUT_ROUNDS = 10, 100  # and two more for each variable that is free to move
_AIM = ROUNDING / 50


def repair_rows(region: Region, x: Array) -> tuple[Array, bool]:
    """The nearest point of the region and True, or else that of its box and False."""
    first = x = np.clip(x, region.lower, region.upper)
    equal = np.arange(region.b.size) < region.equalities
    for _ in range(_PASSES):
        residual, size = region.A @ x - region.b, np.abs(region.b) + region.activity(x)
        excess = region.excess(residual)
        if (excess <= ROUNDING / 2 * size).all():
            return x, True
        if budget.overdue():
            break
        residual[(excess > 0) & (excess <= _AIM * size)] = 0
        # What is at a variable bound stays there if it can, so that zeros remain zeros.
        held = (x == region.lower) | (x == region.upper)
        for fixed in (held, region.integer)[: 1 + held.any()]:
            box = (np.where(fixed | region.integer, x, s) for s in (region.lower, region.upper))
            point = BoxVariables(region.A, x, *box)
            if least_change([point], residual, equal, _AIM * size):
                x = point.end()
                break
        else:
            break
    return first, False


def points_of(model: Model, function: int, dual: DualPoint) -> list[Array]:
    """The dual points of one function's terms."""
    return [v for v, owner in zip(dual.points, model.owners, strict=True) if owner == function]


def repair(
    model: Model,
    x: Array,
    *,
    overshoot: float = 0.0,
    dual: DualPoint | None = None,
    too_costly: Callable[[Array], bool] | None = None,
) -> Array | None:
    """A nearby point that meets the constraints to rounding too, if some cuts lead to one.

    Each cut is moved inwards by ``overshoot`` times the first excess, so that a finite number
    do. A dual point gives the best first cut, since it blends the sides of a kink.
    """
    region, margins = model.region, np.zeros(len(model.constraints))
    inner = int(np.count_nonzero((region.lower < x) & (x < region.upper)))
    for count in range(min(_CUT_ROUNDS + 2 * inner, _MOST_CUT_ROUNDS)):
        x, inside = repair_rows(region, x)
        if not inside or budget.overdue() or (too_costly is not None and too_costly(x)):
            break
        rows, sides = [], []
        for j, level in enumerate(measure_levels(model, x)[0][1:]):
            if level.violated:
                margins[j] = margins[j] or overshoot * level.value
                cut = model.constraints[j].tangent(level.omegas)
                a, b = cut.linear, -cut.constant
                if not count and dual is not None and dual.multipliers[j] > 0 and overshoot:
                    a = model.constraints[j].tangent(points_of(model, j + 1, dual)).linear
                    b = a @ x - level.value
                rows.append(a)
                sides.append(b - margins[j])
        if not rows:
            return x
        region = region.with_rows(np.array(rows), np.array(sides))
    return None
