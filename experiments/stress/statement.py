"""A problem as plain arrays that are taken as exact, and the same problem as a ``jw.Problem``."""

from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import reduce
from operator import add
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

import jaxwowa as jw

from .model import Array, Rows


@dataclass(frozen=True)
class Part:
    """``factor`` times a function of ``z = matrix @ x + offset``.

    The function is ``w @ z``, ``w @ abs(z)`` or a WOWA. A WOWA's w and p are whole numbers in
    proportion to its weights.
    """

    kind: Literal["linear", "l1", "wowa"]
    matrix: Array
    offset: Array
    w: Array
    p: Array = field(default_factory=lambda: np.ones(0, int))
    factor: float | Fraction = 1.0
    on_outcomes: bool = True  # z is the problem's y

    @property
    def shares(self) -> tuple[Array, Array]:
        """A WOWA's w and p as the solver gets them. Near arbitrage, even their rounding matters."""
        return self.w / self.w.sum(), self.p / self.p.sum()

    def stated(self, store: Any) -> Any:
        term: Any
        if self.kind == "linear":
            term = jw.Linear(y=self.w) if self.on_outcomes else jw.Linear(x=self.w)
        elif self.kind == "l1":
            term = jw.L1(-self.offset, self.w)
        else:
            own = {} if self.on_outcomes else {"of": store(self.matrix), "offset": self.offset}
            w, p = self.shares
            term = jw.Wowa(w, p if np.ptp(p) else None, **own)
        return term if self.factor == 1 else -term if self.factor == -1 else self.factor * term


@dataclass(frozen=True)
class Formula:
    """A sum of parts and a constant."""

    parts: tuple[Part, ...] = ()
    constant: float | Fraction = 0

    @property
    def linear(self) -> bool:
        return all(part.kind == "linear" for part in self.parts)

    def times(self, factor: float | Fraction) -> "Formula":
        """A multiple by a fraction is exact, and only for the oracle."""
        number = Fraction if isinstance(factor, Fraction) else lambda given: given
        parts = tuple(replace(part, factor=factor * number(part.factor)) for part in self.parts)
        return Formula(parts, factor * number(self.constant))

    def stated(self, store: Any) -> Any:
        if not self.parts:
            return self.constant
        total = reduce(add, (part.stated(store) for part in self.parts))
        return total + self.constant if self.constant else total


@dataclass(frozen=True)
class Comparison:
    """``sign * (left - right) <= 0``. One of the two sides has no constant."""

    left: Formula
    sign: int
    right: Formula

    @property
    def excess(self) -> Formula:
        parts = self.left.parts + self.right.times(-1).parts
        return Formula(parts, self.left.constant - self.right.constant).times(self.sign)

    def stated(self, store: Any) -> Any:
        left, right = self.left.stated(store), self.right.stated(store)
        return left <= right if self.sign > 0 else left >= right


class Holdings(NamedTuple):
    """From ``least`` to ``most`` decisions are not 0, and each of those is ``floor`` in size."""

    floor: float
    least: int
    most: int

    def stated(self) -> list[Any]:
        count = jw.Count(at_least=self.floor)
        return [count <= self.most] + [count >= self.least] * (self.least > 0)


@dataclass(frozen=True)
class Statement:
    """Minimise ``sign * objective``, or ``sign * objective / denominator``.

    Whoever builds the problem knows its good coordinates, and records them for the judge:
    ``units`` is an ordinary size of each decision, and ``scale`` that of an outcome.
    """

    C: Array
    offset: Array
    sign: int
    objective: Formula
    rows: Rows
    units: Array
    scale: float
    bounds: tuple[Comparison, ...] = ()
    denominator: Formula | None = None
    sparse: bool = False
    holdings: Holdings | None = None
    nonconvex: bool = False

    @property
    def discrete(self) -> bool:
        return bool(self.rows.integer.any() or self.holdings or self.nonconvex)

    def stated(self, store: Any = None) -> jw.Problem:
        """``store`` turns each dense matrix into what the package is given."""
        store = store or (sparse.csr_array if self.sparse else np.asarray)
        rows, split = self.rows, self.rows.equalities
        goal = self.objective.stated(store)
        if self.denominator:
            goal = goal / self.denominator.stated(store)
        over = jw.Polyhedron(
            A_eq=store(rows.A[:split]) if split else None,
            b_eq=rows.b[:split] if split else None,
            A_ub=store(rows.A[split:]) if split < rows.b.size else None,
            b_ub=rows.b[split:] if split < rows.b.size else None,
            lower=rows.lower,
            upper=rows.upper,
            integer=rows.integer if rows.integer.any() else None,
        )
        return jw.Problem(
            store(self.C),
            minimize=goal if self.sign > 0 else None,
            maximize=goal if self.sign < 0 else None,
            subject_to=[bound.stated(store) for bound in self.bounds]
            + (self.holdings.stated() if self.holdings else []),
            over=over,
            offset=self.offset if self.offset.any() else None,
            nonconvex=self.nonconvex,
        )
