"""The relaxation at a node: a hot-started master LP, in which large terms are described by cuts.

A cut holds at every node, and is purged when it has long been slack.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._lp.cuts import Cuts
from .._lp.highs import HighsModel, HighsRunner
from .._lp.lifting import all_pairs
from .._lp.master import Master, Vertex
from .._model.arrays import Array
from .._model.model import Model, Operator, Term
from .._model.solution import Status
from .._solver import Options
from .builder import ModelBuilder

_PAIRS_PER_DIMENSION = 8  # cuts need about 4 rounds for each, and a round costs a few pivots
_CLOSE_ENOUGH = 0.25  # of the distance to the cutoff: the gap at which a node may as well branch
_FAR = 1e2, 1e4, 1e6  # boxes in which to look for cuts while the LP is unbounded
_FEW_ENTRIES = 20  # in a column, for which the rows that define y are cheaper than longer cuts
_PADDING = 1e-7


class Relaxed(NamedTuple):
    status: Status
    z: Array | None = None
    bound: float = -np.inf


def takes_cuts(term: Term) -> bool:
    """Whether the term has many pairs for the dimensions in which its outcomes move."""
    m, matrix = int(np.count_nonzero(term.p)), term.operator.matrix
    pairs = m * (term.breakpoints[0].size - 1)
    q = matrix.shape[1]
    return pairs > max(_PAIRS_PER_DIMENSION * min(m, q), 2 * q)  # or the LP is that large anyway


class NodeProgram:
    def __init__(self, builder: ModelBuilder, options: Options) -> None:
        self._width = builder.width
        model, cut = _node_model(builder)
        own = {name: value for name, value in options.highs.items() if name != "solver"}
        lp = HighsModel(
            HighsRunner(replace(options, max_iterations=None, progress=False, highs=own))
        )
        x = np.clip(0.0, model.region.lower, model.region.upper)
        self._master = master = Master(lp, model, x, in_tree=True)
        for j, term in enumerate(model.terms):
            if j not in cut:
                master.set_pairs(j, all_pairs(term))
        self._cuts = Cuts(master, cut, x) if cut else None
        terms = (builder.base.terms[j] for j in cut)
        self._dimension = sum(min(term.operator.matrix.shape) + 1 for term in terms)

    @property
    def runs(self) -> int:
        return self._master.runs

    def solve(
        self,
        lower: Array,
        upper: Array,
        cutoff: float,
        tol: float,
        must_branch: Callable[[Array], bool],
    ) -> Relaxed:
        """Add cuts until the bound reaches the cutoff, is within tol, or is not worth raising."""
        master, cuts, width = self._master, self._cuts, self._width
        region, last = master.model.region, Relaxed(Status.NUMERICAL_ERROR)
        master.set_box(
            np.append(lower, region.lower[width:]), np.append(upper, region.upper[width:])
        )
        for rounds in range(100 * self._dimension + 1):
            if not isinstance(vertex := self._bounded_solve(), Vertex):
                return last._replace(status=vertex)
            repeated = (
                last.z is not None
                and last.bound == vertex.bound
                and (last.z == vertex.x[:width]).all()
            )
            last = Relaxed(Status.OPTIMAL, vertex.x[:width], vertex.bound)
            if cuts is None or vertex.bound >= cutoff or repeated:
                return last
            master.purge_cuts(vertex, 2 * self._dimension + 20)
            refined = cuts.refine(master, vertex, tol)
            room = cutoff - cuts.merit if cutoff < np.inf else 0.1 * abs(cuts.merit)
            enough = cuts.merit - vertex.bound <= _CLOSE_ENOUGH * room < np.inf
            if (enough or not refined or rounds > 10 * self._dimension) and must_branch(vertex.x):
                return last
            if not refined:
                return last if master.centre is None else last._replace(z=master.centre[:width])
        return Relaxed(Status.NUMERICAL_ERROR, None, last.bound)

    def extreme(self, slope: Array) -> Relaxed:
        """The least ``slope @ x`` in the last box. The bound is padded for HiGHS's tolerances."""
        size = np.abs(slope).max() or 1.0
        if not isinstance(vertex := self._bounded_solve(slope / size), Vertex):
            return Relaxed(vertex)
        x = vertex.x[: slope.size]
        padding = _PADDING * (size + np.abs(slope) @ np.abs(x)) * (np.count_nonzero(slope) > 0)
        return Relaxed(Status.OPTIMAL, vertex.x[: self._width], float(slope @ x - padding))

    def _bounded_solve(self, cost: Array | None = None) -> Vertex | Status:
        """Too few cuts can leave the LP unbounded. Then find more, within artificial bounds."""
        master, cuts = self._master, self._cuts
        found, lower, upper = master.solve(cost), master.lower, master.upper
        for far in _FAR:
            for _ in range(10 * self._dimension):
                if cuts is None or found != Status.UNBOUNDED:
                    return found
                middle = np.clip(0.0, lower, upper)
                master.set_box(np.maximum(lower, middle - far), np.minimum(upper, middle + far))
                boxed = master.solve(cost)
                refined = isinstance(boxed, Vertex) and cuts.refine(master, boxed, _PADDING)
                master.set_box(lower, upper)
                if not refined:
                    break
                found = master.solve(cost)
        return found


def _node_model(builder: ModelBuilder) -> tuple[Model, list[int]]:
    """The extended model, and its terms that take cuts. Those are in y if that is sparser."""
    builder = builder.keeping(lambda term: True)
    cut = [j for j, term in enumerate(builder.base.terms) if takes_cuts(term)]
    outcomes = {}
    for j in cut:
        term = builder.base.terms[j]
        rows = term.operator.rows()
        used = np.count_nonzero(abs(rows).sum(axis=0))
        if used > term.p.size and rows.size <= _FEW_ENTRIES * used:
            outcomes[j] = builder.add_outcomes(rows, term.offset)
    model, numbers = builder.model(), count()

    def in_y(term: Term) -> Term:
        if (y := outcomes.get(next(numbers))) is None:
            return term
        picks = sparse.eye_array(y.size, model.size, k=int(y[0]), format="csr")
        return replace(term, operator=Operator(picks, 1.0, np.ones(model.size)), offset=0 * term.p)

    return model.with_terms(in_y), cut
