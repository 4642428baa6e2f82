"""A discrete model in the units of one search, with the binaries that make it convex."""

from dataclasses import replace

import numpy as np

from .._model.arrays import Array
from .._model.lowering import may_cancel
from .._model.model import Function, Model
from .._presolve.centring import Centring
from .._presolve.presolve import Presolved, presolve
from .._presolve.scaling import Scaling, ScalingRule, samples
from .big_m import Indicators, QuantileModel
from .builder import ModelBuilder
from .incumbent import Incumbent
from .tightening import TRUSTED_RANGE, capped, is_well_scaled

_CAP = 1e3  # a penalty is lowered to this many times the size of what decides the optimum
_RESOLUTION = 1e-9  # of HiGHS's bounds, in balanced units
_WHOLE = 1e-7


def continuous_part(model: Model) -> Model:
    """A convex region that holds every feasible point, with no objective."""
    convex = tuple(f for f in model.constraints if f.is_convex)
    return Model(Function(np.zeros(model.size), 0.0), convex, model.region.continuous())


def balanced(model: Model, units: Array, sizes: Array | None, *, known: bool) -> Presolved:
    """``sizes`` are those of the functions: ``known`` at a good point, or else a guess."""
    rule = ScalingRule(penalties=False, sizes=tuple(sizes) if known and sizes is not None else None)
    model = model if sizes is None else capped(model, _CAP * sizes, units)
    if model.is_convex:
        return presolve(model, units=units, rule=rule)
    # A Count must keep its decisions apart, so free columns are not made orthogonal.
    centring = Centring(model)
    scaling = Scaling(centring.after, units, samples(centring.after), rule)
    count = model.count and replace(model.count, floor=scaling.adopt_point(model.count.floor))
    after = replace(scaling.after, count=count)
    return Presolved(after, (centring, scaling), scaling.units, float(scaling.dropped))


class Formulation:
    """``model`` is the form's, or a stand-in for it. ``limits`` are for its non-convex terms."""

    def __init__(
        self,
        form: Presolved,
        model: Model,
        limits: dict[int, tuple[Array, Array]] | None = None,
        zero: float = _RESOLUTION,
    ) -> None:
        self.form, self._spans = form, np.zeros(len(model.functions))
        self.builder = ModelBuilder(model).keeping(lambda term: term.convex)
        self.indicators = Indicators(self.builder, model.count, zero) if model.count else None
        for index, (low, high) in (limits or {}).items():
            term, owner = model.terms[index], model.owners[index]
            QuantileModel(self.builder, owner, term, (low, high)).add()
            self._spans[owner] += term.mass * (high.max() - low.min())

    def is_trusted(self, sizes: Array) -> bool:
        """Whether HiGHS's tolerances are small beside functions of these sizes, as stated."""
        model, sizes = self.form.model, sizes / self.form.function_units
        if not (is_well_scaled(model, sizes) and (self._spans <= TRUSTED_RANGE * sizes).all()):
            return False
        return model.is_convex or not any(
            may_cancel(term.operator.matrix, model.region) for term in model.terms
        )

    def narrowed(self, lower: Array, upper: Array) -> tuple[Array, Array] | None:
        """The box with what it implies, or None if that leaves nothing."""
        if self.indicators is not None:
            lower, upper = self.indicators.narrowed(lower, upper)
        return (lower, upper) if (lower <= upper).all() else None

    def fractional(self, z: Array) -> Array:
        """The whole variables that are not so in z. Indicators are judged by their decisions."""
        whole = self.builder.whole
        off = whole & (np.abs(z[: whole.size] - z[: whole.size].round()) > _WHOLE)
        if self.indicators is not None:
            off[self.indicators.columns] = False
        return np.flatnonzero(off)

    def conflict(self, z: Array, lower: Array, upper: Array) -> int | None:
        return self.indicators.conflict(z, lower, upper) if self.indicators else None

    def must_branch(self, lower: Array, upper: Array, z: Array) -> bool:
        return self.conflict(z, lower, upper) is not None or bool(self.fractional(z).size)

    def rounded(self, z: Array) -> Array:
        return z if self.indicators is None else self.indicators.rounded(z)

    def snapped(self, z: Array, *, by_indicators: bool = False) -> Array:
        """The form's x."""
        if self.indicators is not None:
            return self.indicators.snapped(z, by_indicators=by_indicators)
        return z[: self.form.model.size]

    def decisions(self, z: Array, *, by_indicators: bool = False) -> Array:
        """The stated model's x."""
        return self.form.restore_point(self.snapped(z, by_indicators=by_indicators))

    def adopt(self, x: Array) -> Array:
        return self.builder.at(self.form.adopt_point(x))

    def adopt_value(self, value: float) -> float:
        return value / self.form.unit - self.form.dropped

    def stated_bound(self, bound: float, incumbent: Incumbent) -> float:
        """A bound of HiGHS's, less its resolution."""
        tol, bound = incumbent.options.tol, float(self.form.restore_value(bound))
        margin = self.form.unit * min(_RESOLUTION, tol / 100)
        if incumbent.measured is None:
            return bound - margin
        objective = incumbent.measured.objective
        if abs(objective.value) <= objective.zero and bound >= -margin:
            return max(min(objective.value, 0.0), bound - margin)  # 0 has no relative gap to spend
        return bound - min(margin, tol / 10 * abs(objective.value))
