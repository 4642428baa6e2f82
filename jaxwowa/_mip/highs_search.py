"""HiGHS's own branch and bound. Each point and bound is kept as it comes."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import highspy
import numpy as np

from .. import _budget as budget
from .._lp.cost import require_memory
from .._lp.highs import Callback, HighsModel, HighsRunner, Listener, configure, run_in_thread
from .._lp.lifting import FullModel
from .._model.arrays import Array
from .._model.solution import Status
from .formulation import Formulation
from .incumbent import Incumbent

_Ending = highspy.HighsModelStatus
_STATUSES = {
    _Ending.kOptimal: Status.OPTIMAL,
    _Ending.kInfeasible: Status.INFEASIBLE,
    _Ending.kTimeLimit: Status.TIME_LIMIT,
    _Ending.kInterrupt: Status.TIME_LIMIT,
    _Ending.kSolutionLimit: Status.ITERATION_LIMIT,
}


class HighsSearch(HighsModel):
    """``bound`` is HiGHS's latest, as stated."""

    def __init__(self, milp: Formulation, incumbent: Incumbent, settings: dict[str, Any]) -> None:
        self._milp, self._incumbent, options = milp, incumbent, incumbent.options
        model = milp.builder.model()
        require_memory(model, "primal")
        full = FullModel(model)
        super().__init__(HighsRunner(options), replace(full.program, integer=model.region.integer))
        self._weight, self._bound, self._nodes, self._counted = full.weight, -np.inf, 0, 0
        self._points: deque[Array] = deque(maxlen=3)
        wanted = {"mip_rel_gap": options.tol / 2, "mip_abs_gap": 0.0, **settings, **options.highs}
        if options.max_iterations is not None:
            left = min(options.max_iterations - incumbent.nodes, 2**31 - 1)
            wanted["mip_max_nodes"] = min(wanted.get("mip_max_nodes", left), left)
        wanted["time_limit"] = min(wanted.get("time_limit", np.inf), max(budget.seconds_left(), 0))
        configure(self._highs, wanted)
        # Given every whole variable, HiGHS finds the rest by one LP.
        if incumbent.x is not None:
            whole = np.flatnonzero(model.region.integer).astype(np.int32)
            self._highs.setSolution(whole.size, whole, milp.adopt(incumbent.x)[whole])

    @property
    def bound(self) -> float:
        return self._milp.stated_bound(self._bound / self._weight, self._incumbent)

    def watch(self, meanwhile: Callable[[], float]) -> Status:
        """``meanwhile`` does a little other work, and returns how long to wait before more."""
        highs = self._highs
        if not self._loaded:
            return self._incumbent.limit_reached or Status.NUMERICAL_ERROR

        def between_looks() -> float:
            self._collect()
            return meanwhile()

        listeners: dict[Any, Listener] = {
            Callback.kCallbackMipInterrupt: self._note_bound,
            Callback.kCallbackMipImprovingSolution: self._note_point,
        }
        status = Status.TIME_LIMIT
        if run_in_thread(highs, listeners, between_looks):
            ending, info, solution = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
            status = _STATUSES.get(ending, Status.NUMERICAL_ERROR)
            if info.valid and info.mip_node_count >= 0:
                self._note_bound(info)
            if solution.value_valid:
                self._points.append(np.array(solution.col_value))
        self._collect()
        return status

    def _note_bound(self, state: Any) -> None:
        self._bound, self._nodes = state.mip_dual_bound, state.mip_node_count

    def _note_point(self, state: Any) -> None:
        self._points.append(np.array(state.mip_solution))

    def _collect(self) -> None:
        """Offer the latest point, and earlier ones only while there is no other."""
        incumbent, wanted = self._incumbent, True
        while self._points:
            z = self._points.pop()
            if wanted:
                incumbent.offer(self._milp.decisions(z, by_indicators=True))
            wanted = incumbent.x is None
        nodes = self._nodes
        incumbent.advance(nodes - self._counted, self.bound)
        self._counted = nodes
