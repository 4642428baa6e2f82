"""Branch and cut, with pseudo-cost branching.

A node's relaxation comes from a hot-started LP or from a certified solve. The latter is far slower,
but it rescales each node for itself and proves its bound, so no range of coefficients can mislead
it.
"""

import heapq
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial, reduce
from itertools import count
from typing import NamedTuple

import numpy as np

from .._model.arrays import Array
from .._model.model import Model
from .._model.solution import Status
from .._solver import LIMITS
from .formulation import Formulation
from .incumbent import Incumbent
from .node import NodeProgram, Relaxed


class Branch(NamedTuple):
    """One side of a split: the variable is kept within these bounds."""

    column: int
    lower: float
    upper: float
    distance: float  # by which that moves it
    side: int  # 0 for down, 1 for up


class PseudoCosts:
    def __init__(self, milp: Formulation) -> None:
        self._milp = milp
        self._gains, self._counts = np.zeros((2, 2, milp.builder.width))

    def learn(self, branch: Branch, gain: float) -> None:
        if branch.distance > 1e-6 and np.isfinite(gain):
            self._gains[branch.side, branch.column] += max(gain, 0.0) / branch.distance
            self._counts[branch.side, branch.column] += 1

    def split(self, z: Array | None, lower: Array, upper: Array) -> tuple[Branch, Branch] | None:
        """The side to take first, and the other. None if every whole variable is fixed."""
        milp = self._milp
        loose = np.flatnonzero(milp.builder.whole & (lower < upper))
        if milp.form.model.region.integer.all():  # the decisions settle every other variable
            loose = loose[loose < milp.form.model.size]
        if not loose.size:
            return None
        if z is None:
            z = np.clip(0.0, lower, upper)
            indicators = loose if milp.indicators is None else milp.indicators.columns
            loose = np.intersect1d(loose, indicators) if np.isin(loose, indicators).any() else loose
        elif (indicator := milp.conflict(z, lower, upper)) is not None:
            return Branch(indicator, 1.0, 1.0, 0.0, 1), Branch(indicator, 0.0, 0.0, 0.0, 0)
        if (candidates := np.intersect1d(milp.fractional(z), loose, assume_unique=True)).size:
            j = int(candidates[self._scores(candidates, z[candidates] % 1).argmax()])
        else:
            j = int(loose[np.abs(z - z.round())[loose].argmax()])
        below = float(np.clip(np.floor(z[j]), lower[j], upper[j] - 1))
        down = Branch(j, lower[j], below, z[j] - below, 0)
        up = Branch(j, below + 1, upper[j], below + 1 - z[j], 1)
        return (up, down) if up.distance <= 0.7 else (down, up)

    def _scores(self, columns: Array, fractions: Array) -> Array:
        """The product of the expected gains. An untried variable is taken to be average."""
        usual = (self._gains.sum(axis=1) + 1e-9) / (self._counts.sum(axis=1) + 1e-9)
        counts = self._counts[:, columns]
        rates = np.where(counts, self._gains[:, columns] / np.maximum(counts, 1), usual[:, None])
        gains = rates * [fractions, 1 - fractions]
        return np.maximum(gains, 1e-6 * gains.max() + 1e-300).prod(axis=0)


Path = tuple[Branch, "Path"] | None  # the branches that lead to a node, from the last


class _Node(NamedTuple):
    bound: float  # as stated
    age: int  # the newest wins a tie
    path: Path


class Tree:
    """Without a ``program`` every node is audited. ``bound`` holds whenever ``grow`` returns."""

    def __init__(
        self, milp: Formulation, incumbent: Incumbent, program: NodeProgram | None
    ) -> None:
        self._milp, self._incumbent, self._program = milp, incumbent, program
        self._brancher, self._ages = PseudoCosts(milp), count(0, -1)
        self._open = [_Node(incumbent.bound, next(self._ages), None)]
        self._stopped: Status | None = None  # by a limit of HiGHS's own, among the user's options
        self._closed = np.inf  # the least bound of a node that was not split
        self.endless: list[tuple[Array, Array, Array]] = []  # the box and ray of unbounded nodes

    @property
    def bound(self) -> float:
        return min(self._closed, self._open[0].bound if self._open else np.inf)

    def grow(self, most: float, between: Callable[[], None] = lambda: None) -> Status | None:
        """OPTIMAL if no node is left, and None after ``most`` nodes or at an unbounded one.

        After each split it carries on down one side, where the LP's basis is nearly right.
        """
        incumbent, last = self._incumbent, self._incumbent.nodes + most
        while self._open and not incumbent.closes(self._open[0].bound):
            between()
            node: _Node | None = heapq.heappop(self._open)
            while node is not None:
                stop = incumbent.limit_reached or self._stopped
                if stop or incumbent.nodes >= last or self.endless:
                    heapq.heappush(self._open, node)
                    return stop
                node = self._visit(node)
                incumbent.advance(1, min(self.bound, node.bound if node else np.inf))
        return None if self.endless else Status.OPTIMAL

    def _visit(self, node: _Node) -> _Node | None:
        """Returns the node to visit next, if it is not the best open one."""
        milp, incumbent = self._milp, self._incumbent
        if (box := self._box(node.path)) is None:
            return None
        if (box[0] == box[1])[: milp.form.model.size].all():  # one point needs no bound
            incumbent.offer(milp.decisions(box[0]))
            return None
        relaxed, ray = Relaxed(Status.NUMERICAL_ERROR), None
        if self._program is not None:
            relaxed = self._solve(self._program, box)
        bound = max(node.bound, relaxed.bound)
        final = relaxed.z is None or not milp.must_branch(*box, relaxed.z)
        if (
            final
            and relaxed.status not in (Status.INFEASIBLE, *LIMITS)
            and not incumbent.closes(bound)
        ):
            relaxed, ray = self._audit(box)
            bound = max(bound, relaxed.bound)
        if relaxed.status in LIMITS:
            self._stopped = relaxed.status
            return node._replace(bound=bound)
        if relaxed.status == Status.INFEASIBLE:
            return None
        if node.path is not None:
            self._brancher.learn(node.path[0], bound - node.bound)
        sides = None if incumbent.closes(bound) else self._brancher.split(relaxed.z, *box)
        if ray is not None and self._is_settled(box):
            self.endless.append((*box, ray))
            return None
        if sides is None:
            self._closed = min(self._closed, bound)
            return None
        first, second = (_Node(bound, next(self._ages), (side, node.path)) for side in sides)
        heapq.heappush(self._open, second)
        return first

    def _box(self, path: Path) -> tuple[Array, Array] | None:
        lower, upper = self._milp.builder.lower.copy(), self._milp.builder.upper.copy()
        while path is not None:
            (j, low, high, *_), path = path
            lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
        return self._milp.narrowed(lower, upper)

    def _is_settled(self, box: tuple[Array, Array]) -> bool:
        """Whether the Count leaves no choice, so that a ray cannot break it."""
        indicators = self._milp.indicators
        return indicators is None or bool((box[0] == box[1])[indicators.columns].all())

    def _solve(self, program: NodeProgram, box: tuple[Array, Array]) -> Relaxed:
        milp, incumbent = self._milp, self._incumbent
        must_branch, cutoff = partial(milp.must_branch, *box), milp.adopt_value(incumbent.cutoff)
        status, z, bound = program.solve(*box, cutoff, incumbent.options.tol / 10, must_branch)
        if z is not None and bound < cutoff and not must_branch(z):
            incumbent.offer(milp.decisions(z))
        return Relaxed(status, z, milp.stated_bound(bound, incumbent))

    @cached_property
    def _model(self) -> Model:
        """In the form that the audit takes: a constraint without a term is a row."""
        model = self._milp.builder.model()
        return reduce(Model.with_constraint, model.constraints, replace(model, constraints=()))

    def _audit(self, box: tuple[Array, Array]) -> tuple[Relaxed, Array | None]:
        """The relaxation, and its ray if it is unbounded."""
        milp, incumbent = self._milp, self._incumbent
        found = incumbent.relax(self._model, *box)
        z, bound = found.x if found.status == Status.OPTIMAL else None, found.audit.bound
        if z is not None:
            if abs(found.audit.value) <= found.audit.point.objective.zero:
                bound = max(bound, min(found.audit.value, 0.0))  # an optimum of 0, to rounding
            if incumbent.x is None or not milp.must_branch(*box, z):
                incumbent.offer(milp.decisions(z))
        relaxed = Relaxed(found.status, z, float(milp.form.restore_value(bound)))
        return relaxed, found.ray if found.status == Status.UNBOUNDED else None
