"""The iteration on NumPy and SciPy, which starts at once.

Between checks it screens out the variables that are resting at a bound of 0, where most variables
of a wide problem end. Checks still see them all, so one that would move is back within a few steps.
Compiled code cannot change its shapes, and goes without.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .. import _budget as budget
from .._kernels.library import backend
from .._kernels.projection_direct import DirectBudgets, DirectProjector
from .._kernels.projection_numpy import NumpyBudgets, NumpyProjector, while_loop
from .._kernels.projection_sets import Budgets, Vector
from .._model.arrays import Array, Matrix
from .engine import ArrayEngine, LinearMap, Machine
from .saddle import Goal, Iterate, Saddle, State, cast
from .step import Steps, advance, take_steps

_LEAST_SECONDS = 1.5e-5  # that the variables must cost an iteration
_MARGIN = 2.0  # a reduced cost must be this many of its recent changes away from 0
_WORTHWHILE = 0.7  # a working set must be this share of the one that it replaces


def _choose(condition: Any, yes: Any, no: Any) -> Any:
    return yes if condition else no


def _repeat(count: int, body: Callable[[int, Any], Any], carry: Any) -> Any:
    for k in range(count):
        budget.check()  # in a large problem, the steps between two calls take seconds
        carry = body(k, carry)
    return carry


def _set_row(table: Array, index: int, row: tuple[Any, ...]) -> Array:
    table[index] = row
    return table


def _products(A: Matrix) -> tuple[LinearMap, LinearMap]:
    return (A.dot, A.T.dot) if isinstance(A, np.ndarray) else (A.__matmul__, A.T.__matmul__)


def eager_engine() -> ArrayEngine:
    native = backend() == "native"
    return ArrayEngine(
        xp=np,
        choose=_choose,
        least=min,
        most=max,
        dot=np.ndarray.dot,
        real=lambda number, dtype: dtype.type(number),
        repeat=_repeat,
        while_loop=while_loop,
        set_row=_set_row,
        products=_products,
        projector=DirectProjector if native else NumpyProjector,
        budget_projector=DirectBudgets if native else NumpyBudgets,
    )


class EagerRunner:
    def __init__(self, saddle: Saddle, dtype: str) -> None:
        self._machine = Machine(eager_engine(), cast(saddle, dtype))
        screen = Screen(self._machine)
        self._steps = screen if screen.useful else take_steps

    def advance(self, state: State, goal: Goal) -> tuple[State, Array]:
        with np.errstate(all="ignore"):  # as in XLA: infinities are part of the formulas
            return advance(self._machine, state, goal, self._steps)


def _seconds(A: Matrix) -> float:
    return float(2e-9 * A.nnz if sparse.issparse(A) else 3e-10 * A.size)


class Screen:
    """Stands in for ``take_steps``."""

    def __init__(self, machine: Machine) -> None:
        saddle = machine.saddle
        self._matrices = [*saddle.matrices, *([saddle.rows.A] if saddle.rows else [])]
        self.useful = 1e-8 * saddle.cost.size + sum(map(_seconds, self._matrices)) > _LEAST_SECONDS
        # The sign of the reduced cost that holds a variable at 0, or 0 if no bound is there.
        self._side = 1.0 * (saddle.budgets.lower == 0) - (saddle.budgets.upper == 0)
        self._reduced: Array | None = None
        self._kept, self._inside = np.arange(saddle.cost.size), np.ones(saddle.cost.size, bool)
        self._narrow = machine

    def __call__(self, machine: Machine, state: State, count: Vector) -> Steps:
        self._update(machine, state)
        if self._narrow is machine:
            return take_steps(machine, state, count)
        kept, (x, u), anchor = self._kept, state.point, state.anchor
        inner = state._replace(point=Iterate(x[kept], u), anchor=Iterate(anchor.x[kept], anchor.u))
        inner, before, image, y, dy = take_steps(self._narrow, inner, count)

        def widened(point: Iterate) -> Iterate:
            whole = np.zeros_like(x)
            whole[kept] = point.x
            return Iterate(whole, point.u)

        # A budget with no variable left has found no multiplier.
        starts = self._narrow.saddle.budgets.starts
        theta = np.where(starts[1:] > starts[:-1], inner.hints.budgets, state.hints.budgets)
        hints = inner.hints._replace(budgets=theta)
        state = inner._replace(point=widened(inner.point), anchor=anchor, hints=hints)
        return Steps(state, widened(before), widened(image), y, dy)

    def _update(self, machine: Machine, state: State) -> None:
        if state.iterations == 0:
            return
        budgets, latest, earlier = machine.saddle.budgets, state.latest, self._reduced
        shift = (state.hints.budgets - latest.budgets).take(budgets.row) * budgets.a
        self._reduced = reduced = self._side * (latest.reduced + shift)
        if earlier is None:
            return
        moving = (state.point.x != 0) | (state.anchor.x != 0)
        change = np.abs(reduced - earlier)
        wanted = moving | ~(reduced > _MARGIN * np.maximum(change, change.sum() / change.size))
        count = np.count_nonzero(wanted)
        missing = (~self._inside & (moving | ~(reduced > 0))).any()
        if not missing and not 0 < count <= _WORTHWHILE * self._kept.size:
            return
        if count > _WORTHWHILE * wanted.size:
            wanted[:] = True
        self._inside, self._kept = wanted, np.flatnonzero(wanted)
        self._narrow = machine  # frees the last copy of the columns before the next is made
        if not wanted.all():
            self._narrow = machine.like(self._restricted(machine.saddle))

    def _restricted(self, saddle: Saddle) -> Saddle:
        """Only what the steps read is cut down."""
        kept, old = self._kept, saddle.budgets
        self._matrices = [A.tocsc() if sparse.issparse(A) else A for A in self._matrices]
        matrices = [A[:, kept] if sparse.issparse(A) else A.T[kept].T for A in self._matrices]
        rows = saddle.rows and saddle.rows._replace(A=matrices.pop())
        staying = self._inside[old.members]
        members = (np.cumsum(self._inside, dtype=np.int32) - 1)[old.members[staying]]
        starts = np.append(0, np.cumsum(staying)).astype(np.int32)[old.starts]
        box = old.lower[kept], old.upper[kept]
        return saddle._replace(
            matrices=tuple(matrices),
            columns=tuple(columns[kept] for columns in saddle.columns),
            rows=rows,
            cost=saddle.cost[kept],
            budgets=Budgets(*box, old.a[kept], members, starts, old.b, old.floor, old.row[kept]),
        )
