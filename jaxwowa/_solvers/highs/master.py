"""The master LP: a small relaxation of a model, which refiners change until it is exact."""

from typing import Any

import numpy as np

from ..._model.arrays import Array
from ..._model.model import Model
from ..._model.solution import Status
from .basis import KeyedBasis, guess_basis
from .engine import TIGHT
from .pairs import Pairs, Plane
from .program import Program
from .relaxation import Cut, Relaxation, Vertex
from .session import HighsRun, Session

SETTINGS: dict[str, Any] = {
    "presolve": "off",
    "solver": "simplex",
    "simplex_scale_strategy": 0,
    **dict.fromkeys(TIGHT, 1e-9),
}
_HELD = 1e-6  # how far x may move while a guessed basis is put right


class Master:
    """Cuts and changes of the box go straight to HiGHS. Other changes make it load the program
    again, with the basis carried over. Give every term its pairs before the first solve."""

    def __init__(
        self,
        session: Session,
        model: Model,
        x: Array,
        basis: KeyedBasis | None = None,
        *,
        in_tree: bool = False,
    ) -> None:
        self._in_tree, self.runs = in_tree, 0
        self._last_active = np.zeros(0, int)  # for each cut, the last run in which it was
        self.model, self.basis = model, basis
        self.x = x  # the start, then the last optimum
        self.centre: Array | None = None  # a better point than that, if a refiner knows one
        self.lower, self.upper = model.region.lower, model.region.upper
        self.free = np.ones(model.size, bool)  # the other decisions are held where they are
        self.cuts: list[Cut] = []
        self.relaxation: Relaxation  # the one that was loaded last
        self._session, self._loaded = session, False
        self._pairs: dict[int, Pairs] = {}
        self._planes: dict[int, Plane] = {}
        self._run: HighsRun | None = None  # the last optimum of the loaded program

    def set_pairs(self, j: int, pairs: Pairs) -> None:
        self.unload()
        self._pairs[j], self._planes[j] = pairs, Plane.of(self.model.terms[j], pairs.fixed)

    def set_free(self, free: Array, x: Array) -> None:
        """Hold the decisions outside the mask at their values in x."""
        self.unload()
        self.free, self.x = free, np.where(free, self.x, x)

    def set_box(self, lower: Array, upper: Array) -> None:
        """Limit the free decisions, as at a node of a search tree."""
        self.lower, self.upper, self.centre = lower, upper, None
        if self._loaded and self._formulation == "primal":
            self._session.set_box(lower[self.free], upper[self.free])
        else:
            self.unload()

    def add_cut(self, cut: Cut) -> None:
        if self._loaded and cut.term in self.relaxation.excesses:
            row, side = self.relaxation.cut_row(cut)
            if self._kept is not None:
                side -= row[: self.x.size] @ np.where(self.free, 0.0, self.x)
                row = row[self._kept]
            columns = row.nonzero()[0].astype(np.int32)
            self._session.add_row(columns, row[columns], side)
            self.relaxation.cuts.append(cut)
        else:
            self.unload()
        self.cuts.append(cut)
        self._last_active = np.append(self._last_active, self.runs)

    def purge_cuts(self, vertex: Vertex, kept: int) -> None:
        """Delete the cuts that have been slack longest, once there are half as many again."""
        ages, first = self._last_active, self.relaxation.uncut.row_upper.size
        ages[np.flatnonzero(vertex.multipliers[first:])] = self.runs
        if ages.size > 1.5 * kept and self._loaded:
            old = ages < min(np.sort(ages)[-kept], self.runs)
            self._session.delete_rows(first + np.flatnonzero(old))
            self.cuts = [cut for cut, gone in zip(self.cuts, old, strict=True) if not gone]
            self.relaxation.cuts, self._last_active, self._run = list(self.cuts), ages[~old], None

    def unload(self) -> None:
        """Note the last optimum's basis, before a change that HiGHS cannot make in place."""
        run, self._run, self._loaded = self._run, None, False
        if run is not None and run.multipliers is not None:
            basic = self._session.basis(run.multipliers)
            self.basis = None if basic is None else KeyedBasis.of(self._guess()[0], basic)

    def solve(self, cost: Array | None = None) -> Vertex | Status:
        """The optimum, or why there is none. In a tree, ``cost @ x`` may replace the objective."""
        if not self._loaded:
            self._load()
        self.runs += 1
        run = self._run_with(cost, SETTINGS | {"simplex_scale_strategy": 2 * self._in_tree})
        if run.status == Status.NUMERICAL_ERROR:  # once more, afresh and with HiGHS's own scaling
            self.basis = None
            self._load()
            run = self._run_with(cost, SETTINGS | {"simplex_scale_strategy": 2})
        if run.status != Status.OPTIMAL or run.z is None or run.multipliers is None:
            self._run = None
            return run.status
        self._run, z = run, run.z
        if self._kept is not None:
            z = self._columns()
            z[self._kept] = run.z
        self.x = z[: self.x.size]
        return Vertex(
            self.relaxation, self.x, z, run.multipliers, run.bound / self.relaxation.weight
        )

    def _run_with(self, cost: Array | None, settings: dict[str, Any]) -> HighsRun:
        if cost is None:
            return self._session.run(settings)
        own = self.relaxation.uncut.cost
        self._session.set_cost(np.pad(cost, (0, own.size - cost.size)))
        run = self._session.run(settings)
        self._session.set_cost(own)
        return run

    def _load(self) -> None:
        terms = range(len(self.model.terms))
        pairs, planes = [self._pairs[j] for j in terms], [self._planes[j] for j in terms]
        self.relaxation = Relaxation(self.model, pairs, planes, self.cuts)
        program, z = self.relaxation.program.with_box(self.lower, self.upper), self._columns()
        self._kept: Array | None = None  # the columns that HiGHS has, unless it has all
        if not self.free.all():
            self._kept = np.concatenate([self.free, np.ones(z.size - self.x.size, bool)])
            program, z = program.restricted(self._kept, z), z[self._kept]
        self._formulation = self._better_formulation(program)
        self._session.load(program, self._formulation)
        self._loaded = True
        if self.basis is not None:
            self._session.set_basis(self.basis.applied(*self._guess()), z)
        elif self._formulation == "dual":
            self._session.set_basis(self._guess()[1], z)
        elif self.relaxation.lifting.height and not self._in_tree:
            # With x held where it is the basis is known, and few pivots lead on from there.
            self._session.set_basis(self._guess()[1], z)
            x, box = self.x[self.free], (self.lower[self.free], self.upper[self.free])
            self._session.set_box(np.clip(x - _HELD, *box), np.clip(x + _HELD, *box))
            self._session.run(SETTINGS)
            self._session.set_box(*box)

    def _better_formulation(self, program: Program) -> str:
        """The objective's pairs are rows of the primal, but mere limits in the dual."""
        if self._in_tree:  # only the primal takes a new box without being loaded again
            return "primal"
        lifting = self.relaxation.lifting
        soft = sum(each.cap.size for each in lifting.pairs[: len(self.model.objective.terms)])
        few_rows = program.cost.size - soft < 2 * program.row_upper.size
        return "dual" if few_rows and 2 * soft > lifting.height and not self.cuts else "primal"

    def _columns(self) -> Array:
        z = np.zeros(self.relaxation.uncut.cost.size)
        z[: self.x.size] = self.x
        return z

    def _guess(self) -> tuple[Array, Array]:
        return guess_basis(self.relaxation, self.free)
