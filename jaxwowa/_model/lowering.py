"""Lower a problem's statement to a Model, and keep what is needed to report in its terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._frames import Labels
from .arrays import Array, Matrix, filled, sized
from .atoms import Count, Linear, Wowa
from .expressions import Bound, Expression, Ratio
from .functions import Source, function_of
from .model import Cardinality, Function, Model
from .ratios import Denominator, at_level
from .regions import Polyhedron, Simplex


class Place(NamedTuple):
    """Where one of the user's bounds went. There, ``sign * (level - rho)`` is at most 0."""

    is_row: bool  # a linear bound is a row of the region; any other is a constraint
    number: int  # among the rows, or among the constraints
    sign: int
    rho: float
    constant: float  # in sign * level
    is_count: bool = False  # then it is neither, but part of Model.count


@dataclass(frozen=True, eq=False)
class Lowered:
    """``model`` minimises ``sign`` times the user's objective, or times a ratio's numerator."""

    model: Model
    sign: int
    denominator: Denominator | None
    places: tuple[Place, ...]  # of subject_to
    sources: tuple[tuple[Source, ...], ...]  # of the objective's terms, then of each bound's
    C: Matrix  # as stated: an outcome that counts for nothing may be NaN
    offset: Array
    labels: tuple[str, ...] | None
    simplex: bool
    keys: Labels | None  # the pandas labels that set the order of the decisions

    @property
    def is_discrete(self) -> bool:
        """Whether the model or a ratio's denominator takes a search."""
        below = self.denominator.function.terms if self.denominator else ()
        return self.model.is_discrete or not all(term.convex for term in below)

    @property
    def certified(self) -> Model:
        """A model with the terms that a dual point has. A ratio's include the denominator's."""
        return at_level(self.model, self.denominator, 0.0) if self.denominator else self.model

    @property
    def own_rows(self) -> int:
        """The polyhedron's rows, which come before those of the linear bounds."""
        return self.model.region.b.size - sum(place.is_row for place in self.places)

    def column_name(self, j: int) -> str:
        return repr(self.labels[j]) if self.labels else f"x[{j}]"

    def row_name(self, i: int) -> str:
        equalities = self.model.region.equalities
        if i >= self.own_rows:
            return self._bound_name(i, is_row=True)
        if self.simplex:
            return "the simplex's sum(x) = 1"
        return f"A_eq[{i}]" if i < equalities else f"A_ub[{i - equalities}]"

    def constraint_name(self, j: int) -> str:
        return self._bound_name(j, is_row=False)

    def _bound_name(self, number: int, *, is_row: bool) -> str:
        return f"subject_to[{[place[:2] for place in self.places].index((is_row, number))}]"


def expressions_in(goal: Expression | Ratio, bounds: Sequence[Bound]) -> list[Expression]:
    own = [goal.numerator, goal.denominator] if isinstance(goal, Ratio) else [goal]
    return own + [bound.expression for bound in bounds]


def _counted(expressions: Sequence[Expression], m: int) -> Array:
    """A mask of the problem's outcomes that count for anything."""
    counted = np.zeros(m, bool)
    for _, atom in (part for expression in expressions for part in expression.parts):
        if isinstance(atom, Wowa) and atom.of is None:
            counted |= True if atom.p is None or atom.p.size != m else atom.p > 0
        elif isinstance(atom, Linear) and atom.y is not None:
            counted |= True if atom.y.size != m else atom.y != 0
    return counted


def _with_count(
    earlier: Cardinality | None, count: Count, bound: Bound, q: int, place: str
) -> Cardinality:
    """What all the bounds on a Count so far require."""
    earlier = earlier or Cardinality(np.zeros(q), 0, q)
    floor = sized(count.at_least, q, "Count's at_least", "column of C")
    if bound.rho < 0 or bound.rho != int(bound.rho):
        raise ValueError(f"{place}: a Count's limit is a whole number from 0 up, not {bound.rho:g}")
    if bound.sign < 0 and not floor.all():
        raise ValueError(
            f"{place}: Count >= k needs a positive at_least, or decisions as small as you like "
            "would meet it"
        )
    floor, k = np.maximum(floor, earlier.floor), int(bound.rho)
    if bound.sign > 0:
        return Cardinality(floor, earlier.least, min(k, earlier.most))
    return Cardinality(floor, max(k, earlier.least), earlier.most)


def lower_statement(
    stated: Matrix,
    stated_offset: Array,
    goal: Expression | Ratio,
    sign: int,
    bounds: Sequence[Bound],
    over: Simplex | Polyhedron,
    labels: tuple[str, ...] | None,
    keys: Labels | None,
    nonconvex: bool = False,
) -> Lowered:
    counted = _counted(expressions_in(goal, bounds), stated_offset.size)
    C, offset = filled(stated, counted, "C"), filled(stated_offset, counted, "offset")
    region, name = over._region(C.shape[1]), "minimize" if sign > 0 else "maximize"
    function = partial(function_of, C=C, offset=offset, region=region, nonconvex=nonconvex)
    denominator = None
    if isinstance(goal, Ratio):
        objective, own = function(goal.numerator, sign, f"{name}: the numerator")
        below, more = function(goal.denominator, -sign, f"{name}: the denominator")
        denominator, own = Denominator(below, -sign), own + more
    else:
        objective, own = function(goal, sign, name)

    constraints: list[Function] = []
    rows: list[Function] = []
    places, sources, count = [], [own], None
    for j, bound in enumerate(bounds):
        place = f"subject_to[{j}]"
        if isinstance(bound.expression, Count):
            count = _with_count(count, bound.expression, bound, C.shape[1], place)
            places.append(Place(False, -1, bound.sign, bound.rho, 0.0, is_count=True))
            sources.append(())
            continue
        level, own = function(bound.expression, bound.sign, place)
        excess = Function(level.linear, level.constant - bound.sign * bound.rho, level.terms)
        number = len(constraints) if excess.terms else region.b.size + len(rows)
        places.append(Place(not excess.terms, number, bound.sign, bound.rho, level.constant))
        (constraints if excess.terms else rows).append(excess)
        sources.append(own)
    if rows:
        region = region.with_rows(
            np.array([row.linear for row in rows]), -np.array([row.constant for row in rows])
        )
    model = Model(objective, tuple(constraints), region, count)
    simplex = isinstance(over, Simplex)
    return Lowered(
        model,
        sign,
        denominator,
        tuple(places),
        tuple(sources),
        stated,
        stated_offset,
        labels,
        simplex,
        keys,
    )
