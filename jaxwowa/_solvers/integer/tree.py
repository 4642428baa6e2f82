"""Branch and bound, with each node's relaxation from a hot-started LP or from the audit.

The audit is far slower, but it rescales each node for itself and proves its bound, so no range
of coefficients can mislead it.
"""

import heapq
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial, reduce
from itertools import count
from typing import NamedTuple

import numpy as np

from ..._model.arrays import Array
from ..._model.model import Model
from ..._model.solution import Status
from ..attempt import LIMITS
from .best import Record
from .branching import Branch, Brancher
from .cutting import NodeProgram, Relaxed
from .frame import Frame

Path = tuple[Branch, "Path"] | None  # the branches that lead to a node, from the last


class _Node(NamedTuple):
    bound: float  # as stated
    age: int  # the newest wins a tie
    path: Path


class Tree:
    """Without a ``program`` every node is audited. ``bound`` holds whenever ``grow`` returns."""

    def __init__(self, frame: Frame, record: Record, program: NodeProgram | None) -> None:
        self._frame, self._record, self._program = frame, record, program
        self._brancher, self._ages = Brancher(frame), count(0, -1)
        self._open = [_Node(record.bound, next(self._ages), None)]
        self._closed = np.inf  # the least bound of a node that was not split
        self.endless: list[tuple[Array, Array, Array]] = []  # the box and ray of unbounded nodes

    @property
    def bound(self) -> float:
        return min(self._closed, self._open[0].bound if self._open else np.inf)

    def grow(self, most: float, between: Callable[[], None] = lambda: None) -> Status | None:
        """OPTIMAL if no node is left, and None after ``most`` nodes or at an unbounded one.

        After each split it carries on down one side, where the LP's basis is nearly right.
        """
        record, last = self._record, self._record.nodes + most
        while self._open and not record.closes(self._open[0].bound):
            between()
            node: _Node | None = heapq.heappop(self._open)
            while node is not None:
                stop = record.limit_reached
                if stop or record.nodes >= last or self.endless:
                    heapq.heappush(self._open, node)
                    return stop
                node = self._visit(node)
                record.advance(1, min(self.bound, node.bound if node else np.inf))
        return None if self.endless else Status.OPTIMAL

    def _visit(self, node: _Node) -> _Node | None:
        """Returns the node to visit next, if it is not the best open one."""
        frame, record = self._frame, self._record
        if (box := self._box(node.path)) is None:
            return None
        if (box[0] == box[1])[: frame.form.model.size].all():  # one point needs no bound
            record.offer(frame.decisions(box[0]))
            return None
        relaxed, ray = Relaxed(Status.NUMERICAL_ERROR), None
        if self._program is not None:
            relaxed = self._solve(self._program, box)
        bound = max(node.bound, relaxed.bound)
        final = relaxed.z is None or not frame.must_branch(*box, relaxed.z)
        if (
            final
            and relaxed.status not in (Status.INFEASIBLE, *LIMITS)
            and not record.closes(bound)
        ):
            relaxed, ray = self._audit(box)
            bound = max(bound, relaxed.bound)
        if relaxed.status in LIMITS:
            return node._replace(bound=bound)
        if relaxed.status == Status.INFEASIBLE:
            return None
        if node.path is not None:
            self._brancher.learn(node.path[0], bound - node.bound)
        sides = None if record.closes(bound) else self._brancher.split(relaxed.z, *box)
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
        lower, upper = self._frame.extension.lower.copy(), self._frame.extension.upper.copy()
        while path is not None:
            (j, low, high, *_), path = path
            lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
        return self._frame.narrowed(lower, upper)

    def _is_settled(self, box: tuple[Array, Array]) -> bool:
        """Whether the Count leaves no choice, so that a ray cannot break it."""
        switches = self._frame.switches
        return switches is None or bool((box[0] == box[1])[switches.columns].all())

    def _solve(self, program: NodeProgram, box: tuple[Array, Array]) -> Relaxed:
        frame, record = self._frame, self._record
        must_branch, cutoff = partial(frame.must_branch, *box), frame.adopt_value(record.cutoff)
        status, z, bound = program.solve(*box, cutoff, record.options.tol / 10, must_branch)
        if z is not None and bound < cutoff and not must_branch(z):
            record.offer(frame.decisions(z))
        return Relaxed(status, z, frame.stated_bound(bound, record))

    @cached_property
    def _model(self) -> Model:
        """In the form that the audit takes: a constraint without a term is a row."""
        model = self._frame.extension.model()
        return reduce(Model.with_constraint, model.constraints, replace(model, constraints=()))

    def _audit(self, box: tuple[Array, Array]) -> tuple[Relaxed, Array | None]:
        """The relaxation, and its ray if it is unbounded."""
        frame, record = self._frame, self._record
        found = record.relax(self._model, *box)
        z, bound = found.x if found.status == Status.OPTIMAL else None, found.audit.bound
        if z is not None:
            if abs(found.audit.value) <= found.audit.point.objective.zero:
                bound = max(bound, min(found.audit.value, 0.0))  # an optimum of 0, to rounding
            if record.x is None or not frame.must_branch(*box, z):
                record.offer(frame.decisions(z))
        relaxed = Relaxed(found.status, z, float(frame.form.restore_value(bound)))
        return relaxed, found.ray if found.status == Status.UNBOUNDED else None
