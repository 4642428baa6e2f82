"""Prepare, solve and audit the plain members of a batch in stacks, and leave all others alone."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from typing import Any

import numpy as np

from .. import _budget as budget
from .._audit.batched import LEAST_TOL, audit_stack
from .._model.arrays import Array
from .._model.model import DualPoint, Model
from .._model.solution import Status
from .._model.stacks import ModelStack, group_alike, shared_matrices, stack_models
from .._pdhg.batch import StackPlan, plan_stacks
from .._pdhg.stack_run import run_stack
from .._solver import Options, Result, Start

_FEWEST = 4  # members that repay the fixed cost of a stack
_LARGE = 10.0  # a constant so many times the differences between outcomes may hide them

Outcome = Result | Start
"""An optimum, or else where the member's own solve should start."""


def solve_stacked(
    models: dict[int, Model], options: Options, devices: Sequence[Any] | None
) -> Iterator[tuple[int, Outcome]]:
    """Yield the keys of those continuous models that can be stacked, with their outcomes."""
    if options.dtype != "float64" or options.tol < LEAST_TOL:
        return  # their answers need the polish that only a solve of their own gives
    keys = [i for i, m in models.items() if not any(f.linear.any() for f in m.constraints)]
    for group in group_alike([models[i] for i in keys]):
        members = [models[keys[k]] for k in group]
        shared = shared_matrices(members)
        if len(group) >= _FEWEST and (plan := plan_stacks(members[0], shared, len(group), devices)):
            solve = partial(_solve_stack, plan, shared, options)
            parts = [members[k : k + plan.size] for k in range(0, len(group), plan.size)]
            outcomes = _in_threads(solve, parts, plan.threads)
            yield from ((keys[group[k]], outcome) for k, outcome in enumerate(outcomes))


def _in_threads(
    solve: Callable[[list[Model]], list[Outcome]], parts: list[list[Model]], threads: int
) -> Iterator[Outcome]:
    """The iteration does not hold the interpreter's lock, so the host's work overlaps with it."""
    if threads == 1 or len(parts) == 1:
        for part in parts:
            yield from solve(part)
        return
    with ThreadPoolExecutor(threads) as pool:
        try:
            # A new thread would not see the budget, which is a context variable.
            futures = deque(pool.submit(copy_context().run, solve, part) for part in parts)
            while futures:
                yield from futures.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def _solve_stack(
    plan: StackPlan,
    shared: list[bool],
    options: Options,
    models: list[Model],
) -> list[Outcome]:
    if budget.expired():
        return [Start()] * len(models)
    stack = stack_models(models, shared)
    converged, x, dual, iterations, histories = run_stack(stack, options, plan.load)
    audit = audit_stack(stack, x, dual, options.tol)
    passed = converged & audit.passed & ~_has_large_constant(stack, audit.levels[:, 0, 1])
    late, outcomes = budget.expired(), list[Outcome]()
    for i, model in enumerate(models):
        if not passed[i]:
            outcomes.append(Start(x[i]) if late and np.isfinite(x[i]).all() else Start())
            continue
        own = DualPoint(tuple(v[i] for v in dual.points), dual.multipliers[i], dual.rows[i])
        found = audit.member(i, stack, x[i], own)
        if model.constraints:  # the last bounds were those of tighter constraints
            histories[i][:, 2] = np.minimum(histories[i][:, 2], found.bound)
        parts = int(iterations[i]), found.point.x, own, None, histories[i]
        outcomes.append(Result(Status.OPTIMAL, "smoothed", "", *parts, evidence=found))
    return outcomes


@np.errstate(all="ignore")
def _has_large_constant(stack: ModelStack, varying: Array) -> Array:
    """A mask that covers the members whose own solve would meet ``tol`` without a constant too."""
    region, large = stack.first.region, np.abs(stack.constants[0]) > np.abs(varying)
    if region.budget is None:
        return large
    a = region.row(region.budget)

    def dwarfs(rows: Array) -> Array:
        multiples = rows[..., a != 0] / a[a != 0]
        low, high = multiples.min(axis=(1, 2)), multiples.max(axis=(1, 2))
        return np.abs(low + high) / 2 > _LARGE * (high - low)

    large |= dwarfs(stack.linear[0, :, None])
    for term in stack.terms:
        C = stack.matrices[term.matrix]
        C = np.broadcast_to(C, (len(varying), *C.shape[-2:]))
        first = np.argsort(term.p == 0, kind="stable")[:, :2]  # two rows that count
        first = np.where(np.take_along_axis(term.p, first, 1) > 0, first, first[:, :1])
        large |= dwarfs(C[np.arange(len(C))[:, None], first])
    return large
