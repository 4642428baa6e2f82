"""The public entry point for the lexicographic max-min."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

from numpy.typing import ArrayLike

from ... import _budget as budget
from ..._model.arrays import matrix_with_gaps
from ..._model.atoms import Wowa
from ..._model.expressions import Bound
from ..._model.lowering import Lowered
from ..._model.problem import Problem, lower
from ..._model.regions import Polyhedron, Simplex
from ..._model.solution import Solution, Status
from ...weights._statistics import minimum
from ..attempt import Options, Result, Start
from ..conclude import conclude
from ..options import check_options, check_start
from ..solve import solve_model
from ..strategy import Solver
from .ordered import OrderedStages
from .saturation import saturate

_ENDLESS = (
    "The {} worst outcomes are settled, but all the others improve for ever along the ray. Limit "
    "the decisions that it moves."
)


def leximin(
    C: Any,
    *,
    over: Simplex | Polyhedron | None = None,
    offset: ArrayLike | None = None,
    subject_to: Iterable[Bound] | Bound = (),
    nonconvex: bool = False,
    tol: float = 1e-6,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    start: ArrayLike | Solution | None = None,
    progress: bool = False,
    highs_options: Mapping[str, Any] | None = None,
) -> Solution:
    """Make the worst of the outcomes ``C @ x + offset`` as large as it can be, then the next.

    The arguments mean what they do in :class:`Problem` and :func:`solve`. For costs, negate ``C``
    and ``offset``. ``time_limit`` is for all the stages, and ``max_iterations`` for each.

    ``optimal`` means that each outcome in order is the best possible within ``tol``, given those
    before it. ``value``, ``bound``, ``gap`` and ``duals`` are those of the worst outcome. At a
    limit, ``message`` says how many outcomes are settled.

    >>> import jaxwowa as jw
    >>> links = jw.Polyhedron(A_ub=[[1, 1, 0], [0, 1, 1]], b_ub=[2, 10])
    >>> jw.leximin([[1, 0, 0], [0, 1, 0], [0, 0, 1]], over=links).y.round(6).tolist()
    [1.0, 1.0, 9.0]
    """
    began = perf_counter()
    options = check_options(tol, time_limit, max_iterations, progress, "float64", highs_options)
    m = matrix_with_gaps(C, "C").shape[0]
    stated = {"subject_to": subject_to, "over": over, "offset": offset, "nonconvex": nonconvex}
    lowered = lower(Problem(C, maximize=Wowa(minimum(max(m, 1))), **stated))  # type: ignore[arg-type]

    def work() -> Solution:
        found = _through_the_levels(lowered, options, check_start(lowered, start))
        return conclude(lowered, found, options.tol, perf_counter() - began)

    return budget.run_within(time_limit, work)


def _through_the_levels(lowered: Lowered, options: Options, start: Start) -> Result:
    model, solver, m = lowered.model, Solver("highs"), lowered.offset.size
    search = partial(solve_model, lowered, solver)
    found = search(model, options, start)
    first = found
    if found.status == Status.OPTIMAL and first.x is not None:
        if model.is_discrete:
            reached = OrderedStages(model, search, solver, options).run(first.x)
        else:
            reached = saturate(model, first.x, solver, options)
        note = f"The {max(reached.settled, 1)} worst of the {m} outcomes are settled."
        if reached.status == Status.OPTIMAL:
            note = ""
        elif reached.status == Status.UNBOUNDED:
            note = _ENDLESS.format(reached.settled)
        iterations = first.iterations + reached.iterations
        last = replace(first, x=reached.x, ray=reached.ray, iterations=iterations, history=None)
        found = last.audited(model, first.audit.proof).saying(reached.status, note)
        if found.status == Status.OPTIMAL and not found.audit.error <= options.tol:
            found = found.saying(Status.NUMERICAL_ERROR, "Later stages lost the worst outcome.")
    return found
