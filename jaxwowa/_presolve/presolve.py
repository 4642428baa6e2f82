"""Apply the transformations in turn, to give the model that solvers see."""

from dataclasses import dataclass, replace

import numpy as np

from .. import _budget as budget
from .._audit.audit import Audit
from .._certify import certify as rays
from .._certify.certify import certify
from .._model.arrays import Array
from .._model.model import DualPoint, Function, Model
from .scaling import RemoteBounds, Sample, Scaling, ScalingRule, equilibrate, samples
from .transformations import Centring, Orthogonalisation, Transformation


@dataclass(frozen=True, eq=False)
class Presolved:
    """Solvers work wholly on ``model``, which ``changes`` lead to from the model as stated."""

    model: Model
    changes: tuple[Transformation, ...]
    function_units: Array  # what 1 in each of the model's functions is worth as stated
    dropped: float  # a constant left out of the objective

    @property
    def unit(self) -> float:
        return float(self.function_units[0])

    def certify(self, x: Array, dual: DualPoint | None, tol: float) -> Audit:
        """Repair x and polish the dual point. They are optimal if the error is within ``tol``."""
        return certify(self.model, x, dual, tol, self.dropped)

    def infeasibility_proof(self, dual: DualPoint) -> DualPoint | None:
        return rays.infeasibility_proof(self.model, dual)

    def unboundedness_proof(self, direction: Array) -> Array | None:
        return rays.unboundedness_proof(self.model, direction)

    def without_objective(self) -> "Presolved":
        """The search for any feasible point, in the same units."""
        model = replace(self.model, objective=Function(np.zeros(self.model.size), 0.0))
        return replace(self, model=model, dropped=0.0)

    @property
    def loosened(self) -> bool:
        """Whether remote bounds were left out."""
        return any(isinstance(change, RemoteBounds) for change in self.changes)

    @property
    def orthogonalised(self) -> bool:
        return any(isinstance(change, Orthogonalisation) for change in self.changes)

    @property
    def omitted(self) -> Array:
        """The indices of the stated constraints among those."""
        lists = [change.omitted for change in self.changes if isinstance(change, RemoteBounds)]
        return lists[0] if lists else np.zeros(0, int)

    @property
    def signature(self) -> tuple[bytes | int, ...]:
        """Equal for two forms of one model only if they are the same."""
        region = self.model.region
        limits = region.b.size + len(self.model.constraints)
        limits += int(np.isfinite([region.lower, region.upper]).sum())
        return limits, *(change.signature for change in self.changes if isinstance(change, Scaling))

    def restore_point(self, x: Array) -> Array:
        for change in reversed(self.changes):
            x = change.point(x)
        return x

    def restore_value(self, value: Array | float) -> Array | float:
        return self.unit * (value + self.dropped)

    def adopt_point(self, x: Array) -> Array:
        for change in self.changes:
            x = change.adopt_point(x)
        return x

    def adopt_dual(self, dual: DualPoint) -> DualPoint:
        for change in self.changes:
            dual = change.adopt_dual(dual)
        return dual


@np.errstate(over="ignore")  # a size beyond float64, as from dividing by 1e-300, is remote
def presolve(
    model: Model, *, tiers: int = 1, rule: ScalingRule | None = None, units: Array | None = None
) -> Presolved:
    """``tiers`` is how many groups of ever more remote bounds to keep.

    If the decisions' ``units`` are given, all bounds are kept.
    """
    rule = rule or ScalingRule()
    changes: list[Transformation] = [Centring(model)]
    sampled = samples(model := changes[-1].after)
    if units is None:
        units, remote = _units(model, sampled, tiers, rule)
        changes.append(remote)
        model = remote.after
    budget.check()
    changes.append(scaling := Scaling(model, units, sampled, rule))
    worth, dropped = scaling.units, scaling.dropped
    if (basis := Orthogonalisation(scaling.after)).after is not basis.before:
        sampled = samples(model := basis.after)
        units = np.ones(model.size)
        units *= RemoteBounds(model, units, sampled, tiers=2**31).size
        scaling = Scaling(model, units, sampled, rule._replace(sizes=None))
        changes += [basis, scaling]
        dropped = dropped / scaling.units[0] + scaling.dropped
        worth = worth * scaling.units
    made = tuple(change for change in changes if change.after is not change.before)
    return Presolved(scaling.after, made, worth, float(dropped))


@np.errstate(over="ignore")
def natural_units(model: Model) -> Array:
    """The size that the data suggest for each decision."""
    return _units(model, samples(model), 1, ScalingRule())[0]


def _units(
    model: Model, sampled: dict[int, Sample], tiers: int, rule: ScalingRule
) -> tuple[Array, Transformation]:
    if model.region.is_simplex and model.region.b.size == 1:  # shares are their own best units
        x = np.ones(model.size)
        remote = RemoteBounds(model, x, sampled, tiers) if model.constraints else None
        return x, remote or Transformation(model)
    x = equilibrate(model, sampled) if rule.balanced else np.ones(model.size)
    remote = RemoteBounds(model, x, sampled, tiers)
    loose = remote.after
    count = model.region.b.size + len(model.constraints)
    if rule.balanced and loose.region.b.size + len(loose.constraints) < count:
        x = equilibrate(loose, samples(loose))  # rows that are left out must not set the units
        remote = RemoteBounds(model, x, sampled, tiers)
    return x * remote.size, remote
