"""The public entry point for many problems of one shape."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy import sparse

from .._model.canonical import Canonical, canonical
from .._model.centring import centre
from .._model.problem import Problem
from .._model.solution import Solution, stack
from .attempt import Attempt, Options
from .conclude import conclude
from .options import check_choice, check_options, check_start
from .progress import progress_bar
from .smoothed import Run, solve_smoothed_batch
from .strategy import attempt, impatient, rescue


def solve_batch(
    problems: Iterable[Problem],
    method: str = "auto",
    *,
    formulation: str = "auto",
    tol: float = 1e-6,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    start: ArrayLike | Solution | None = None,
    progress: bool = False,
    dtype: DTypeLike = "float64",
    devices: Sequence[Any] | None = None,
) -> Solution:
    """Solve problems of one shape, and return one Solution whose fields have a leading axis.

    The problems may differ in any of their numbers. They share one compilation and, if it is the
    same in all, one copy of C. Each gets its own status, and ``solution[i]`` is the i-th.

    The options mean what they do in :func:`solve`, except as follows. ``"auto"`` runs the smoothed
    solver on all, then HiGHS on those that stall; ``"highs"`` takes them one by one.
    ``time_limit`` is for the whole batch, though a member that it leaves unstarted still takes a
    millisecond or two. Each ``seconds`` is an equal share of the time. ``start`` is one point or
    Solution for all, or one for each. ``devices`` defaults to all the local ones.

    >>> import jaxwowa as jw
    >>> risk = jw.Wowa([0.25, 0.75])
    >>> problems = [jw.Problem([[c, 0], [0, 1]], maximize=risk) for c in (1, 2)]
    >>> jw.solve_batch(problems).value.round(4).tolist()
    [0.5, 0.6667]
    """
    began = perf_counter()
    given = _check_problems(problems, method, formulation)
    options = check_options(tol, time_limit, max_iterations, False, dtype)
    starts = _starts(start, len(given))
    devices = jax.local_devices() if devices is None else devices
    if not (isinstance(devices, Sequence) and devices) or not all(
        isinstance(device, jax.Device) for device in devices
    ):
        raise ValueError("devices must be a list of one or more of jax.local_devices()")

    centred = [centre(problem) for problem in given]
    members = [each.problem for each in centred]
    solutions: dict[int, Solution] = {}
    with progress_bar(progress, "problems", len(given)) as bar:
        for i, form, found in _attempts(members, starts, method, formulation, options, devices):
            solutions[i] = conclude(centred[i], form, found, options.tol, 0.0)
            bar.report(1)
    batch = stack([solutions[i] for i in range(len(given))])
    return replace(batch, seconds=np.full(len(given), (perf_counter() - began) / len(given)))


def _attempts(
    problems: list[Problem],
    starts: list[Any],
    method: str,
    formulation: str,
    options: Options,
    devices: Sequence[Any],
) -> Iterator[tuple[int, Canonical, Attempt]]:
    groups: dict[Any, list[int]] = {}
    one_by_one = []
    for i, problem in enumerate(problems):
        if method == "highs" or formulation != "auto" or problem._region.integer.any():
            one_by_one.append(i)
        else:
            groups.setdefault(_layout(problem), []).append(i)

    limits = impatient(options) if method == "auto" else options
    stalled = []
    for group in groups.values():
        members = [problems[i] for i in group]
        room = max(p.C.size for p in members), max(p._region.A.size for p in members)
        runs = (
            Run(form, limits, *check_start(form, starts[i]), room)
            for i, form in zip(group, map(canonical, members), strict=True)
        )
        shares_C = all(member.C is members[0].C for member in members)
        for k, form, found in solve_smoothed_batch(
            runs, len(group), limits, devices, shares_C=shares_C
        ):
            if method == "auto" and found.stalled:
                stalled.append((group[k], form, found))
            else:
                yield group[k], form, found
    for i, form, found in stalled:
        yield i, form, rescue(form, options, found)
    for i in one_by_one:
        form = canonical(problems[i])
        yield i, form, attempt(form, "highs", formulation, options, check_start(form, starts[i]))


def _layout(problem: Problem) -> tuple[Any, ...]:
    """Beyond its shape, what the compiled code for a problem depends on."""
    region = problem._region
    kinds = sparse.issparse(problem.C), sparse.issparse(region.A), region.budget is None
    return *kinds, *(criterion.steps.slopes.size for criterion in problem._criteria)


def _shape(problem: Problem) -> dict[str, Any]:
    region = problem._region
    return {
        "C of shape": problem.C.shape,
        "a bound count of": len(problem._bounds),
        "an equality count of": region.equalities,
        "an inequality count of": region.b.size - region.equalities,
    }


def _check_problems(problems: Iterable[Problem], method: str, formulation: str) -> list[Problem]:
    if not isinstance(problems, Iterable):
        raise TypeError("problems must be a list of jw.Problem; for one, use jw.solve")
    given = list(problems)
    if not given:
        raise ValueError("problems is empty; give at least one")
    for i, problem in enumerate(given):
        if not isinstance(problem, Problem):
            raise TypeError(f"problems[{i}] must be a jw.Problem, not {type(problem).__name__}")
        check_choice(problem, method, formulation)
        first = _shape(given[0])
        for name, value in _shape(problem).items():
            if value != first[name]:
                raise ValueError(
                    f"problems[{i}] has {name} {value}, but problems[0] has {first[name]}; "
                    "solve each shape in a batch of its own"
                )
    return given


def _starts(start: Any, count: int) -> list[Any]:
    several = isinstance(start, list | tuple) and any(isinstance(s, Solution) for s in start)
    if not several and np.ndim(start.x if isinstance(start, Solution) else start) < 2:
        return [start] * count
    each = list(start if several or isinstance(start, Solution) else np.asarray(start))
    if len(each) != count:
        raise ValueError(f"start has {len(each)} members but needs {count}, one for each problem")
    return each
