"""Build the iteration's Saddle and first State on the device, and take its points back."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._audit.audit import FLOOR
from .._kernels.projection import TracedBudgets
from .._kernels.projection_sets import Budgets, Polytope
from .._pdhg.compiled import TRACED
from .._pdhg.saddle import (
    BlockStructure,
    DualEstimate,
    DualisedRows,
    Extent,
    Iterate,
    PrimalEstimate,
    ProjectionHints,
    Saddle,
    State,
    StepSizes,
)
from .matrices import DenseMatrix, ScaledMatrix, StackedMatrix
from .model import DeviceDuals, DeviceModel, DeviceTerm
from .numerics import divide, dot, rounding
from .orthonormalisation import Orthonormaliser
from .units import Gram, along_budgets, block_factors, diagonal_units, scaled_budgets

_DWARFING = 10.0  # a constant this many times the spread beside it is left out


def _block_structure(model: DeviceModel, used: list[int]) -> BlockStructure:
    functions = range(len(model.has_linear))
    return BlockStructure(
        tuple(tuple(term.p.size for term in model.terms if term.owner == j) for j in functions),
        tuple(used.index(term.matrix) for term in model.terms),
        model.has_linear[1:],
        budgeted=model.region.budgeted,
        dualised=model.dualised,
        equalities=model.region.equalities * model.region.whitened,
    )


def _large_constant(term: DeviceTerm) -> Array:
    low = jnp.min(jnp.where(term.p > 0, term.offset, jnp.inf))
    high = jnp.max(jnp.where(term.p > 0, term.offset, -jnp.inf))
    middle = low / 2 + high / 2
    return jnp.where(jnp.abs(middle) > _DWARFING * (high - low), middle, 0)


class DeviceSaddle:
    """The units make x and u both about ``size`` long, so the first primal weight is 1."""

    def __init__(self, model: DeviceModel, tol: Array) -> None:
        self.model, terms = model, model.terms
        used = list(dict.fromkeys(term.matrix for term in terms))  # in the order of first use
        structure = _block_structure(model, used)
        self._slots = slots = 1 + np.flatnonzero(structure.linear)  # functions with a row in K
        count = slots.size + structure.dualised * model.b.size
        A = StackedMatrix((DenseMatrix(model.linear[slots]), model.A), (slots.size, model.b.size))
        chosen = model.region.budgets.chosen
        dualised = ~jnp.pad(chosen, (slots.size, model.b.size - chosen.size))
        x, row_units, term_units = diagonal_units(model, A, dualised)
        budgets, self._budget_units = scaled_budgets(model, x)
        if not structure.dualised:
            A, row_units = StackedMatrix(A.blocks[:1], A.heights[:1]), row_units[:count]
        K = ScaledMatrix(A, row_units, x)

        grams: list[Gram] = [
            partial(self._gram, term, unit * x)
            for term, unit in zip(terms, term_units, strict=True)
        ]
        self._mix = mix = Orthonormaliser(
            K, slice(slots.size, slots.size + structure.equalities), count, budgets
        )
        factors = block_factors(grams + mix.grams, budgets)
        term_units = [unit * factor for unit, factor in zip(term_units, factors, strict=False)]
        self._row_factors = row_factors = mix.spread(factors[len(terms) :])

        shifts = [_large_constant(term) for term in terms]
        pieces = list(zip(terms, term_units, shifts, strict=True))
        constants = model.by_function(model.constants, [s * term.total for term, _, s in pieces])
        offsets = [unit * (term.offset - shift) for term, unit, shift in pieces]
        b = model.b[: count - slots.size]
        sides = row_factors * mix.apply(row_units * jnp.concatenate([constants[slots], -b]))
        floor = budgets.floor[: b.size]

        self.x_units, self._term_units = x, term_units
        self._row_units, self._centre = row_units, _centre(budgets)
        excess = jnp.concatenate([sides[: slots.size].clip(0), sides[slots.size :].clip(floor)])
        self.size = size = self._primal_length(budgets, offsets, excess, sides)
        # A constraint's unit matters only if its multiplier is in u. Otherwise keep it in range.
        masses = [term.mass / unit for term, unit, _ in pieces]
        units = divide(1, model.by_function(0 * constants, masses), 1)
        units = units.at[slots].set((row_factors * row_units)[: slots.size])
        self._units = units = units.at[0].set(divide(size, self._dual_length(budgets), 1))
        constants *= units

        polytopes: list[list[Polytope]] = [[] for _ in structure.sizes]
        for term, unit, _ in pieces:
            slopes = units[term.owner] / unit * term.curve.slopes
            polytopes[term.owner].append(Polytope(term.p, term.curve.knots, slopes))
        rows, W, plain = None, mix.W, row_units[slots.size :] * b
        if W is not None and isinstance(model.A.blocks[0], DenseMatrix):
            # W would magnify the rounding of each step's product. Multiplied out, it does so once.
            whitened = mix.multiplied_out(model.A.blocks[0]), *model.A.blocks[1:]
            A = A._replace(blocks=(A.blocks[0], model.A._replace(blocks=whitened)))
            plain = mix.apply(jnp.pad(plain, (slots.size, 0)))[slots.size :]
            W, K = None, ScaledMatrix(A, row_units.at[mix.span].set(1), x)
        if count:
            least = jnp.where(plain == 0, FLOOR * size / model.size**0.5, jnp.abs(plain))
            rows = DualisedRows(K, W, K._replace(matrix=A.map(jnp.abs)), plain, floor, least)
        reachable = jnp.maximum(FLOOR**2, rounding(x) / tol)
        self.ridge = None if model.ridge is None else units[0] * model.ridge * x**2
        self.saddle = Saddle(
            structure=structure,
            matrices=tuple(model.matrices[i] for i in used),
            columns=(x,) * len(used),
            rows=rows,
            factor=jnp.concatenate(
                [*(jnp.full(t.p.size, t.side * unit) for t, unit, _ in pieces), row_factors]
            ),
            offset=jnp.concatenate([*offsets, sides]),
            metric=jnp.concatenate([*(term.p for term in terms), jnp.ones_like(sides)]),
            polytopes=tuple(map(tuple, polytopes)),
            masses=tuple(units[t.owner] * mass for t, mass in zip(terms, masses, strict=True)),
            limits=tuple(-constants[1:]),
            least_sizes=tuple(jnp.maximum(jnp.abs(constants[1:]), reachable * size)),
            cost=units[0] * model.linear[0] * x,
            constant=jnp.where(jnp.abs(constants[0]) > _DWARFING * size**2, 0, constants[0]),
            least_scale=reachable * size**2,
            budgets=budgets,
            extent=_extent(budgets, size / model.size**0.5),
        )

    def _gram(self, term: DeviceTerm, units: Array, x: Array) -> Array:
        C = self.model.matrices[term.matrix]
        y = C.apply(units * x)
        return units * C.adjoint(term.p * (y if term.owner else y - dot(term.p, y)))

    def _primal_length(
        self, budgets: Budgets, offsets: list[Array], excess: Array, sides: Array
    ) -> Array:
        """How far the data push x from 0, or if they do not, how far it is to the first variable
        bound."""
        square = dot(self._centre, self._centre) + dot(excess, excess)
        for term, offset in zip(self.model.terms, offsets, strict=True):
            square += dot(term.p, (offset - dot(term.p, offset)) ** 2)
        limits = jnp.abs(jnp.concatenate([budgets.lower, budgets.upper, budgets.b, sides]))
        nearest = jnp.min(jnp.where(limits > 0, limits, jnp.inf))
        return jnp.where(square > 0, jnp.sqrt(square), jnp.where(nearest < jnp.inf, nearest, 1))

    def _dual_length(self, budgets: Budgets) -> Array:
        """A guess at how far the duals must travel, in the objective's own unit."""
        model, x = self.model, self.x_units
        cost = along_budgets(budgets, model.linear[0] * x)
        square = dot(cost, cost)
        for term, unit in zip(model.terms, self._term_units, strict=True):
            if term.owner == 0:
                knots, slopes = term.curve
                mean = along_budgets(budgets, x * model.matrices[term.matrix].adjoint(term.p))
                square += dot(jnp.diff(knots), ((slopes - term.total) / unit) ** 2)
                square += term.total**2 * dot(mean, mean)
        if model.ridge is not None:
            square += jnp.mean((model.ridge * x**2 * self.size) ** 2)
        return jnp.sqrt(square)

    def first_state(self, x: Array | None, prices: DeviceDuals | None) -> State:
        """A start that is not finite, such as a failed member's, is no start."""
        model, saddle, structure = self.model, self.saddle, self.saddle.structure
        plain = tuple(term.total * term.p for term in model.terms)
        cold = DeviceDuals(plain, 0 * model.constants[1:], 0 * model.b)
        u, multipliers, theta = self._adopt(cold)
        if prices is not None:
            warm = self._adopt(prices)
            usable = jnp.isfinite(jnp.concatenate(warm)).all()
            u, multipliers, theta = TRACED.choose(usable, warm, (u, multipliers, theta))
        x = self._centre if x is None else x / self.x_units
        x = jnp.where(jnp.isfinite(x).all(), x, self._centre)
        x = jnp.clip(x, saddle.budgets.lower, saddle.budgets.upper)

        zero, one, far = jnp.array([0, 1, jnp.inf], model.dtype)
        orders = tuple(
            tuple(jnp.arange(m, dtype=jnp.int32) for m in each) for each in structure.sizes
        )
        hints, point = ProjectionHints(orders, tuple(multipliers), theta), Iterate(x, u)
        dual = DualEstimate(u, hints.multipliers, theta, 0 * x, -far, far)
        step_sizes = StepSizes(one, one, far, jnp.bool(False), jnp.int32(0), far, far)
        primal = PrimalEstimate(x, far, far, far, zero, one)
        return State(point, point, hints, step_sizes, jnp.int32(0), primal, dual, dual, far)

    def _adopt(self, prices: DeviceDuals) -> tuple[Array, Array, Array]:
        worth = self._units[0]
        shares, rows = worth * prices.shares, worth * prices.rows
        multipliers = shares / self._units
        densities = [
            divide(shares[term.owner] / unit * v, term.p)
            for term, unit, v in zip(self.model.terms, self._term_units, prices.points, strict=True)
        ]
        dualised = jnp.pad(rows, (self._slots.size, 0))[: self._row_units.size]
        dualised = self._mix.undo_adjoint(divide(dualised, self._row_units)) / self._row_factors
        theta = divide(rows * self._budget_units, self._budget_units**2)
        u = jnp.concatenate([*densities, multipliers[self._slots], dualised[self._slots.size :]])
        return u, multipliers[1:], jnp.pad(theta, (0, self.saddle.budgets.b.size - theta.size))

    def _quiet(self, values: Array) -> Array:
        """What should be 0 must be so exactly, as the audit has no absolute tolerance."""
        return jnp.where(jnp.abs(values) <= rounding(values) / 16 * self.size, 0, values)

    def point(self, x: Array) -> Array:
        model, budgets = self.model, self.saddle.budgets
        inside = x if model.region.simplex else self._quiet(x)
        inside = jnp.clip(self.x_units * inside, model.lower, model.upper)
        inside = jnp.where(x >= budgets.upper, model.upper, inside)
        return jnp.where(x <= budgets.lower, model.lower, inside)

    def prices(self, dual: DualEstimate) -> DeviceDuals:
        model, structure, worth = self.model, self.saddle.structure, self._units[0]
        shares = jnp.stack([jnp.ones_like(worth), *dual.multipliers]).clip(0) * self._units
        points = tuple(
            term.p * divide(unit * dual.u[span], shares[term.owner], term.total)
            for term, span, unit in zip(
                model.terms, structure.term_spans, self._term_units, strict=True
            )
        )
        rows = self._budget_units * self._quiet(dual.budgets[: model.b.size])
        if structure.dualised:
            dualised = self._mix.adjoint(self._row_factors * dual.u[structure.outcomes :])
            rows += (self._row_units * self._quiet(dualised))[self._slots.size :]
        return DeviceDuals(points, shares[1:] / worth, rows / worth)


def _centre(budgets: Budgets) -> Array:
    """The point of the box nearest to 0, moved onto the budgets."""
    x = jnp.clip(0, budgets.lower, budgets.upper)
    short = budgets.b - TracedBudgets(budgets).total(budgets.a * x)
    return x + jnp.minimum(short, -budgets.floor)[budgets.row] * budgets.a


def _extent(budgets: Budgets, unit: Array) -> Extent:
    a, down, up = budgets.a, jnp.isinf(budgets.lower), jnp.isinf(budgets.upper)
    open_ended = (a > 0) & up & ~down | (a < 0) & down & ~up
    fewest = -TracedBudgets(budgets).largest(-open_ended.astype(a.dtype))
    return Extent(budgets.lower, budgets.upper, unit, open_ended, fewest == 1)
