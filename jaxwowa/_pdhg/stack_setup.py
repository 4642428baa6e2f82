"""The saddles and first states of a whole stack, by the rules of preconditioning.py and setup.py.

Each array has a leading axis for the members, but for indices and a shared matrix. The steps'
units make the iteration all but blind to those of the data, so the models need no presolve.
"""

import numpy as np

from .._kernels.projection_sets import Budgets, Polytope
from .._model.arrays import Array
from .._model.model import Model
from .._model.stacks import DualStack, ModelStack, TermStack, times, times_transposed
from .preconditioning import LEAST_COLUMN, OUTCOME_LOAD, POWER_STEPS, build_budgets, generic_vector
from .saddle import (
    DualEstimate,
    Extent,
    Iterate,
    PrimalEstimate,
    ProjectionHints,
    Saddle,
    State,
    StepSizes,
)
from .setup import LEAST_SIZE, block_structure, extent_of

_MOST_CELLS = 1 << 20  # of the rows, which a stack treats as dense


def is_stackable(model: Model) -> bool:
    """Whether its box is finite, and the iteration has no row but the budgets."""
    region = model.region
    if not model.terms or region.b.size * model.size > _MOST_CELLS:
        return False
    return bool(np.isfinite(region.box).all()) and not block_structure(model)[0].dualised


def _typical(values: Array) -> Array:
    """The median of each row's positive entries, or 1."""
    size = values.shape[1]
    middle = (2 * size - (values > 0).sum(axis=1)) // 2
    found = np.sort(values)[np.arange(len(values)), np.minimum(middle, size - 1)]
    return np.where(found > 0, found, 1.0)[:, None]


class StackedSaddle:
    """For models whose constraints have no linear part."""

    def __init__(self, stack: ModelStack) -> None:
        self._stack, model = stack, stack.first
        structure, chosen = block_structure(model)
        ones = np.ones(model.size)
        plain, scales = build_budgets(model.region, chosen, ones)
        self._in_row = (
            (plain.row[:, None] == np.arange(plain.b.size)) * (plain.a != 0)[:, None] * 1.0
        )
        self._x = x = self._decision_units()
        lengths = np.sqrt((plain.a * x) ** 2 @ self._in_row)
        lengths[lengths == 0] = 1
        self._budget_units = scales / lengths
        self._budgets = budgets = Budgets(
            plain.lower / x,
            plain.upper / x,
            plain.a * x / lengths[:, plain.row],
            plain.members,
            plain.starts,
            plain.b / lengths,
            np.tile(plain.floor, (len(x), 1)),
            plain.row,
        )
        self._terms = self._term_units()
        masses = [term.mass / unit for term, unit in zip(stack.terms, self._terms, strict=True)]
        cost = stack.linear[0] * x
        worth = np.zeros_like(stack.constants)
        worth[0] = np.abs(cost).max(axis=1)
        np.add.at(worth, list(model.owners), masses)
        self.worth = worth = np.where(worth > 0, worth, 1.0)  # of 1 in each of the functions

        polytopes: list[list[Polytope]] = [[] for _ in worth]
        factors, offsets = [], []
        for term, unit in zip(stack.terms, self._terms, strict=True):
            slopes = term.slopes / (unit * worth[term.owner])[:, None]
            polytopes[term.owner].append(Polytope(term.p, term.knots, slopes))
            factors.append(np.broadcast_to(unit[:, None] * term.factor, term.p.shape))
            offsets.append(unit[:, None] * term.offset)
        constants, extent = stack.constants / worth, extent_of(model, plain, ones)
        reach = np.maximum(-extent.lower, extent.upper)
        masks = (np.tile(mask, (len(x), 1)) for mask in (extent.open_ended, extent.all_open))
        self.saddle = Saddle(
            structure=structure,
            matrices=stack.matrices,
            columns=(x,) * len(stack.matrices),
            rows=None,
            factor=np.hstack(factors),
            offset=np.hstack(offsets),
            metric=np.hstack([term.p for term in stack.terms]),
            polytopes=tuple(map(tuple, polytopes)),
            masses=tuple(mass / worth[j] for mass, j in zip(masses, model.owners, strict=True)),
            limits=tuple(-constants[1:]),
            least_sizes=tuple(np.maximum(np.abs(constants[1:]), LEAST_SIZE)),
            cost=cost / worth[0, :, None],
            constant=constants[0],
            least_scale=np.full(len(x), LEAST_SIZE),
            budgets=budgets,
            extent=Extent(extent.lower / x, extent.upper / x, reach / x, *masks),
        )

    def _decision_units(self) -> Array:
        stack = self._stack
        reach = np.abs(stack.first.region.box).max(axis=0)
        reach[reach == 0] = 1
        squared, load = [np.square(C) for C in stack.matrices], np.zeros_like(stack.linear[0])
        for term in stack.terms:
            squares = times_transposed(squared[term.matrix], term.p)
            if term.owner == 0:
                means = times_transposed(stack.matrices[term.matrix], term.p)
                squares = np.maximum(squares - means**2, 1e-12 * squares)
            squares *= reach**2
            load += OUTCOME_LOAD * squares / _typical(squares)
        return reach * np.maximum(load, LEAST_COLUMN * _typical(load)) ** -0.5

    def _along_budgets(self, move: Array) -> Array:
        a, floor, row = self._budgets.a, self._budgets.floor, self._budgets.row
        return move - ((a * move) @ self._in_row * (floor < 0))[:, row] * a

    def _gram(self, term: TermStack, x: Array) -> Array:
        C, scale = self._stack.matrices[term.matrix], term.factor * self._x
        y = times(C, scale * x)
        if term.owner == 0:
            y -= np.vecdot(term.p, y)[:, None]
        return scale * times_transposed(C, term.p * y)

    def _squared_norm(self, parts: list[tuple[Array, TermStack]]) -> Array:
        x = self._along_budgets(generic_vector(self._x.shape[1]))
        for _ in range(POWER_STEPS):
            x /= np.linalg.norm(x, axis=1, keepdims=True)
            x = self._along_budgets(np.sum([s[:, None] * self._gram(t, x) for s, t in parts], 0))
        norm = np.linalg.norm(x, axis=1)
        return np.where(norm > 0, 1.1 * norm, 1.0)

    def _term_units(self) -> Array:
        terms, ones = self._stack.terms, np.ones(len(self._x))
        shares = np.array([1 / self._squared_norm([(ones, term)]) for term in terms])
        if len(terms) > 1:
            shares /= self._squared_norm(list(zip(shares, terms, strict=True)))
        return np.sqrt(shares)

    def initial_state(self) -> State:
        saddle, budgets, structure = self.saddle, self._budgets, self.saddle.structure
        centre = np.clip(0.0, budgets.lower, budgets.upper)
        short = budgets.b - (budgets.a * centre) @ self._in_row
        centre += np.minimum(short, -budgets.floor)[:, budgets.row] * budgets.a
        x, u = np.clip(centre, budgets.lower, budgets.upper), np.zeros_like(saddle.offset)

        cost = self._along_budgets(saddle.cost)
        dual, primal = np.vecdot(cost, cost), np.vecdot(centre, centre)
        for span, (_, knots, slopes) in zip(
            structure.term_spans, saddle.polytopes[0], strict=False
        ):
            u[:, span] = mean = np.vecdot(slopes, np.diff(knots))[:, None]
            dual += np.vecdot(np.diff(knots), (slopes - mean) ** 2)
        for span in structure.term_spans:
            p, offset = saddle.metric[:, span], saddle.offset[:, span]
            primal += np.vecdot(p, (offset - np.vecdot(p, offset)[:, None]) ** 2)
        ratio = np.where(dual > 0, dual, 1.0) / np.where(primal > 0, primal, 1.0)

        zero, one, far = np.full((len(x), 3), [0, 1, np.inf]).T
        count, theta = np.zeros(len(x), np.int64), np.zeros_like(budgets.b)
        orders = tuple(
            tuple(np.arange(m, dtype=np.int32) for m in each) for each in structure.sizes
        )
        hints, point = ProjectionHints(orders, (zero,) * len(saddle.limits), theta), Iterate(x, u)
        estimate = DualEstimate(u, hints.multipliers, theta, 0 * x, -far, far)
        step_sizes = StepSizes(np.sqrt(ratio).clip(1e-4, 1e4), one, far, zero > 0, count, far, far)
        best = PrimalEstimate(x, far, far, far, zero, one)
        return State(point, point, hints, step_sizes, count, best, estimate, estimate, far)

    def answers(self, state: State) -> tuple[Array, DualStack]:
        """The best pairs, in the models' own units."""
        region, dual, worth = self._stack.first.region, state.dual, self.worth
        shares = np.maximum([np.ones(len(self._x)), *dual.multipliers], 0)
        points = []
        for term, span, unit in zip(
            self._stack.terms, self.saddle.structure.term_spans, self._terms, strict=True
        ):
            share, total = shares[term.owner, :, None], np.vecdot(term.slopes, np.diff(term.knots))
            density = (unit * worth[term.owner])[:, None] / share * dual.u[:, span]
            points.append(term.p * np.where(share > 0, density, total[:, None]))
        rows = (worth[0, :, None] * self._budget_units * dual.budgets)[:, : region.b.size]
        rows[:, region.equalities :].clip(0, out=rows[:, region.equalities :])
        x = np.clip(self._x * state.primal.x, region.lower, region.upper) + 0.0
        return x, DualStack(tuple(points), (shares * worth[0] / worth)[1:].T, rows)
