"""Say how a solve ended, in the user's terms: what conflicts, or what defeats float64."""

from collections.abc import Sequence

import numpy as np

from .. import _budget as budget
from .._model.arrays import Array, extremes
from .._model.lowering import Lowered
from .._model.precision import EPS, TINY
from .._model.solution import Status
from .._prepare.basis import dependent_columns
from .._prepare.magnitudes import largest_at, samples, typical
from .attempt import Result
from .conflict import NAMED, conflict

_WIDE = 1e6  # entries that differ by more than this factor are worth naming


def message(lowered: Lowered, found: Result, tol: float) -> str:
    audit = found.audit
    best = f" with a gap of {audit.gap:.1e} and a violation of {audit.violation:.1e}"
    best *= found.x is not None
    match found.status:
        case Status.OPTIMAL:
            return f"Optimal within {tol:g}. {found.note}".strip()
        case Status.INFEASIBLE:
            return found.note or _conflict(lowered, found)
        case Status.UNBOUNDED if found.ray is not None and not found.note:
            names = _listed([lowered.column_name(j) for j in _largest_first(found.ray)])
            return f"The objective improves for ever along the ray; limit {names}."
        case Status.UNBOUNDED:
            return found.note
        case Status.TIME_LIMIT if budget.interrupted():
            text = f"Stopped by Ctrl-C{best}."
        case Status.TIME_LIMIT:
            text = f"Stopped at the time limit{best}; raise time_limit or tol."
        case Status.ITERATION_LIMIT:
            text = f"Stopped at the iteration limit{best}; raise max_iterations or tol."
        case _ if found.ray is not None:  # a ratio that tends to 0, which has no relative error
            text = f"Could not certify {tol:g}{best}."
        case _:
            causes = _causes(lowered, found, tol) or "Raise tol, or try another method."
            return " ".join(filter(None, [f"Could not certify {tol:g}{best}.", found.note, causes]))
    return f"{text} {found.note}".strip()


def unlimited(lowered: Lowered, function: int, outcome: int, side: str) -> str:
    """Why a non-convex term of one of the model's functions cannot be searched."""
    owned = 0 < function <= len(lowered.model.constraints)
    place = lowered.constraint_name(function - 1) if owned else "the objective"
    return (
        f"outcome {outcome} in {place} has no {side} limit on the polyhedron, and a non-convex "
        "term needs both limits. Limit the decisions that it depends on, with lower= and upper= "
        "or with more rows."
    )


def _largest_first(values: Array) -> list[int]:
    return np.argsort(-np.abs(values), kind="stable")[: np.count_nonzero(values)].tolist()


def _listed(names: Sequence[str]) -> str:
    if len(names) > NAMED + 1:
        names = [*names[:NAMED], f"{len(names) - NAMED} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _conflict(lowered: Lowered, found: Result) -> str:
    if found.dual is None:
        return "No point meets all the constraints; relax some of them."
    parts = conflict(lowered, found.dual)
    rows = np.flatnonzero(parts.rows).tolist()
    bounds = [lowered.constraint_name(j) for j in np.flatnonzero(parts.constraints).tolist()]
    bounds += [lowered.row_name(i) for i in rows if i >= lowered.own_rows]
    lists = [_listed(sorted(bounds) + [lowered.row_name(i) for i in rows if i < lowered.own_rows])]
    for name, held in (("lower", parts.lower), ("upper", parts.upper)):
        columns = [lowered.column_name(j) for j in np.flatnonzero(held).tolist()]
        if columns and not lowered.simplex:
            lists.append(f"the {name} limit{'s' * (len(columns) > 1)} of {_listed(columns)}")
    parties = "; ".join(filter(None, lists))
    return f"No point meets all the constraints. These conflict: {parties}. So relax one of them."


def _causes(lowered: Lowered, found: Result, tol: float) -> str:
    model, x, causes = lowered.model, found.x, []
    if (columns := dependent_columns(model)).size:
        causes.append(
            f"Columns {_listed([lowered.column_name(j) for j in columns.tolist()])} are too nearly "
            "dependent for float64: centre and scale each (subtract its mean before taking "
            "powers), or drop one."
        )
    elif x is not None and 100 * EPS * found.audit.point.objective.size > tol * found.audit.scale:
        sizes = np.abs(model.objective.linear)
        for term, omega in zip(
            model.objective.terms, found.audit.point.objective.omegas, strict=False
        ):
            sizes = sizes + term.operator.magnitudes(omega)
        sizes = sizes * np.abs(x)
        names = [
            lowered.column_name(j) for j in _largest_first(sizes * (sizes > sizes.max() / 100))
        ]
        if names:
            causes.append(
                f"The objective is a small difference of large terms in columns {_listed(names)}: "
                "centre those columns, or raise tol."
            )
    i, _, a = model.region.entries
    count = model.region.b.size
    spans = largest_at(i, np.abs(a), count) * largest_at(i, 1 / np.abs(a), count)
    if wide := _largest_first(spans * (spans > _WIDE)):
        causes.append(
            f"The entries of {_listed([lowered.row_name(i) for i in wide])} differ by up to "
            f"{spans.max():.0e} times: rescale those variables, or use a smaller big-M."
        )
    elif broken := _largest_first(np.nan_to_num(found.audit.point.row_excess[:count])):
        causes.append(
            f"{_listed([lowered.row_name(i) for i in broken])} could not be met exactly: if they "
            "leave no room, relax one slightly."
        )
    for operator, entries in samples(model).values():
        low, high = extremes(operator.matrix)
        spans = np.maximum(-low, high) / max(typical(entries.values), TINY)
        if wide := _largest_first(spans * (spans > _WIDE)):
            causes.append(
                f"Columns {_listed([lowered.column_name(j) for j in wide])} hold entries up to "
                f"{spans.max():.0e} times the usual size: rescale them, or replace a penalty by "
                "an upper limit of 0."
            )
    return " ".join(causes)
