"""Cutting planes, for the reduced model and for the tree: each is a tangent, found by one sort.

Cuts at the master's optimum alone (Kelley's method) zigzag. These are taken most of the way back
to the best point so far, the *centre* (the in-out method of Ben-Ameur and Neto), which needs about
4 q rounds whatever m is.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._model.arrays import Array
from .._model.model import Model
from .lifting import Plane, no_pairs
from .master import Cut, Master, Vertex
from .ranking import Ranker

_STEPS = 0.3, 1.0  # from the centre towards the optimum; the second if the first cuts nothing off
_KEPT_NUMBERS = 10_000_000  # in the dual points of all cuts; later ones are found again if needed
_FEASIBLE = 1e-9


class _Probe(NamedTuple):
    x: Array
    points: list[Array]  # each term's v there
    planes: list[Plane]  # each term's tangent there
    values: list[float]  # of each function
    slopes: list[Array]  # of each function


class Cuts:
    def __init__(self, master: Master, terms: Sequence[int], x: Array) -> None:
        """Describe these terms by cuts, starting with their tangents at x."""
        self._model, self._terms = master.model, terms
        self._rankers = [Ranker(term) for term in master.model.terms]
        self._penalties = [1.0] + [0.0] * len(master.model.constraints)
        self._centre, self._kept = self._probe(x), 0
        self._inside = _in_rows(master.model, x)
        for j in terms:
            master.set_pairs(j, no_pairs(self._centre.points[j]))

    def refine(self, master: Master, vertex: Vertex, goal: float) -> bool:
        # The centre has the least merit: the objective, plus each excess at a penalty that is
        # above its multiplier.
        for k, share in enumerate(vertex.shares[1:], start=1):
            self._penalties[k] = max(0.9 * self._penalties[k], 2 * share)
        x, levels = vertex.x, [vertex.bound] + [0.0] * len(self._model.constraints)
        limits = [level + goal * size for level, size in zip(levels, vertex.sizes, strict=True)]
        if self._inside and master.centre is not self._centre.x:  # the start, or a new box
            self._inside = bool(
                ((master.lower <= self._centre.x) & (self._centre.x <= master.upper)).all()
            )
        for step in _STEPS:
            probe = self._probe(self._centre.x + step * (x - self._centre.x))
            done = _within(probe, limits)
            if self._inside or step == 1:
                if done or not self._inside or self._merit(probe) < self._merit(self._centre):
                    self._centre, self._inside = probe, True
                master.centre = self._centre.x
                if _within(self._centre, limits):
                    return False
            move = x - probe.x
            wrong = [
                value + slope @ move > level + 0.5 * (limit - level)
                for value, slope, level, limit in zip(
                    probe.values, probe.slopes, levels, limits, strict=True
                )
            ]
            cuts = [self._cut(j, probe) for j in self._terms if wrong[self._model.owners[j]]]
            for cut in cuts:
                master.add_cut(cut)
            if cuts and (self._inside or step == 1):
                return True
        return False

    @property
    def merit(self) -> float:
        """That of the centre, which estimates the optimum from above."""
        return self._merit(self._centre) if self._inside else np.inf

    def _probe(self, x: Array) -> _Probe:
        model = self._model
        points = [
            each.rank(y).omega for each, y in zip(self._rankers, model.outcomes(x), strict=True)
        ]
        planes = [Plane.of(term, v) for term, v in zip(model.terms, points, strict=True)]
        slopes = [function.linear for function in model.functions]
        constants = [function.constant for function in model.functions]
        for owner, plane in zip(model.owners, planes, strict=True):
            slopes[owner] = slopes[owner] + plane.slope
            constants[owner] += plane.constant
        values = [float(slope @ x) + c for slope, c in zip(slopes, constants, strict=True)]
        return _Probe(x, points, planes, values, slopes)

    def _merit(self, probe: _Probe) -> float:
        excesses = zip(self._penalties[1:], probe.values[1:], strict=True)
        return probe.values[0] + sum(penalty * max(value, 0.0) for penalty, value in excesses)

    def _cut(self, j: int, probe: _Probe) -> Cut:
        v = probe.points[j]
        self._kept += v.size
        if self._kept <= _KEPT_NUMBERS:
            return Cut(j, probe.planes[j], v.view)
        return Cut(j, probe.planes[j], partial(self._point_at, j, probe.x))

    def _point_at(self, j: int, x: Array) -> Array:
        term = self._model.terms[j]
        return self._rankers[j].rank(term.operator.apply(x) + term.offset).omega


def _within(probe: _Probe, limits: Sequence[float]) -> bool:
    return all(value <= limit for value, limit in zip(probe.values, limits, strict=True))


def _in_rows(model: Model, x: Array) -> bool:
    region = model.region
    return bool(region.excess(region.A @ x - region.b).max(initial=0.0) <= _FEASIBLE)
