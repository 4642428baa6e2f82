"""The paper's primal model, (23)-(28) and (30)-(34), for any polyhedron and any bounds."""

from collections.abc import Sequence

import numpy as np

from ..._model.arrays import Array, Matrix
from ..._model.canonical import Canonical
from ..._model.solution import Duals
from .lifting import Lifting, lift, objective_weight, stacked
from .pairs import all_pairs
from .program import Program


class Model:
    """Rows: the polyhedron's, one for each bound, then the lifting's."""

    def __init__(self, form: Canonical, *, rescale: bool = True) -> None:
        pairs = [all_pairs(term) for term in form.terms]
        self.form, self.weight = form, objective_weight(pairs) if rescale else 1.0
        self.lifting = lift(form, pairs, self.weight, rescale=rescale)
        self.program = assemble(
            form, self.lifting, self.lifting.expressions, self.lifting.constants
        )

    def duals(self, multipliers: Array) -> Duals:
        shares = term_multipliers(self.form, multipliers)
        points = self.lifting.dual_points(multipliers[self.program.constraints :], shares)
        return collect_duals(self.form, multipliers, points, self.weight)


def assemble(
    form: Canonical, lifting: Lifting, terms: Array, constants: Array, *extra: tuple[Matrix, Array]
) -> Program:
    """The program in which ``terms @ z + constants`` stands for the terms, times the weight.

    Columns beyond the lifting's are free. ``extra`` holds more inequalities, which come last.
    """
    region, q, width = form.region, form.cost.size, terms.shape[1]
    first = len(form.terms) - len(form.bounds)
    cost = terms[:first].sum(axis=0)
    cost[:q] += lifting.weight * form.cost
    limits = lifting.weight * np.array([bound.limit for bound in form.bounds]) - constants[first:]
    blocks = [(region.A, region.b), (terms[first:], limits), (lifting.rows, lifting.row_upper)]
    matrices, sides = zip(*blocks, *extra, strict=True)
    row_upper = np.concatenate(sides)
    row_lower = np.full(row_upper.size, -np.inf)
    constraints = region.b.size + limits.size
    row_lower[: region.equalities] = region.b[: region.equalities]
    row_lower[constraints : constraints + lifting.row_lower.size] = lifting.row_lower
    free = np.full(width - lifting.lower.size, np.inf)
    return Program(
        cost,
        stacked(matrices, width).tocsc(),
        row_lower,
        row_upper,
        np.append(lifting.lower, -free),
        np.append(lifting.upper, free),
        q,
        constraints,
        float(constants[:first].sum()),
        region.integer if region.integer.any() else None,
    )


def term_multipliers(form: Canonical, multipliers: Array) -> Array:
    """1 for the objective, if it is a WOWA, then the multiplier of each bound."""
    start = form.region.b.size
    bounds = multipliers[start : start + len(form.bounds)].clip(0)
    return np.append(np.ones(len(form.terms) - bounds.size), bounds)


def collect_duals(
    form: Canonical, multipliers: Array, points: Sequence[Array], weight: float
) -> Duals:
    """The duals of an assembled program, given each term's v."""
    rows = multipliers[: form.region.b.size] / weight
    return form.pack_duals(points, term_multipliers(form, multipliers), rows)
