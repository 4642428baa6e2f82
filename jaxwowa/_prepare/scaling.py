"""Choose units in which a model's decisions, rows and outcomes are all near 1."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._audit.point import Level, Measured
from .._model.arrays import Array, Matrix, extremes
from .._model.model import DualPoint, Function, Model, Operator, Term
from .._model.precision import power_of_two
from .._model.regions import Region
from .change import Change
from .magnitudes import Sample, largest_at, typical

_PENALTY = 1e5  # an entry this many times the typical one keeps its variable next to 0
_DWARFING = 10.0  # a constant this many times the objective's unit is left out


class Style(NamedTuple):
    """How to read data of very different sizes. A solve that fails is tried in another style."""

    share: float = 0.1  # of a matrix's entries that, if far smaller than the rest, set its unit
    penalties: bool = True  # whether huge costs are taken to keep their variables small
    balanced: bool = True  # whether to equilibrate the columns, or keep the units as stated
    sizes: tuple[float, ...] | None = None  # of each function at the optimum, if they are known


class Scaling(Change):
    """Every factor is a power of two, so nothing is rounded. ``x`` holds the decisions' units."""

    def __init__(self, model: Model, x: Array, sampled: dict[int, Sample], style: Style) -> None:
        super().__init__(model)
        region = model.region
        x = np.where(region.integer, 1.0, power_of_two(x))
        sizes = {
            key: typical(entries.values * x[entries.columns], style.share)
            for key, (_, entries) in sampled.items()
        }
        y = [
            sizes[id(t.operator.matrix)] * abs(t.operator.factor) or typical(t.offset)
            for t in model.terms
        ]
        self._y = power_of_two(np.array(y))
        units = np.array([typical(f.linear * x, style.share) for f in model.functions])
        for term, owner, unit in zip(model.terms, model.owners, self._y, strict=True):
            units[owner] = max(units[owner], term.mass * unit)
        if style.sizes is not None:
            self._y *= power_of_two(style.sizes / np.where(units > 0, units, np.inf))[
                list(model.owners)
            ]
            units = np.array(style.sizes)
        self.units = power_of_two(units)
        if style.penalties:
            x = np.where(region.integer, 1.0, x / self._penalties(x))
        self._x = x
        scaled, self._rows = _scaled_region(region, x)
        functions, outcomes = [], iter(self._y)
        for function, unit in zip(model.functions, self.units, strict=True):
            terms = tuple(_scaled_term(term, x, next(outcomes), unit) for term in function.terms)
            functions.append(Function(function.linear * x / unit, function.constant / unit, terms))
        self.dropped = functions[0].constant * (abs(functions[0].constant) > _DWARFING)
        objective = replace(functions[0], constant=functions[0].constant - self.dropped)
        self.after = Model(objective, tuple(functions[1:]), scaled)

    def _penalties(self, x: Array) -> Array:
        """By how much to shrink the unit of each variable that is huge to move off 0."""
        model = self.before
        rises = model.region.lower == 0  # so that it can only add the penalty
        harm = np.zeros(model.size)
        for function, unit in zip(model.functions, self.units, strict=True):
            harm = np.maximum(harm, function.linear * x / unit)
        for term, unit in zip(model.terms, self._y, strict=True):
            matrix, factor, columns = (
                term.operator.matrix,
                term.operator.factor,
                term.operator.columns,
            )
            low, high = (side * (factor / unit * columns * x) for side in extremes(matrix))
            if term.slopes[0] > 0:
                harm = np.maximum(harm, np.maximum(low, high))
            if term.slopes[-1] < 0:
                harm = np.maximum(harm, -np.minimum(low, high))
        return np.where(rises & (harm > _PENALTY), power_of_two(harm * (100 / _PENALTY)), 1.0)

    @property
    def signature(self) -> bytes:
        return np.concatenate([self._x, self._y, self.units]).tobytes()

    def direction(self, ray: Array) -> Array:
        return ray * self._x

    def measured(self, found: Measured) -> Measured:
        """What measuring the point in the model as stated would give, to the last bit."""
        factors = iter(self.units[list(self.before.owners)] / self._y)
        objective, *constraints = (
            Level._make(
                [float(unit * figure) for figure in level[:-1]]
                + [tuple(omega * next(factors) for omega in level.omegas)]
            )
            for level, unit in zip((found.objective, *found.constraints), self.units, strict=True)
        )
        return found._replace(
            x=self.point(found.x),
            objective=objective,
            constraints=tuple(constraints),
            excess=found.excess * self.units[1:],
            row_excess=found.row_excess * self._rows,
            products=tuple(y * unit for y, unit in zip(found.products, self._y, strict=True)),
        )

    def adopt_point(self, x: Array) -> Array:
        return x / self._x

    def dual(self, dual: DualPoint, *, ray: bool) -> DualPoint:
        return self._rescaled(dual, 1)

    def adopt_dual(self, dual: DualPoint) -> DualPoint:
        return self._rescaled(dual, -1)

    def _rescaled(self, dual: DualPoint, power: int) -> DualPoint:
        factors = (self.units[list(self.before.owners)] / self._y) ** power
        return DualPoint(
            tuple(v * factor for v, factor in zip(dual.points, factors, strict=True)),
            dual.multipliers * (self.units[0] / self.units[1:]) ** power,
            dual.rows * (self.units[0] / self._rows) ** power,
        )


def _scaled_term(term: Term, x: Array, y: float, unit: float) -> Term:
    operator = Operator(term.operator.matrix, term.operator.factor / y, term.operator.columns * x)
    factor = y / unit
    return Term(
        operator, term.offset / y, term.p, term.knots, term.slopes * factor, term.noise * factor
    )


def _scaled_region(region: Region, x: Array) -> tuple[Region, Array]:
    """The region in these units, and those of its rows."""
    i, j, a = region.entries
    rows = power_of_two(largest_at(i, np.abs(a) * x[j], region.b.size))
    empty = np.bincount(i, minlength=rows.size) == 0
    rows[empty] = power_of_two(np.abs(region.b[empty]))
    if (x == 1).all() and (rows == 1).all():
        return region, rows
    A: Matrix = region.A
    if sparse.issparse(A):
        A = sparse.csr_array((a * x[j] / rows[i], A.indices, A.indptr), shape=A.shape)
    else:
        A = A * x / rows[:, None]
    box = region.lower / x, region.upper / x
    return Region(A, region.b / rows, region.equalities, *box, region.integer), rows
