"""Convert between a model's DualPoint and the Duals that users receive."""

import numpy as np

from .arrays import Array
from .atoms import L1, Linear, Wowa
from .functions import Source
from .lowering import Lowered
from .model import DualPoint, Model
from .solution import Duals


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
