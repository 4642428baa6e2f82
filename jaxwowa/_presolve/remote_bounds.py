"""Leave out bounds and constraints that are far beyond the rest of the data.

A stand-in for infinity would spoil the scaling and the rounding of a solver. Without it the model
is a relaxation, so its dual bounds hold, and an optimum that meets the constraint is the model's
too.
"""

from dataclasses import replace

import numpy as np

from .._model.arrays import Array
from .._model.model import DualPoint, Model
from .._model.regions import Region
from .scaling import Sample, largest_at, typical
from .transformation import Transformation

_GAP = 1e3


class ConstraintSubset(Transformation):
    """Keeps only the rows, constraints and bounds that the masks mark, which is a relaxation."""

    def __init__(
        self, model: Model, rows: Array, constraints: Array, lower: Array, upper: Array
    ) -> None:
        super().__init__(model)
        self._rows, self._constraints, region = rows, constraints, model.region
        box = np.where(lower, region.lower, -np.inf), np.where(upper, region.upper, np.inf)
        if rows.all() and constraints.all() and np.array_equal(box, (region.lower, region.upper)):
            return
        equalities = int(rows[: region.equalities].sum())
        loose = Region(region.A[rows], region.b[rows], equalities, *box, region.integer)
        pairs = zip(model.constraints, constraints, strict=True)
        self.after = replace(model, constraints=tuple(f for f, k in pairs if k), region=loose)

    @property
    def _terms(self) -> list[bool]:
        return [owner == 0 or self._constraints[owner - 1] for owner in self.before.owners]

    def dual(self, dual: DualPoint, *, ray: bool) -> DualPoint:
        rows, multipliers = np.zeros(self._rows.size), np.zeros(self._constraints.size)
        rows[self._rows], multipliers[self._constraints] = dual.rows, dual.multipliers
        given, pairs = iter(dual.points), zip(self.before.terms, self._terms, strict=True)
        points = tuple(next(given) if kept else term.total * term.p for term, kept in pairs)
        return DualPoint(points, multipliers, rows)

    def adopt_dual(self, dual: DualPoint) -> DualPoint:
        points = tuple(v for v, kept in zip(dual.points, self._terms, strict=True) if kept)
        return DualPoint(points, dual.multipliers[self._constraints], dual.rows[self._rows])


class RemoteBounds(ConstraintSubset):
    """``x`` holds the decisions' units up to a common factor, and ``size`` becomes that factor.

    Bounds and constraints that 0 meets are sorted by size, and split wherever one is far above all
    that came before. The first ``tiers`` such groups are kept.
    """

    def __init__(self, model: Model, x: Array, sampled: dict[int, Sample], tiers: int) -> None:
        region, (i, j, a) = model.region, model.region.entries
        rows = region.b / largest_at(i, np.abs(a) * x[j], region.b.size)
        rows[np.bincount(i, minlength=rows.size) == 0] = 0
        rows[: region.equalities] = -np.abs(rows[: region.equalities])
        units = np.array([typical(function.linear * x) for function in model.functions])
        offsets = []
        for term, owner in zip(model.terms, model.owners, strict=True):
            entries = sampled[id(term.operator.matrix)].entries
            if (owner or term.offset.any()) and (y := typical(entries.values * x[entries.columns])):
                y *= abs(term.operator.factor)
                units[owner] = max(units[owner], term.mass * y)
                offsets.append(typical(term.offset[term.p > 0]) / y)
        constants = np.array([function.constant for function in model.constraints])
        limits = -constants / np.where(units[1:] > 0, units[1:], np.inf)
        box = np.append(-region.lower / x, region.upper / x)

        # A negative entry keeps x away from 0, and a positive one only allows it to go that far.
        sides = np.concatenate([rows, limits, box, -np.array(offsets)])
        optional = np.sort(sides[(sides > 0) & (sides < np.inf)])
        forced = -sides.min()
        ladder = np.append(forced, optional[optional > forced]) if forced > 0 else optional
        steps = ladder[1:][ladder[1:] > _GAP * ladder[:-1]]
        cut = steps[tiers - 1] if tiers <= steps.size else np.inf
        self.omitted = np.flatnonzero(limits >= cut)
        kept = [rows[rows < cut], limits[limits < cut], offsets, [typical(box[box < cut], 1)]]
        self.size = typical(np.concatenate(kept), 1) or 1.0
        super().__init__(model, rows < cut, limits < cut, *np.split(box < cut, 2))
