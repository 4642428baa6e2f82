"""One pass in one set of units: local search, then the tree of cuts or HiGHS's own search."""

from time import perf_counter

import numpy as np

from ... import _budget as budget
from ..._model.arrays import Array
from ..._model.solution import Status
from ..._prepare.canonical import Canonical
from ..attempt import LIMITS
from ..highs.cost import ModelSize
from .best import Record
from .cutting import NodeProgram, takes_cuts
from .extension import Extension
from .frame import Frame, continuous_part
from .local import LocalSearch
from .native import NativeSearch
from .ranges import tightest_limits
from .tree import Tree

_MOST_PAIRS = 20_000  # beyond which HiGHS seldom gets past its root
_NODES_PER_PAIR = 5  # of the tree, which take about as long as a short search by HiGHS
_LOCAL_SHARE = 0.1  # of the LP runs, that go to local search while the tree grows
_FIRST_STEPS = 500  # of local search, for HiGHS's start


class Pass:
    """``bound`` holds if ``frame`` is trusted."""

    def __init__(self, form: Canonical, record: Record, formulation: str) -> None:
        self._form, self._record, self._formulation = form, record, formulation
        self._local = LocalSearch(form, record)
        self.frame, self._bound = self._local.frame, -np.inf
        self._convex = all(term.convex for term in form.model.terms)
        self._local_runs = 0.0

    @property
    def bound(self) -> float:
        return max(self._bound, self.frame.stated_bound(self._local.bound, self._record))

    def run(self, integrality: float, sizes: Array) -> Status:
        record, local = self._record, self._local
        if not self._convex:
            self._improve(_FIRST_STEPS)
            if (limits := self._limits()) is None:
                return record.limit_reached or Status.NUMERICAL_ERROR
            self.frame = Frame(self._form, self._form.model, limits)
        if record.x is not None and record.closes(record.bound):
            return Status.OPTIMAL
        if nodes := self._own_nodes():
            while not local.rounded and local.step():
                pass
            if record.x is not None and not self.frame.is_trusted(record.sizes(sizes)):
                return Status.OPTIMAL  # the point shows better units, or that there are none
            record.formulation = "reduced"
            program = (
                local.program if self._convex else NodeProgram(self.frame.extension, record.options)
            )
            tree = Tree(self.frame, record, program)
            status = tree.grow(nodes, lambda: self._share(program))
            self._bound = -np.inf if tree.endless else tree.bound
            if status == Status.OPTIMAL and self._bound == np.inf:
                return Status.INFEASIBLE
            if status is not None or tree.endless:
                return status or Status.UNBOUNDED
        return self._ask_highs({"mip_feasibility_tolerance": integrality})

    def confirm_infeasible(self, integrality: float) -> Status:
        """HiGHS tries again without presolve, so that a verdict with no proof is reached twice."""
        if self._record.formulation == "reduced":
            return Status.INFEASIBLE
        status = self._ask_highs({"mip_feasibility_tolerance": integrality, "presolve": "off"})
        return status if status in (Status.INFEASIBLE, *LIMITS) else Status.NUMERICAL_ERROR

    def only_locally(self) -> Status:
        """For a model whose binaries are too many to build."""
        self._improve(_FIRST_STEPS)
        record = self._record
        while budget.seconds_left() < np.inf and not record.closes(record.bound):
            if not self._local.step():
                break
        return record.limit_reached or Status.NUMERICAL_ERROR

    def _own_nodes(self) -> float:
        """How many nodes the tree of cuts gets before HiGHS takes over."""
        extension, switches = self.frame.extension, self.frame.switches
        if not extension.whole.any() or (switches is not None and not switches.linked):
            return np.inf
        for_highs = any(name.startswith("mip_") for name in self._record.options.highs)
        if self._formulation == "primal" or (for_highs and self._formulation == "auto"):
            return 0
        pairs = ModelSize.of(extension.base).pairs
        large = any(map(takes_cuts, extension.base.terms))
        # HiGHS's cutting planes and presolve gain little where a Count is all there is.
        only_count = switches is not None and extension.whole.sum() == switches.columns.size
        if self._formulation == "reduced" or only_count or (large and pairs > _MOST_PAIRS):
            return np.inf
        return _NODES_PER_PAIR * pairs if large and self._convex else 0

    def _ask_highs(self, settings: dict[str, float | str]) -> Status:
        record, local = self._record, self._local
        while record.is_limited and record.x is None and not local.rounded:
            if not local.step():  # a point first, as building the model may take all the time
                break
        if limit := record.limit_reached:
            return limit
        record.formulation = "primal"
        search = NativeSearch(self.frame, record, settings)
        # HiGHS cannot use later points, so they matter only if it may be stopped.
        status = search.watch(local.meanwhile if record.is_limited else lambda: np.inf)
        self._bound = max(self._bound, search.bound)
        return status

    def _improve(self, steps: int) -> None:
        record, local = self._record, self._local
        while (steps > 0 or not local.rounded) and not local.settled and local.step():
            steps -= 1
            if record.x is not None and record.closes(record.bound):
                break

    def _share(self, program: NodeProgram) -> None:
        """Local search's turn. It is counted in LP runs, so that a solve repeats exactly."""
        local = self._local
        share = _LOCAL_SHARE if local.settled else 3 * _LOCAL_SHARE
        while self._local_runs < share * program.runs:
            before = local.work
            local.step()
            self._local_runs += max(local.work - before, 0.1)

    def _limits(self) -> dict[int, tuple[Array, Array]] | None:
        """Those of each non-convex term's outcomes. Tightening them gets a tenth of the time."""
        model, options = self._form.model, self._record.options
        program = NodeProgram(Extension(continuous_part(model)), options)
        until = perf_counter() + budget.seconds_left() / 10

        def least(slope: Array) -> float | None:
            found = program.extreme(slope)
            return found.bound if found.status == Status.OPTIMAL else None

        limits = {}
        for index in (j for j, term in enumerate(model.terms) if not term.convex):
            if (found := tightest_limits(model, index, least, thorough_until=until)) is None:
                return None
            limits[index] = found
        return limits
