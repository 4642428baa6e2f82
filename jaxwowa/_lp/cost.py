"""The size of the paper's models, their memory, and roughly how many seconds each route takes.

Only the ratios of the times matter. They were fitted to portfolios, regressions, networks,
assignments and the paper's instances, and are mostly within a factor of 2; degenerate polyhedra
take longer.
"""

from typing import Any, NamedTuple

import numpy as np

from .._model.model import Model
from .lifting import has_few_breakpoints

MAX_BYTES = 4e9
_BYTES_PER_PAIR = 1500
_BYTES_PER_ENTRY = 150
_SIMPLEX_ROWS = 4000

_PER_SQUARED_PAIR = 2.5e-8  # in a master LP of near ties
_DENSE_LINES = 2500  # decisions and rows in a Newton system


class ModelSize(NamedTuple):
    outcomes: int
    objective_pairs: int
    bound_pairs: int
    entries: int  # the nonzeros of the matrices, A included

    @classmethod
    def of(cls, model: Model) -> "ModelSize":
        pairs = [int(np.count_nonzero(t.p)) * (t.breakpoints[0].size - 1) for t in model.terms]
        used = [t.operator.matrix for t, count in zip(model.terms, pairs, strict=True) if count]
        matrices = {id(matrix): matrix for matrix in used}.values()
        entries = sum(matrix.size for matrix in matrices) + model.region.entries.values.size
        outcomes, first = sum(matrix.shape[0] for matrix in matrices), len(model.objective.terms)
        return cls(max(outcomes, 1), sum(pairs[:first]), sum(pairs[first:]), int(entries))

    @property
    def pairs(self) -> int:
        return self.objective_pairs + self.bound_pairs

    @property
    def bytes(self) -> int:
        return _BYTES_PER_PAIR * self.pairs + _BYTES_PER_ENTRY * self.entries


def require_memory(model: Model, formulation: str) -> None:
    size = ModelSize.of(model)
    if size.bytes <= MAX_BYTES:
        return
    remedy = "Use formulation='reduced', which is exact too, or method='smoothed'"
    if model.region.integer.any():
        remedy = "Use fewer distinct weights or fewer outcomes"
    raise ValueError(
        f"the {formulation} model would have {size.pairs:,} variables (outcomes times "
        f"breakpoints) and {size.entries:,} coefficients of C and A, and need about "
        f"{size.bytes / 1e9:,.1f} GB; the limit is {MAX_BYTES / 1e9:g} GB. {remedy}."
    )


def default_settings(model: Model, formulation: str) -> dict[str, Any]:
    """The model is scaled and has nothing to presolve. The simplex method wins while the pairs
    are simple bounds, or few, and the interior-point method once many of them are rows."""
    size = ModelSize.of(model)
    rows = size.bound_pairs + size.objective_pairs * (formulation == "primal")
    many = rows > max(_SIMPLEX_ROWS, 2 * size.outcomes)
    return {"solver": "ipm" if many else "simplex", "presolve": "off", "simplex_scale_strategy": 0}


def better_formulation(model: Model) -> str:
    """A bound's pairs are rows of either full model, and then the dual has no advantage."""
    size = ModelSize.of(model)
    return (
        "primal"
        if _bound_breakpoints(model) > 1 and size.bound_pairs >= size.objective_pairs
        else "dual"
    )


def full_seconds(model: Model) -> float:
    """Infinite if the model would be refused."""
    size, rows = ModelSize.of(model), model.region.b.size
    if size.bytes > MAX_BYTES:
        return np.inf
    row = min(model.size, size.entries / size.outcomes)  # its entries
    basis = min(row, size.outcomes + rows)
    seconds = 1.5e-3 + 1e-7 * size.entries * (1 + min(basis, 100) / 20)
    seconds += 2e-8 * size.objective_pairs**1.6 + (2e-6 + 4e-8 * row) * size.objective_pairs
    seconds += rows * (1e-4 + 2.2e-8 * size.entries)
    many = _bound_breakpoints(model) > 1
    return seconds + (3e-7 * size.bound_pairs**1.8 if many else 5e-9 * size.bound_pairs**2)


def has_few_pairs(model: Model) -> bool:
    """Whether the full model is hardly larger than the polyhedron, so that nothing is saved by
    leaving pairs out."""
    return ModelSize.of(model).pairs <= 2 * model.region.b.size + 1000


def can_locate(model: Model) -> bool:
    """Newton's method needs a small dense system, and outcomes enough to give it curvature."""
    outcomes = sum(term.p.size for term in model.terms)
    return model.size + model.region.b.size <= _DENSE_LINES and outcomes >= 2 * _moving(model)


def newton_seconds(model: Model) -> float:
    """The barrier warm start, and then the master LP."""
    lines, moving = model.size + model.region.b.size, _moving(model)
    seconds = 1.5e-3 + 4e-10 * lines**3 + 3e-8 * (moving + model.region.b.size) ** 3
    for term in model.terms:
        entries, breakpoints = term.operator.matrix.size, term.breakpoints[0].size - 1
        if has_few_breakpoints(term):
            seconds += breakpoints * (1.5e-3 + 1e-8 * entries)
        else:
            # A few kinks that are much sharper than the rest stop the steps further off.
            weights = term.breakpoints[1][:-1]
            uneven = breakpoints * float(weights @ weights) / float(weights.sum()) ** 2
            ties = (5e-3 + 1.1e-5 * moving**2) * min(1.0, 0.2 + breakpoints / 60) * min(uneven, 20)
            seconds += 2e-3 + 1.5e-8 * entries + 5e-7 * term.p.size + ties
    # A rounded tail leaves the point too rough for near ties, and cuts must often finish.
    mixed = len(set(map(has_few_breakpoints, model.terms))) > 1
    return seconds + (cuts_seconds(model) if mixed else 0.0)


def cuts_seconds(model: Model) -> float:
    passes = sum(1e-9 * term.operator.matrix.size + 3e-8 * term.p.size for term in model.terms)
    return 3e-3 + (4.5 * model.size + 6) * (2e-4 + passes + 1.2e-7 * model.size**2)


def finish_seconds(model: Model, *, rough: bool = True) -> float:
    """The master LP, from a first-order point: a ``rough`` one, or one that has converged."""
    size, moving = ModelSize.of(model), _moving(model)
    row = min(size.entries / size.outcomes, moving)  # its entries
    dense = 3e-8 * min(moving, size.outcomes) ** 2 * row
    lines = model.region.b.size + min(size.outcomes, 2 * moving if row == moving else model.size)
    # From a rough point, most neighbours in rank are in doubt, and cuts may be the quicker.
    ranked = sum(term.p.size for term in model.terms if not has_few_breakpoints(term))
    ties = min(_PER_SQUARED_PAIR * (3 * ranked) ** 2, cuts_seconds(model)) if rough else 0.0
    return 4e-3 + dense + ties + 1.2e-6 * lines**2 + 3e-5 * model.size + 3e-9 * size.entries


def pairs_within(seconds: float) -> int:
    """The near ties that a master LP can put in order in this time."""
    return int(np.sqrt(seconds / _PER_SQUARED_PAIR))


def _bound_breakpoints(model: Model) -> int:
    bounded = model.terms[len(model.objective.terms) :]
    return max((term.breakpoints[0].size - 1 for term in bounded), default=0)


def _moving(model: Model) -> float:
    """A guess at how many decisions end inside their bounds: most rest on a bound of 0."""
    resting = int(np.count_nonzero(model.region.lower == 0))
    return float(model.size - resting + min(resting, 3 * resting**0.65))
