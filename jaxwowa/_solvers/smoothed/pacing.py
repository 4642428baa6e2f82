"""Size the compiled calls, which cannot be interrupted, to last a fraction of a second."""

import jax

from ..._kernels.native import backend
from .saddle import Saddle
from .state import CHECK_EVERY

_SECONDS_PER_CALL = 0.25


class Pace:
    """Starts from a rough cost of one iteration, then goes by the last call's."""

    def __init__(self, saddle: Saddle, members: int = 1) -> None:
        cells = sum(leaf.size for leaf in jax.tree.leaves((saddle.C_transposed, saddle.rows)))
        per_outcome = 5e-8 if backend() == "native" else 2e-6
        ordering = per_outcome * saddle.offset.size * len(saddle.blocks)
        self._seconds = members * (1e-5 + 1e-9 * cells + ordering)
        self._warm = False

    def iterations(self, seconds_left: float) -> int:
        """Whole checks, so that the iterates do not depend on the clock, until time runs out."""
        affordable = int(max(min(seconds_left, 1e3), 0) / self._seconds)
        checks = max(int(_SECONDS_PER_CALL / self._seconds) // CHECK_EVERY, 1)
        if affordable >= CHECK_EVERY:
            return CHECK_EVERY * min(checks, affordable // CHECK_EVERY)
        return max(affordable, 1)

    def record(self, iterations: int, seconds: float) -> None:
        if self._warm and iterations:  # the first call may have been compiling
            self._seconds = seconds / iterations
        self._warm = True
