"""The size of the paper's models, and what follows from it: memory, formulation and settings."""

from typing import Any, NamedTuple

import numpy as np

from .._model.model import Model

MAX_BYTES = 4e9
_BYTES_PER_PAIR = 1500
_BYTES_PER_ENTRY = 150
_SIMPLEX_ROWS = 4000  # of pairs; their degenerate vertices make the interior-point method quicker
_DECISIONS_PER_PAIR = 5  # with more, the dual gains more rows for decisions than it saves for pairs
_PIVOTS_PER_ROW = 2  # the simplex method's usual count
_SET_UP = 2_000_000  # in entries read: what building, loading and auditing even the least LP costs


class ModelSize(NamedTuple):
    decisions: int
    rows: int  # of the polyhedron
    outcomes: int
    breakpoints: int  # the most in any term
    objective_pairs: int
    bound_pairs: int
    outcome_entries: int  # the nonzeros of the terms' matrices
    row_entries: int  # and of A

    @classmethod
    def of(cls, model: Model) -> "ModelSize":
        kinks = [term.breakpoints[0].size - 1 for term in model.terms]
        pairs = [int(np.count_nonzero(t.p)) * k for t, k in zip(model.terms, kinks, strict=True)]
        used = [t.operator.matrix for t, count in zip(model.terms, pairs, strict=True) if count]
        matrices, first = {id(each): each for each in used}.values(), len(model.objective.terms)
        return cls(
            decisions=model.size,
            rows=model.region.b.size,
            outcomes=max(sum(matrix.shape[0] for matrix in matrices), 1),
            breakpoints=max(kinks, default=0),
            objective_pairs=sum(pairs[:first]),
            bound_pairs=sum(pairs[first:]),
            outcome_entries=int(sum(matrix.size for matrix in matrices)),
            row_entries=model.region.entries.values.size,
        )

    @property
    def entries(self) -> int:
        return self.outcome_entries + self.row_entries

    @property
    def pairs(self) -> int:
        return self.objective_pairs + self.bound_pairs

    @property
    def bytes(self) -> int:
        return _BYTES_PER_PAIR * self.pairs + _BYTES_PER_ENTRY * self.entries

    @property
    def fits(self) -> bool:
        return self.bytes <= MAX_BYTES

    @property
    def better_formulation(self) -> str:
        """The objective's pairs are mere bounds in the dual. A constraint's are rows of both."""
        few = max(self.bound_pairs, self.decisions / _DECISIONS_PER_PAIR)
        return "dual" if self.objective_pairs >= few else "primal"

    @property
    def usual_work(self) -> float:
        """What the simplex method needs on a benign polyhedron, in entries read."""
        own = min(self.objective_pairs, self.decisions)  # the primal's rows, or the dual's
        # A pair has three entries, a row and a column.
        pivot = self.entries + self.rows + self.decisions + 5 * self.pairs
        return _SET_UP + _PIVOTS_PER_ROW * (self.rows + self.bound_pairs + own) * float(pivot)

    def settings(self, formulation: str) -> dict[str, Any]:
        """For HiGHS. The model is scaled already, and only a polyhedron has rows to presolve."""
        rows = self.bound_pairs + self.objective_pairs * (formulation == "primal")
        many = rows > max(_SIMPLEX_ROWS, 2 * self.outcomes)
        return {
            "solver": "ipm" if many else "simplex",
            "presolve": "on" if self.rows > self.outcomes else "off",
            "simplex_scale_strategy": 0,
        }


def require_memory(model: Model, formulation: str) -> None:
    if (size := ModelSize.of(model)).fits:
        return
    remedy = "Use formulation='reduced', which is exact too, or method='smoothed'"
    if model.region.integer.any():
        remedy = "Use fewer distinct weights or fewer outcomes"
    raise ValueError(
        f"the {formulation} model would have {size.pairs:,} variables (outcomes times "
        f"breakpoints) and {size.entries:,} coefficients of C and A, and need about "
        f"{size.bytes / 1e9:,.1f} GB; the limit is {MAX_BYTES / 1e9:g} GB. {remedy}."
    )
