"""Lower a problem's statement to a Model, and report a dual point in the statement's terms.

Each expression becomes a Function of arrays, once the curvature of its terms has been checked.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._frames import Labels
from .arrays import Array, Matrix, dense, extremes, filled, large_constant, sized
from .atoms import L1, Count, Generation, Linear, Wowa
from .expressions import Atom, Bound, Expression, Ratio
from .model import Cardinality, DualPoint, Function, Model, Operator, Term
from .precision import EPS, accurate_product
from .ratios import Denominator, at_level
from .regions import Polyhedron, Region, Simplex
from .solution import Duals

_MOST_COLUMNS = 200  # that are examined for dependence
_SEARCH = "To keep it as it is, pass nonconvex=True for a mixed-integer search."


class Source(NamedTuple):
    """The user's term behind a Term, for reporting its dual point."""

    atom: Atom
    sign: int  # of its coefficient in the expression as written


def function_of(
    expression: Expression,
    sign: int,
    place: str,
    *,
    C: Matrix,
    offset: Array,
    region: Region,
    nonconvex: bool,
) -> tuple[Function, tuple[Source, ...]]:
    """``sign * expression``. ``place`` names it in errors."""
    m, q = C.shape
    linear, constant = np.zeros(q), sign * expression.constant
    terms, sources = [], []
    for index, (written, atom) in enumerate(expression.parts):
        if isinstance(atom, Count):
            raise ValueError(
                f"{place}: a Count can only stand alone in a bound, as in "
                "subject_to=[jw.Count() <= 4]"
            )
        if not nonconvex:
            _require_curvature(expression, index, sign, place)
        coefficient = sign * written
        if isinstance(atom, Linear):
            if atom.x is not None:
                linear += coefficient * sized(atom.x, q, "Linear's x", "column of C")
            if atom.y is not None:
                g = coefficient * sized(atom.y, m, "Linear's y", "row of C")
                if may_cancel(C, region):
                    means = _mean_terms(g, C, offset)
                    terms += means
                    sources += [Source(atom, 1)] * len(means)
                else:
                    linear += _combination(g, C)
                    constant += float(g @ offset)
            continue
        if isinstance(atom, Wowa):
            term, shift = _wowa_term(atom, coefficient, sign, C, offset, place)
            constant += shift
        else:
            assert isinstance(atom, L1)
            term = _distance_term(atom, coefficient, q)
        terms.append(term)
        sources.append(Source(atom, -1 if written < 0 else 1))
    return Function(linear, constant, tuple(terms)), tuple(sources)


def convex_generation(wowa: Wowa, sign: int, place: str) -> Generation:
    """The decreasing g with ``sign * WOWA(y) = WOWA_g(sign * y)``, or an error if there is none."""
    _require_curvature(wowa, 0, sign, place)
    return _decreasing(wowa._oriented(sign))


def _decreasing(generation: Generation) -> Generation:
    knots, slopes, noise = generation
    if (slopes[1:] > slopes[:-1]).any():  # by rounding only
        widths = np.diff(knots)
        falling = np.minimum.accumulate(slopes) / 2 + np.maximum.accumulate(slopes[::-1])[::-1] / 2
        # Restore the sum of w, without giving any weight to outcomes that had none.
        size = np.abs(falling) @ widths
        slopes = falling + np.abs(falling) * ((slopes - falling) @ widths / (size or 1.0))
        slopes = np.minimum.accumulate(slopes)
    return Generation(knots, slopes, noise)


def _wowa_term(
    wowa: Wowa, coefficient: float, sign: int, C: Matrix, offset: Array, place: str
) -> tuple[Term, float]:
    """The term, and what a large constant in its offset adds. Left in, it would swamp the sums."""
    q = C.shape[1]
    if wowa.of is not None and wowa.offset is not None:
        if wowa.of.shape[1] != q:
            raise ValueError(
                f"{place}: `of` has {wowa.of.shape[1]} columns but C has {q}; they must match"
            )
        C, offset = wowa.of, wowa.offset
    m = C.shape[0]
    p = np.full(m, 1 / m) if wowa.p is None else sized(wowa.p, m, f"{place}: p", "row of C")
    side = int(np.sign(coefficient)) or sign
    generation = wowa._oriented(side)
    convex = wowa.curvature_fault(side) is None
    knots, slopes, noise = _decreasing(generation) if convex else generation
    shift = 0.0
    if offset.any():
        shift = large_constant(offset[p > 0])
        offset = side * (offset - shift)
    size = abs(coefficient)
    term = Term(Operator(C, side, np.ones(q)), offset, p, knots, size * slopes, size * noise)
    return term, side * shift * term.total if shift else 0.0


def _combination(g: Array, C: Matrix) -> Array:
    """``g @ C``. What rounding leaves of a sum that cancels would be a slope, and a remote variable
    bound would magnify it, so such a column is summed again in twice the precision."""
    sums, sizes = g @ C, np.abs(g).sum() * np.abs(extremes(C)).max(axis=0)
    if (doubtful := np.flatnonzero(np.abs(sums) < np.sqrt(EPS) * sizes)).size:
        exact = accurate_product(C[:, doubtful].T, g)
        sums[doubtful] = np.where(np.abs(exact) > EPS**2 * g.size * sizes[doubtful], exact, 0.0)
    return sums


def may_cancel(C: Matrix, region: Region) -> bool:
    """Whether large decisions may offset each other through nearly dependent columns.

    They would magnify the rounding of ``g @ C``, so then g is applied to the outcomes instead.
    """
    lower, upper = region.box
    columns = np.flatnonzero((lower < 0) | (upper == np.inf))
    if not 2 <= columns.size <= _MOST_COLUMNS:
        return False
    block = dense(C[:: C.shape[0] // (4 * columns.size + 20) + 1][:, columns])
    lengths = np.linalg.norm(block, axis=0)
    values = np.linalg.svd(block / np.where(lengths > 0, lengths, 1), compute_uv=False)
    return bool(((values > 1e-15) & (values < 1e-4)).any())


def _mean_terms(g: Array, C: Matrix, offset: Array) -> list[Term]:
    """``g @ y`` as weighted means, one for each sign in g."""
    ones, knots = np.ones(C.shape[1]), np.array([0.0, 1.0])
    return [
        Term(
            Operator(C, side, ones), side * offset, part / total, knots, ones[:1] * total, knots[:1]
        )
        for side in (1.0, -1.0)
        if (total := (part := np.maximum(side * g, 0)).sum())
    ]


def _distance_term(distance: L1, coefficient: float, q: int) -> Term:
    """Of each pair x_j - c_j and c_j - x_j one is in the upper half, so L1 is a tail sum."""
    center = sized(distance.center, q, "L1's center", "column of C")
    cost = sized(distance.cost, q, "L1's cost", "column of C")
    total = 2 * cost.sum()
    p = np.tile(cost / total, 2) if total else np.full(2 * q, 0.5 / q)
    return Term(
        Operator(_both_signs(q), 1.0, np.ones(q)),
        np.append(-center, center),
        p,
        np.array([0.0, 0.5, 1.0]),
        np.array([coefficient * total, 0.0]),
        np.zeros(2),
    )


@lru_cache(maxsize=8)
def _both_signs(q: int) -> Matrix:
    """[I; -I]."""
    index = np.arange(2 * q + 1, dtype=np.int32)
    return sparse.csr_array((np.repeat([1.0, -1.0], q), index[:-1] % q, index), shape=(2 * q, q))


def _require_curvature(expression: Expression, index: int, sign: int, place: str) -> None:
    written, atom = expression.parts[index]
    if (k := atom.curvature_fault(sign * written)) is None:
        return
    alone = isinstance(expression, Atom)
    if not alone:
        place = f"{place}, term {index + 1} ({written * atom!r})"
    if isinstance(atom, L1):
        raise ValueError(
            f"{place}: L1 is convex, but here it would have to be concave. Subtract it from what "
            f"is maximised, add it to what is minimised, or bound it with <=. {_SEARCH}"
        )
    shape, order, use, other, tail = {
        1: ("convex", "decreasing", "minimised or bounded above", "maximise it", "upper"),
        -1: ("concave", "increasing", "maximised or bounded below", "minimise it", "lower"),
    }[1 if sign * written > 0 else -1]
    remedy = "Use monotone weights"
    if atom.curvature_fault(-sign * written) is None:
        if place.startswith("subject_to"):
            other = "turn the bound round"
        if not alone or place.endswith(("numerator", "denominator")):
            other = "change the term's sign"
        remedy = f"Either {other}, or reverse them (w[::-1], or tail={tail!r} in jw.weights)"
    raise ValueError(
        f"{place}: this WOWA is not {shape}. Only {order} weights can be {use}, and w[{k}] "
        f"breaks that order (w[0] weighs the largest outcome). {remedy}. {_SEARCH}"
    )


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
        below = self.denominator
        return self.model.is_discrete or (below is not None and not below.function.is_convex)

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


def _slots(lowered: Lowered) -> list[tuple[Source, int | None]]:
    """For each term, the expression whose own field reports it, or None for ``Duals.terms``."""
    slots: list[tuple[Source, int | None]] = []
    for j, sources in enumerate(lowered.sources):
        on_y = [isinstance(atom, Wowa) and atom.of is None for atom, _ in sources]
        first = on_y.index(True) if any(on_y) else None
        slots += [(source, j if k == first else None) for k, source in enumerate(sources)]
    return slots


def no_dual_point(model: Model) -> DualPoint:
    """One of the right shapes, all NaN."""
    points = tuple(np.full(term.p.size, np.nan) for term in model.terms)
    return DualPoint(
        points, np.full(len(model.constraints), np.nan), np.full(model.region.b.size, np.nan)
    )


def to_duals(lowered: Lowered, dual: DualPoint | None) -> Duals:
    model = lowered.certified
    own = np.full((len(lowered.sources), lowered.offset.size), 0.0 if dual else np.nan)
    dual, others = dual or no_dual_point(model), []
    for ((atom, sign), slot), v in zip(_slots(lowered), dual.points, strict=True):
        if isinstance(atom, Linear):  # a weighted mean has only one dual point
            continue
        if isinstance(atom, L1):
            v = v[: model.size] - v[model.size :]
        if slot is None:
            others.append(sign * v)
        else:
            own[slot] = sign * v
    multipliers = [
        np.nan if p.is_count else (dual.rows if p.is_row else dual.multipliers)[p.number]
        for p in lowered.places
    ]
    equalities = model.region.equalities
    return Duals(
        own[0],
        own[1:],
        np.array(multipliers, float),
        dual.rows[:equalities],
        dual.rows[equalities : lowered.own_rows],
        tuple(others),
    )


def term_shapes(lowered: Lowered) -> list[tuple[int]]:
    """The shapes in ``Duals.terms``."""
    atoms = [atom for (atom, _), slot in _slots(lowered) if slot is None]
    return [
        ((lowered.C if atom.of is None else atom.of).shape[0],)
        if isinstance(atom, Wowa)
        else (lowered.model.size,)
        for atom in atoms
        if not isinstance(atom, Linear)
    ]


def fits(lowered: Lowered, duals: Duals) -> bool:
    """Whether the duals have this problem's shapes."""
    m, count = lowered.offset.size, len(lowered.places)
    equalities = lowered.model.region.equalities
    shapes = [(m,), (count, m), (count,), (equalities,), (lowered.own_rows - equalities,)]
    given = duals.objective, duals.bounds, duals.multipliers, duals.equalities, duals.inequalities
    return shapes + term_shapes(lowered) == [np.shape(part) for part in (*given, *duals.terms)]


def from_duals(lowered: Lowered, model: Model, duals: Duals) -> DualPoint:
    """The inverse of ``to_duals``, for duals that fit."""
    own, others = [duals.objective, *duals.bounds], iter(duals.terms)
    points: list[Array] = []
    for ((atom, sign), slot), term in zip(_slots(lowered), model.terms, strict=True):
        if isinstance(atom, Linear):
            points.append(term.total * term.p)
            continue
        v = sign * np.asarray(next(others) if slot is None else own[slot], float)
        if isinstance(atom, L1):
            v = (term.slopes[0] * term.p + np.append(v, -v)) / 2
        points.append(v)
    is_row = np.array([place.is_row for place in lowered.places], bool)
    multipliers = np.asarray(duals.multipliers, float)
    rows = np.concatenate([duals.equalities, duals.inequalities, multipliers[is_row]])
    is_count = np.array([place.is_count for place in lowered.places], bool)
    return DualPoint(tuple(points), multipliers[~is_row & ~is_count], rows)
