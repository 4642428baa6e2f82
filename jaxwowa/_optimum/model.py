"""The model of ``_model/model.py`` in JAX: a convex minimisation, in the user's units.

Lowering is differentiable, and what the host would refuse it reports in ``valid``.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._kernels.projection import Curve
from .._model.solution import Duals
from .matrices import DenseMatrix, DeviceMatrix, SignPairs, StackedMatrix
from .statement import ProblemData, StatedDistance, StatedSum, StatedWowa


class DeviceTerm(NamedTuple):
    """The convex WOWA of ``side * (matrix @ x) + offset``."""

    matrix: int
    owner: int  # its function; 0 is the objective
    side: Array
    offset: Array
    p: Array
    curve: Curve
    costs: Array | None = None  # of each outcome, if it is an L1

    @property
    def total(self) -> Array:
        return jnp.sum(self.curve.slopes * jnp.diff(self.curve.knots))

    @property
    def mass(self) -> Array:
        return jnp.sum(jnp.abs(self.curve.slopes) * jnp.diff(self.curve.knots))


class DeviceDuals(NamedTuple):
    """A dual point, as ``DualPoint`` is on the host."""

    points: tuple[Array, ...]
    multipliers: Array
    rows: Array

    @property
    def shares(self) -> Array:
        """Of each function in the Lagrangian."""
        return jnp.concatenate([jnp.ones_like(self.rows, shape=1), self.multipliers])


class DeviceModel:
    """Function j is ``linear[j] @ x + constants[j]`` plus its terms. The rows of ``A`` are the
    polyhedron's, and then the bounds that have no term."""

    def __init__(self, data: ProblemData, *, iterating: bool) -> None:
        region, dtype = data.region, data.offset.dtype
        self.lower, self.upper, self.ridge = region.lower, region.upper, data.ridge
        self.region, self.size, self.dtype = region, region.lower.size, dtype
        self._checks = [region.lower <= region.upper, region.lower < jnp.inf]
        self._checks += [region.upper > -jnp.inf]
        if data.ridge is not None:
            self._checks += [data.ridge >= 0, data.ridge < jnp.inf]

        # An outcome that counts for nothing may be NaN.
        counted, own = _counted(data)
        stated = [A.only(rows) for A, rows in zip(data.matrices, counted, strict=True)]
        self._offset = jnp.where(own, data.offset, 0)
        self._checks += [jnp.isfinite(A.values) for A in stated]
        self.matrices: list[DeviceMatrix] = [A.for_iterating() if iterating else A for A in stated]
        self.matrices.append(SignPairs(jnp.array([1, -1], dtype)))

        functions = [data.sums[0], *(each for each in data.sums[1:] if each.terms)]
        self.terms = [
            self._wowa(term, each.sign, j)
            if isinstance(term, StatedWowa)
            else self._distance(term, each.sign, j)
            for j, each in enumerate(functions)
            for term in each.terms
        ]
        self.has_linear = tuple(bool(each.linear) for each in functions)
        self.linear, self.constants = self._linear_parts(functions)

        # A row whose b is infinite keeps its place, as 0 <= 0.
        blocks = [A.only(b != jnp.inf) for A, b in zip(region.blocks, region.b, strict=True)]
        sides = [jnp.where(b == jnp.inf, 0, b) for b in region.b]
        if region.equalities:
            self._checks.append(jnp.isfinite(region.b[0]))
        if bounds := [each for each in data.sums[1:] if not each.terms]:
            linear, constants = self._linear_parts(bounds)
            blocks, sides = [*blocks, DenseMatrix(linear)], [*sides, -constants]
        if not blocks:
            blocks, sides = [DenseMatrix(self.linear[:0])], [self.constants[:0]]
        self.b = jnp.concatenate(sides)
        self._checks += [jnp.isfinite(part) for part in (self.b, *(A.values for A in blocks))]
        self.A = StackedMatrix(
            tuple(A.for_iterating() if iterating else A for A in blocks),
            tuple(A.shape[0] for A in blocks),
        )
        self.dualised = region.dualised or bool(bounds)  # whether a row has its multiplier in u
        self.equality = np.arange(self.b.size) < region.equalities

    @property
    def valid(self) -> Array:
        return reduce(jnp.logical_and, map(jnp.all, self._checks))

    def _linear_parts(self, sums: Sequence[StatedSum]) -> tuple[Array, Array]:
        rows, constants = [], []
        for each in sums:
            row, constant = jnp.zeros_like(self.lower), each.constant
            for coefficient, y, x in each.linear:
                if x is not None:
                    row += coefficient * x
                if y is not None:
                    row += coefficient * self.matrices[0].adjoint(y)
                    constant += coefficient * jnp.sum(y * self._offset)
            rows.append(each.sign * row)
            constants.append(each.sign * constant)
        result = jnp.stack(rows), jnp.stack(constants)
        self._checks += map(jnp.isfinite, result)
        return result

    def _wowa(self, wowa: StatedWowa, sign: int, owner: int) -> DeviceTerm:
        coefficient, knots, slopes = sign * wowa.coefficient, wowa.knots, wowa.slopes
        turned = coefficient < 0
        side = jnp.where(turned, -1, 1).astype(self.dtype)
        knots = jnp.where(turned, 1 - knots[::-1], knots)
        slopes = side * coefficient * jnp.where(turned, slopes[::-1], slopes)

        # Weights are often differences of w*, which carry its absolute rounding error.
        widths = jnp.diff(knots)
        noise = wowa.rounding * (4 * jnp.sum(jnp.abs(slopes) * widths) / widths + jnp.abs(slopes))
        noise = jnp.where(widths > 0, 2 * noise, jnp.inf)
        self._checks += [slopes - noise <= lax.cummin(slopes + noise), widths >= 0]
        highest = jnp.max(jnp.where(widths > 0, slopes, -jnp.inf))
        falling = lax.cummin(lax.stop_gradient(jnp.where(widths > 0, slopes, highest)))
        slopes = falling + (slopes - lax.stop_gradient(slopes))

        offset = self._offset if wowa.offset is None else jnp.where(wowa.p != 0, wowa.offset, 0)
        self._checks += [wowa.p >= 0, jnp.isfinite(offset), jnp.isfinite(slopes)]
        return DeviceTerm(wowa.matrix, owner, side, side * offset, wowa.p, Curve(knots, slopes))

    def _distance(self, distance: StatedDistance, sign: int, owner: int) -> DeviceTerm:
        """Of each pair x_j - c_j and c_j - x_j one is in the upper half, so L1 is a tail sum."""
        costs = jnp.tile(sign * distance.coefficient * distance.cost, 2)
        offset, total = jnp.concatenate([-distance.center, distance.center]), costs.sum()
        self._checks += [costs >= 0, distance.cost >= 0, jnp.isfinite(offset), total < jnp.inf]
        p = jnp.where(total > 0, costs / jnp.where(total > 0, total, 1), 1 / costs.size)
        curve = Curve(jnp.array([0, 0.5, 1], self.dtype), jnp.stack([total, 0 * total]))
        side = jnp.ones((), self.dtype)
        return DeviceTerm(len(self.matrices) - 1, owner, side, offset, p, curve, costs)

    def movements(self, x: Array) -> list[Array]:
        """Each term's outcomes less its offset, with one product for each matrix."""
        products = {i: self.matrices[i].apply(x) for i in {term.matrix for term in self.terms}}
        return [term.side * products[term.matrix] for term in self.terms]

    def outcomes(self, x: Array) -> list[Array]:
        return [y + term.offset for term, y in zip(self.terms, self.movements(x), strict=True)]

    def by_function(self, start: Array, parts: Sequence[Array]) -> Array:
        """Add each term's part to its function's entry of ``start``."""
        totals = list(start)
        for term, part in zip(self.terms, parts, strict=True):
            totals[term.owner] += part
        return jnp.stack(totals)

    def gradients(self, points: Sequence[Array]) -> Array:
        """Of each function, with its terms replaced by these dual points."""
        pairs = zip(self.terms, points, strict=True)
        parts = [term.side * self.matrices[term.matrix].adjoint(v) for term, v in pairs]
        return self.by_function(self.linear, parts)

    def slopes(self, prices: DeviceDuals, x: Array) -> Array:
        """The Lagrangian's gradient at x."""
        reduced = self.reduced_costs(prices)
        return reduced if self.ridge is None else reduced + self.ridge * x

    def reduced_costs(self, prices: DeviceDuals) -> Array:
        """The same, but for the ridge."""
        weighted = prices.shares[:, None] * self.gradients(prices.points)
        return weighted.sum(0) + self.A.adjoint(prices.rows)


def _counted(data: ProblemData) -> tuple[list[Array], Array]:
    """Masks of the rows that count for anything: of each matrix, and of the problem's offset."""
    masks = [jnp.zeros(A.shape[0], bool) for A in data.matrices]
    own = masks[0]
    for each in jax.lax.stop_gradient(data.sums):
        for term in each.terms:
            if isinstance(term, StatedWowa):
                masks[term.matrix] |= term.p != 0
                own = own | (term.p != 0) if term.offset is None else own
        for part in each.linear:
            if part.y is not None:
                own |= part.y != 0
    masks[0] |= own
    return masks, own


def _slots(data: ProblemData) -> list[tuple[int, int | None]]:
    """For each term, its sum's sign, and the sum whose own field reports it or else None."""
    slots: list[tuple[int, int | None]] = []
    for j, each in enumerate(data.sums):
        on_y = [isinstance(term, StatedWowa) and term.offset is None for term in each.terms]
        first = on_y.index(True) if any(on_y) else None
        slots += [(each.sign, j if k == first else None) for k in range(len(on_y))]
    return slots


def _vector(entries: list[Array], like: Array) -> Array:
    return jnp.stack(entries) if entries else like[:0]


def to_duals(data: ProblemData, model: DeviceModel, prices: DeviceDuals) -> Duals:
    own, others = [jnp.zeros_like(data.offset)] * len(data.sums), []
    for (sign, slot), term, v in zip(_slots(data), model.terms, prices.points, strict=True):
        v = sign * term.side * v
        if term.costs is not None:
            v = v[: model.size] - v[model.size :]
        if slot is None:
            others.append(v)
        else:
            own[slot] = v
    rows, equalities, end = prices.rows, data.region.equalities, data.region.budgets.chosen.size
    of_rows, of_constraints = iter(rows[end:]), iter(prices.multipliers)
    multipliers = [next(of_constraints if each.terms else of_rows) for each in data.sums[1:]]
    parts = own[0], jnp.stack(own)[1:], _vector(multipliers, rows), rows[:equalities]
    return Duals(*parts, rows[equalities:end], tuple(others))  # type: ignore[arg-type]


def fits(data: ProblemData, duals: Duals) -> bool:
    """Whether the duals have this problem's shapes."""
    m, count, region = data.offset.size, len(data.sums) - 1, data.region
    inequalities = region.budgets.chosen.size - region.equalities
    shapes = [(m,), (count, m), (count,), (region.equalities,), (inequalities,)]
    terms = (term for each in data.sums for term in each.terms)
    for (_, slot), term in zip(_slots(data), terms, strict=True):
        if slot is None:
            shapes.append((term.p if isinstance(term, StatedWowa) else term.cost).shape)
    given = duals.objective, duals.bounds, duals.multipliers, duals.equalities, duals.inequalities
    return shapes == [jnp.shape(part) for part in (*given, *duals.terms)]


def from_duals(data: ProblemData, model: DeviceModel, duals: Duals) -> DeviceDuals:
    own, others, points = [duals.objective, *duals.bounds], iter(duals.terms), []
    for (sign, slot), term in zip(_slots(data), model.terms, strict=True):
        v = sign * term.side * (next(others) if slot is None else own[slot])
        points.append(v if term.costs is None else (term.costs + jnp.concatenate([v, -v])) / 2)
    pairs = list(zip(data.sums[1:], duals.multipliers, strict=True))
    of_rows = _vector([u for each, u in pairs if not each.terms], data.offset)
    of_constraints = _vector([u for each, u in pairs if each.terms], data.offset)
    rows = jnp.concatenate([duals.equalities, duals.inequalities, of_rows])
    return DeviceDuals(tuple(points), of_constraints, rows)
