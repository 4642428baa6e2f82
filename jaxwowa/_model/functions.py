"""Turn one expression into a Function of arrays, checking each term's curvature."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .arrays import Array, Matrix, dense, extremes, large_constant, sized
from .atoms import L1, Count, Generation, Linear, Wowa
from .expressions import Atom, Expression
from .model import Function, Operator, Term
from .precision import EPS, accurate_product
from .regions import Region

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
    """``g @ C``. What rounding leaves of a sum that cancels would be a slope, and a remote limit
    would magnify it, so such a column is summed again in twice the precision."""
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
