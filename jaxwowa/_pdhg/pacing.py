"""What an iteration costs, where it runs, and how many to run between looks at the clock."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from .. import _budget as budget
from .._forking import jax_is_stranded
from .._kernels import accelerator
from .._kernels.library import backend
from .._model.arrays import Matrix
from .._model.model import Model
from .preconditioning import is_sparse
from .setup import operators

_COMPILE_SECONDS = 2.0  # for a small problem
_SECONDS_PER_CALL = 0.1  # Ctrl-C waits for the end of a compiled or taped call
_TAPED_WORK = 6.0  # times the interpreter's share; beyond, BLAS and screening save more
_LARGE = 1e-3  # seconds for an iteration that an accelerator is worth waking for


def padded(entries: int) -> int:
    """A round number of entries for a sparse matrix, so that similar ones have one shape."""
    return max(entries, 1) + -max(entries, 1) % max(256, 1 << max(entries.bit_length() - 3, 0))


def shape_of(model: Model) -> Hashable:
    """What compiled code depends on, beyond the block structure and the number of sparse
    entries."""

    def shape(A: Matrix) -> Hashable:
        return A.shape, is_sparse(A)

    matrices = [*(operator.matrix for operator in operators(model)), model.region.A]
    return *map(shape, matrices), model.owners, *(term.slopes.size for term in model.terms)


def work_seconds(model: Model) -> float:
    """The arithmetic of an iteration, with its share of a check."""

    def products(A: Matrix) -> float:
        return float(3e-9 * A.nnz if is_sparse(A) else 4e-10 * A.shape[0] * A.shape[1])

    per_outcome, per_variable = (3e-8, 1.2e-8) if backend() == "native" else (1.2e-7, 8e-8)
    vectors = per_outcome * sum(term.p.size for term in model.terms) + per_variable * model.size
    matrices = sum(products(operator.matrix) for operator in operators(model))
    return 5e-6 + vectors + matrices + products(model.region.A)


def _interpreter_seconds(model: Model) -> float:
    """What an eager iteration spends in Python, and a compiled one does not."""
    parts = len(model.terms) + (model.region.b.size > 1)
    return (1e-5 + 8e-6 * parts) * (1 if backend() == "native" else 8)


def is_taped(model: Model, dtype: str) -> bool:
    """Whether the host replays a tape of the iteration, in place of calling NumPy."""
    small = work_seconds(model) < _TAPED_WORK * _interpreter_seconds(model)
    return small and dtype == "float64" and backend() == "native"


def is_accelerated(model: Model, members: int = 1) -> bool:
    """Whether there is an accelerator, and the user has chosen it or the work is large."""
    wanted = accelerator.is_chosen() or members * work_seconds(model) > _LARGE
    return wanted and accelerator.has_accelerator()


def iteration_seconds(model: Model) -> float:
    """The cost of an iteration, on the way that it would run now."""
    return work_seconds(model) + (0 if is_taped(model, "float64") else _interpreter_seconds(model))


def compiles(model: Model, members: int = 1) -> bool:
    """Whether the work goes to an accelerator. On a CPU, compiled code is no faster than the tape
    or than BLAS."""
    has_time = budget.seconds_left() > 3 * _COMPILE_SECONDS  # so that most is left for iterating
    return has_time and not jax_is_stranded() and is_accelerated(model, members)


class Pace:
    """Starts from a rough cost of one iteration, then goes by the last call's."""

    def __init__(self, seconds: float) -> None:
        self._seconds, self._warm = seconds, False

    @property
    def per_call(self) -> int:
        return max(int(_SECONDS_PER_CALL / self._seconds), 1)

    def affordable(self, seconds_left: float) -> int:
        return max(int(min(seconds_left / self._seconds, 2**28)), 1)

    def record(self, iterations: int, seconds: float) -> None:
        if self._warm and iterations:  # the first call may have been compiling
            self._seconds = seconds / iterations
        self._warm = True


_used: ContextVar[list[Any] | None] = ContextVar("used", default=None)


@contextmanager
def devices_used() -> Iterator[list[Any]]:
    """Collect the JAX devices that the solves inside run on. With none, all ran on the host."""
    used: list[Any] = []
    token = _used.set(used)
    try:
        yield used
    finally:
        _used.reset(token)


def note_devices(devices: Iterable[Any]) -> None:
    if (used := _used.get()) is not None:
        used += [device for device in devices if device not in used]
