"""Choose between the solvers by their expected cost, and combine them."""

from dataclasses import replace

from scipy import sparse

from .._kernels.native import backend
from .._model.arrays import Array
from .._model.canonical import Canonical
from .._model.solution import Status
from .attempt import Attempt, Options, Start
from .smoothed import solve_smoothed

_NOT_WORTH_COMPILING = 0.05  # seconds of HiGHS
_PATIENCE = 5_000  # iterations after which HiGHS finishes sooner, from the point reached


def attempt(
    form: Canonical, method: str, formulation: str, options: Options, start: Start
) -> Attempt:
    if method == "smoothed":
        return solve_smoothed(form, options, *start)
    found = _with_highs(form, method, formulation, options, start)
    if start[0] is None:
        return found
    # The LP models ignore a start, but at a limit it may still be the best point so far.
    given = replace(found, x=start[0], duals=start[1], audit=None)
    return _better(form, options, given, found)


def _with_highs(
    form: Canonical, method: str, formulation: str, options: Options, start: Start
) -> Attempt:
    from . import highs  # a smoothed solve does not pay for importing highspy

    if form.region.integer.any():
        return highs.solve_model(form, "primal", options)
    if formulation in ("primal", "dual"):
        return highs.solve_model(form, formulation, options)
    if formulation == "reduced":
        return _reduced(form, options, start)

    model, model_seconds = highs.estimate_seconds(form)
    smoothed_seconds = _expected_iterations(form) * _iteration_seconds(form)
    if method == "highs":
        smoothed_seconds *= 3  # the reduced model wants a finer point, and then has an LP to solve
    if model_seconds <= max(smoothed_seconds, _NOT_WORTH_COMPILING):
        first = highs.solve_model(form, model, options)
        if method == "highs" or not _may_fall_back(first, options):
            return first
        return _better(form, options, first, solve_smoothed(form, options, *start))
    if method == "highs":
        return _reduced(form, options, start)
    return rescue(form, options, solve_smoothed(form, impatient(options), *start))


def impatient(options: Options) -> Options:
    """For a smoothed solve that HiGHS will follow if need be."""
    return replace(options, max_iterations=min(options.max_iterations or _PATIENCE, _PATIENCE))


def rescue(form: Canonical, options: Options, first: Attempt) -> Attempt:
    """If the smoothed solver has stalled, let HiGHS carry on from where it got to."""
    if not _may_fall_back(first, options):
        return first
    from . import highs

    return _better(form, options, first, highs.solve_reduced(form, first, options))


def _may_fall_back(first: Attempt, options: Options) -> bool:
    """A limit that the user set is no stall."""
    most = options.max_iterations
    asked_to_stop = most is not None and first.iterations >= most
    return first.stalled and not asked_to_stop


def _reduced(form: Canonical, options: Options, start: Start) -> Attempt:
    from . import highs

    tol = max(highs.REDUCED_START_TOL, 1e-4 * (options.dtype == "float32"))
    rough = replace(impatient(options), tol=tol)
    first = replace(solve_smoothed(form, rough, *start), audit=None)
    if first.status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.TIME_LIMIT):
        return first
    return _better(form, options, first, highs.solve_reduced(form, first, options))


def _better(form: Canonical, options: Options, first: Attempt, second: Attempt) -> Attempt:
    """The second attempt, unless it ended without a verdict at a worse point than the first."""
    if second.status in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED):
        return second

    def rank(attempt: Attempt) -> tuple[float, ...]:
        """By certified error; without a bound, by feasibility and then by value."""
        if attempt.x is None:
            return (float("inf"),) * 3
        found = form.audit(attempt.x, attempt.duals or form.no_duals(), options.tol)
        return found.error, max(found.violation, options.tol), form.problem._sign * found.value

    if (ranked := rank(first)) >= rank(second) and (first.x is None or second.x is not None):
        return second
    status = Status.OPTIMAL if ranked[0] <= options.tol else second.status
    return replace(first, status=status, note="" if status == Status.OPTIMAL else second.note)


def _iteration_seconds(form: Canonical) -> float:
    def products(A: Array) -> float:
        return 4e-9 * A.size if sparse.issparse(A) else 4e-10 * A.size

    per_outcome = 2.5e-8 if backend() == "native" else 1e-6
    ordering = per_outcome * form.offset.size * len(form.terms)
    return 5e-6 + products(form.problem.C) + products(form.region.A) + ordering


def _expected_iterations(form: Canonical) -> float:
    """Many breakpoints make a WOWA nearly smooth; few, or many rows, make the problem an LP."""
    fewest = min((term.breakpoints[0].size for term in form.terms), default=1)
    return (200 + 1000 / fewest) * (1 if form.region.b.size <= 1 else 4)
