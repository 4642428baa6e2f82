"""A convex model that grows by columns and rows, to hold what a discrete model needs."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace

import numpy as np
from scipy import sparse

from .. import _budget as budget
from .._model.arrays import Array, Matrix, dense
from .._model.model import Function, Model, Operator, Term
from .._model.regions import Entries, Region

Entry = tuple[Array | int, Array | float]  # a column and a coefficient, for each row or for all


class ModelBuilder:
    """The first columns are the decisions of ``base``. Its functions are numbered as there."""

    def __init__(self, base: Model) -> None:
        region = base.region
        self.base, self.lower, self.upper = base, region.lower, region.upper
        self.whole = region.integer
        self._entries = [region.entries]
        self._sides, self._equal = [region.b], [np.arange(region.b.size) < region.equalities]
        self._costs: list[tuple[int, Array, Array | float]] = []
        self._settings: list[tuple[Array, Callable[[Array], Array]]] = []

    @property
    def width(self) -> int:
        return self.lower.size

    def keeping(self, keep: Callable[[Term], bool]) -> "ModelBuilder":
        """A copy that can grow on its own, with only some of the terms."""
        other = copy(self)
        vars(other).update({k: list(v) for k, v in vars(self).items() if isinstance(v, list)})
        objective, *constraints = (
            replace(f, terms=tuple(filter(keep, f.terms))) for f in self.base.functions
        )
        other.base = Model(objective, tuple(constraints), self.base.region)
        return other

    def add_columns(
        self, count: int, lower: Array | float = 0.0, upper: Array | float = np.inf
    ) -> Array:
        """Continuous ones. Returns their indices."""
        self.lower = np.append(self.lower, np.broadcast_to(lower, count))
        self.upper = np.append(self.upper, np.broadcast_to(upper, count))
        self.whole = np.append(self.whole, np.zeros(count, bool))
        return np.arange(self.width - count, self.width)

    def add_binaries(self, count: int, setting: Callable[[Array], Array]) -> Array:
        """``setting`` gives the values that go with any decisions x."""
        columns = self.add_columns(count, 0.0, 1.0)
        self.whole[columns] = True
        self._settings.append((columns, setting))
        return columns

    def add_outcomes(self, rows: Matrix, offset: Array) -> Array:
        """Columns that equal ``rows @ x + offset``."""
        y = self.add_columns(offset.size, -np.inf)
        i, j, a = Entries.of(rows)
        own = np.append(i, np.arange(y.size)), np.append(j, y), np.append(a, -np.ones(y.size))
        self.add_entries(Entries(*own), -offset, equal=True)
        return y

    def add_rows(self, count: int, entries: Sequence[Entry], upper: Array | float = 0.0) -> None:
        """Inequalities that have one coefficient for each of ``entries``."""
        j, a = (
            np.concatenate([np.broadcast_to(part, count) for part in parts])
            for parts in zip(*entries, strict=True)
        )
        i = np.tile(np.arange(count), len(entries))
        self.add_entries(Entries(i, j, a), np.broadcast_to(upper, count))

    def add_sum(self, columns: Array, values: Array | float, upper: float) -> None:
        """One inequality."""
        entries = Entries(0 * columns, columns, np.broadcast_to(values, columns.size))
        self.add_entries(entries, np.array([upper], float))

    def add_entries(self, entries: Entries, side: Array, *, equal: bool = False) -> None:
        """Rows, numbered from 0 in ``entries``."""
        budget.check()
        height = sum(each.size for each in self._sides)
        self._entries.append(entries._replace(rows=entries.rows + height))
        self._sides.append(side)
        self._equal.append(np.full(side.size, equal))

    def add_constraint(self) -> int:
        """A function that must be at most 0, and is 0 so far. Returns its number."""
        empty = Function(np.zeros(self.base.size), 0.0)
        self.base = replace(self.base, constraints=(*self.base.constraints, empty))
        return len(self.base.constraints)

    def add_term(self, function: int, term: Term) -> None:
        functions = list(self.base.functions)
        functions[function] = replace(functions[function], terms=(*functions[function].terms, term))
        self.base = Model(functions[0], tuple(functions[1:]), self.base.region)

    def add_cost(self, function: int, columns: Array, values: Array | float) -> None:
        self._costs.append((function, columns, values))

    def at(self, x: Array) -> Array:
        """A point whose decisions are x, with the binaries that go with them and 0 elsewhere."""
        z = np.append(x, np.zeros(self.width - x.size))
        for columns, setting in self._settings:
            z[columns] = setting(x)
        return z

    def region(self) -> Region:
        if self.width == self.base.size and len(self._sides) == 1:
            return self.base.region
        i, j, a = (np.concatenate(parts) for parts in zip(*self._entries, strict=True))
        b, equal = np.concatenate(self._sides), np.concatenate(self._equal)
        A = sparse.csr_array((a.astype(float), (i, j)), shape=(b.size, self.width))
        order = np.argsort(~equal, kind="stable")
        return Region(A[order], b[order], int(equal.sum()), self.lower, self.upper, self.whole)

    def model(self) -> Model:
        """The whole of it. A constraint may have no term."""
        extra, widened = self.width - self.base.size, {}
        linear = np.pad([f.linear for f in self.base.functions], ((0, 0), (0, extra)))
        for function, columns, values in self._costs:
            linear[function, columns] += values

        def wide(term: Term) -> Term:
            matrix, factor = term.operator.matrix, term.operator.factor
            if id(matrix) not in widened and 4 * matrix.size > matrix.shape[0] * self.width:
                widened[id(matrix)] = np.pad(dense(matrix), ((0, 0), (0, extra)))
            elif id(matrix) not in widened:
                A = sparse.csr_array(matrix)
                parts = A.data, A.indices, A.indptr
                widened[id(matrix)] = sparse.csr_array(parts, shape=(A.shape[0], self.width))
            columns = np.append(term.operator.columns, np.ones(extra))
            return replace(term, operator=Operator(widened[id(matrix)], factor, columns))

        objective, *constraints = (
            Function(row, f.constant, tuple(map(wide, f.terms)) if extra else f.terms)
            for row, f in zip(linear, self.base.functions, strict=True)
        )
        return Model(objective, tuple(constraints), self.region())
