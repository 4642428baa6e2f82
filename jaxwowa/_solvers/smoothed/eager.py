"""The iteration on NumPy and SciPy, which starts at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ... import _budget as budget
from ..._kernels.library import backend
from ..._kernels.projection_direct import DirectBudgets, DirectProjector
from ..._kernels.projection_numpy import NumpyBudgets, NumpyProjector, while_loop
from ..._model.arrays import Array, Matrix
from .engine import ArrayEngine, LinearMap, Machine
from .pdhg import advance, take_steps
from .saddle import Saddle
from .screening import Screen
from .state import Goal, State, cast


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
