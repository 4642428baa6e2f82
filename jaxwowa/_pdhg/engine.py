"""What the iteration needs of an array library, so that one source runs eagerly and traced."""

from collections.abc import Callable
from copy import copy
from types import ModuleType
from typing import Any, NamedTuple

from .._kernels.projection_sets import BudgetProjector, Budgets, Polytope, Projector, Vector
from .saddle import Operand, Saddle

LinearMap = Callable[[Vector], Vector]


class ArrayEngine(NamedTuple):
    """A scalar operation of ``xp`` would cost an eager run as much as one on a whole vector."""

    xp: ModuleType  # numpy or jax.numpy
    choose: Callable[[Any, Any, Any], Any]  # between two scalars or trees, by one condition
    least: Callable[[Any, Any], Any]  # of two scalars
    most: Callable[[Any, Any], Any]
    dot: Callable[[Vector, Vector], Vector]
    real: Callable[[Any, Any], Any]  # a scalar as one of the given float type
    repeat: Callable[[Any, Callable[[Any, Any], Any], Any], Any]  # as lax.fori_loop from 0
    while_loop: Callable[[Callable[[Any], Any], Callable[[Any], Any], Any], Any]
    set_row: Callable[[Vector, Any, tuple[Vector, ...]], Vector]
    products: Callable[[Operand], tuple[LinearMap, LinearMap]]  # by a matrix and its transpose
    projector: Callable[[tuple[Polytope, ...]], Projector]
    budget_projector: Callable[[Budgets], BudgetProjector]
    hastens: Callable[[], bool] = bool  # whether its projections gain by not being ``exact``


class Machine:
    """A saddle with an engine's products and projections bound to its arrays."""

    def __init__(
        self, engine: ArrayEngine, saddle: Saddle, projectors: list[Projector | None] | None = None
    ) -> None:
        self.engine, self.saddle, self.structure = engine, saddle, saddle.structure
        self.projectors = projectors or [
            engine.projector(each) if each else None for each in saddle.polytopes
        ]
        self.budgets = engine.budget_projector(saddle.budgets)
        products = [engine.products(matrix) for matrix in saddle.matrices]
        uses = list(zip(self.structure.matrices, self.structure.term_spans, strict=True))
        self._forward = [(f, c) for (f, _), c in zip(products, saddle.columns, strict=True)]
        self._backward = [
            (backward, columns, *_first_and_rest([span for used, span in uses if used == i]))
            for i, ((_, backward), columns) in enumerate(zip(products, saddle.columns, strict=True))
        ]
        self._weights = saddle.factor * saddle.metric
        self._rows = None
        if (rows := saddle.rows) is not None:
            self._rows = forward, backward = engine.products(rows.A)
            self.plain_rows, self.row_sizes = forward, engine.products(rows.magnitudes)[0]
            if rows.orthonormaliser is not None:
                mix, unmix = map(self._on_equalities, engine.products(rows.orthonormaliser))
                self._rows = (lambda x: mix(forward(x))), (lambda u: backward(unmix(u)))

    def _on_equalities(self, product: LinearMap) -> LinearMap:
        start = sum(self.structure.linear)
        end, xp = start + self.structure.equalities, self.engine.xp
        return lambda v: xp.concatenate([v[:start], product(v[start:end]), v[end:]])

    def like(self, saddle: Saddle) -> "Machine":
        """For a saddle with the same polytopes."""
        return Machine(self.engine, saddle, self.projectors)

    def hasty(self) -> "Machine":
        """With projections that only improve on their hints, for steps that no check sees."""

        def inexact(projector: Any) -> Any:
            if projector is not None:
                projector = copy(projector)
                projector.exact = False
            return projector

        machine = copy(self)
        machine.budgets, *machine.projectors = map(inexact, [self.budgets, *self.projectors])
        return machine

    def join(self, parts: list[Vector]) -> Vector:
        if len(parts) == 1:
            return parts[0]
        return self.engine.xp.concatenate(parts or [self.saddle.offset])

    def products(self, x: Vector) -> Vector:
        """K @ x but for ``factor``, with one product for each matrix."""
        parts = [forward(columns * x) for forward, columns in self._forward]
        if len(parts) < len(self.structure.matrices):
            parts = [parts[i] for i in self.structure.matrices]
        if self._rows is not None:
            parts.append(self._rows[0](x))
        return self.join(parts)

    def reduced_costs(self, u: Vector) -> Vector:
        """The Lagrangian's gradient in x, without the budgets."""
        gradient, weighted = self.saddle.cost, self._weights * u
        for backward, columns, first, rest in self._backward:
            v = weighted[first]
            for span in rest:
                v = v + weighted[span]
            gradient = gradient + columns * backward(v)
        if self._rows is not None:
            gradient = gradient + self._rows[1](weighted[self.structure.outcomes :])
        return gradient


def _first_and_rest(spans: list[slice]) -> tuple[slice, list[slice]]:
    return spans[0], spans[1:]
