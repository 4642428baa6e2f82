"""A small linear program whose optimum bounds the full problem's, and is exact near a point."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Array, Matrix
from ..._model.canonical import Canonical
from ..._model.solution import Duals
from .lifting import lift, stacked
from .model import assemble, collect_duals, term_multipliers
from .pairs import Ranking
from .program import Program

_WEIGHT = 2.0**13


class Cut(NamedTuple):
    """The term with this index is at least ``v @ (sign * y)``. In the dual, a column."""

    term: int
    v: Array


def tangents(form: Canonical, y: Array) -> list[Cut]:
    """For each term, the cut that is exact at y."""
    return [Cut(j, Ranking(term, term.sign * y).omega) for j, term in enumerate(form.terms)]


class Relaxation:
    """Each term is its tangent at ``centre`` plus an excess, which has a variable of its own.

    The excess is at least what the pairs near the centre give, and what each cut gives. Taking
    the tangent out keeps those rows, which differ very little, from being nearly parallel.
    """

    def __init__(
        self, form: Canonical, centre: Array, spare: int, doubt: float, cuts: Sequence[Cut]
    ) -> None:
        self.form, self.cuts = form, list(cuts)
        y = form.C @ centre + form.offset
        ranked = [Ranking(term, term.sign * y) for term in form.terms]
        self._tangents = [ranking.omega for ranking in ranked]
        pairs = [ranking.near_pairs(spare, doubt) for ranking in ranked]
        excesses = [
            replace(each, fixed=each.fixed - omega)
            for each, omega in zip(pairs, self._tangents, strict=True)
        ]
        self._lifting = lifting = lift(form, excesses, _WEIGHT)
        count, width = lifting.expressions.shape
        self._width = width + count
        self._heads, self._constants = np.zeros((count, self._width)), np.zeros(count)
        for j, omega in enumerate(self._tangents):
            self._heads[j, : centre.size], self._constants[j] = self._linear(j, omega)
            self._heads[j, width + j] = 1
        self._near = np.hstack([lifting.expressions, -np.eye(count)]), -lifting.constants
        self._cut_rows = [self._row(cut) for cut in self.cuts]

    @property
    def program(self) -> Program:
        extra = self._near, *self._cut_rows
        return assemble(self.form, self._lifting, self._heads, self._constants, *extra)

    @property
    def basis(self) -> tuple[Array, Array]:
        """Masks of the basic columns and rows when x is held at the centre."""
        form, lifting = self.form, self._lifting
        links, count = np.ones(lifting.outcomes.size, bool), len(self._tangents)
        columns = [np.zeros(form.cost.size, bool), links]
        rows = [np.ones(self._first_link, bool), ~links]
        for pairs in lifting.pairs:
            side = np.asarray(pairs.side)
            columns += [np.ones(pairs.mass.size, bool), side > 0]
            rows.append(side < 0)
        columns.append(np.ones(count, bool))
        rows += [np.zeros(count, bool), np.ones(len(self.cuts), bool)]
        return np.concatenate(columns), np.concatenate(rows)

    def add(self, cut: Cut) -> tuple[Matrix, Array]:
        """Keep a cut, and return the row that it appends to the program."""
        self.cuts.append(cut)
        self._cut_rows.append(self._row(cut))
        return self._cut_rows[-1]

    def cut_multipliers(self, multipliers: Array) -> Array:
        """One for each cut that the program had when it gave these multipliers."""
        return multipliers[self._first_link + self._lifting.rows.shape[0] + len(self._tangents) :]

    def duals(self, multipliers: Array) -> Duals:
        """Each v is a mixture of the term's cuts and the dual point of its pairs."""
        links, rest = np.split(multipliers[self._first_link :], [self._lifting.rows.shape[0]])
        shares = rest[: len(self._tangents)].clip(0)
        # A term with no weight in the answer still needs a valid v.
        totals = np.maximum(shares, 1e-30 * (1 + term_multipliers(self.form, multipliers)))
        near = self._lifting.dual_points(links, shares)
        sums = [total * point for total, point in zip(totals, near, strict=True)]
        for (j, v), share in zip(self.cuts, self.cut_multipliers(multipliers), strict=False):
            if share > 0:
                sums[j] += share * (v - self._tangents[j])
                totals[j] += share
        points = [omega + s / t for omega, s, t in zip(self._tangents, sums, totals, strict=True)]
        return collect_duals(self.form, multipliers, points, _WEIGHT)

    @property
    def _first_link(self) -> int:
        return self.form.region.b.size + len(self.form.bounds)

    def _linear(self, j: int, v: Array) -> tuple[Array, float]:
        factor = _WEIGHT * self.form.terms[j].sign
        return factor * (v @ self.form.C), factor * float(v @ self.form.offset)

    def _row(self, cut: Cut) -> tuple[Matrix, Array]:
        row = np.zeros((1, self._width))
        slope, constant = self._linear(cut.term, cut.v - self._tangents[cut.term])
        row[0, : slope.size], row[0, cut.term - len(self._tangents)] = slope, -1
        return stacked([row], self._width), np.array([-constant])
