"""Solve many problems: those of one shape together, if they go to a device."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from .. import _budget as budget
from .._kernels.library import library
from .._model.model import Model
from .._presolve.presolve import Presolved
from .._solver import Options, Result, Start
from .driver import solve_smoothed
from .pacing import compiles, is_accelerated, is_taped, shape_of
from .saddle import Saddle
from .setup import block_structure, operators
from .stack_run import StackAdvance, on_tape
from .stack_setup import is_stackable
from .termination import SmoothedRun

_HOST_BYTES = 1 << 22  # of a stack on the host: enough to spread the cost of NumPy's calls
_VECTORS = 40  # that a member has of each length, in its saddle, its state and their copies


class StackPlan(NamedTuple):
    size: int  # members in a stack
    threads: int
    load: Callable[[Saddle], StackAdvance]


def plan_stacks(
    model: Model, shared: Sequence[bool], count: int, devices: Sequence[Any] | None
) -> StackPlan | None:
    """How to run ``count`` models like this one in stacks, or None if they do better alone.

    ``shared`` says of each term whether all have the same matrix.
    """
    if not is_stackable(model):
        return None
    pairs = zip(model.terms, shared, strict=True)
    own = {id(t.operator.matrix): t.operator.matrix.size for t, common in pairs if not common}
    lengths = model.size + sum(term.p.size for term in model.terms)
    member_bytes = 8 * (sum(own.values()) + _VECTORS * lengths)
    if devices is not None or is_accelerated(model, count):
        from .devices import (
            DeviceStacks,  # imports JAX
            chosen_devices,  # imports JAX
            is_cpu,  # imports JAX
        )

        if is_cpu((devices := chosen_devices(devices))[0]):
            return None  # XLA gains nothing there from lock step, and racks refill their slots
        stacks = DeviceStacks(devices, count, member_bytes)
        return StackPlan(stacks.size, 2, stacks.load)
    if not is_taped(model, "float64"):
        return None
    threads = library().jaxwowa_threads()
    size = min(max(_HOST_BYTES // member_bytes, 1), max(-(-count // threads), 8))
    return StackPlan(size, threads, on_tape)


def solve_smoothed_batch(
    forms: Sequence[Presolved],
    starts: Sequence[Start],
    options: Options,
    devices: Sequence[Any] | None = None,
) -> Iterator[tuple[int, Result]]:
    """Yield each problem's index and result as it finishes, until the budget has expired."""
    options = replace(options, progress=False)
    structured = [block_structure(form.model) for form in forms]
    groups: dict[Hashable, list[int]] = {}
    for i, form in enumerate(forms):
        groups.setdefault((structured[i][0], shape_of(form.model)), []).append(i)
    for group in groups.values():
        if devices is None and (len(group) == 1 or not compiles(forms[group[0]].model, len(group))):
            alone = group
        else:
            from .racks import solve_in_racks  # imports JAX

            models, alone = [forms[i].model for i in group], []
            matrices = list(zip(*([o.matrix for o in operators(m)] for m in models), strict=True))
            shares = [all(A is each[0] for A in each) for each in matrices]
            entries = [max(A.size for A in each) for each in matrices]
            entries.append(max(m.region.A.size + len(m.constraints) * m.size for m in models))
            runs = ((i, SmoothedRun(forms[i], options, starts[i], structured[i])) for i in group)
            yield from solve_in_racks(_traceable(runs, alone), len(group), devices, shares, entries)
        for i in alone:
            if not budget.expired():
                yield i, solve_smoothed(forms[i], options, starts[i])


def _traceable(
    runs: Iterator[tuple[int, SmoothedRun]], others: list[int]
) -> Iterator[tuple[int, SmoothedRun]]:
    """Those that need a banded solve would stall without it, so they are kept for the host."""
    for index, run in runs:
        if run.traceable:
            yield index, run
        else:
            others.append(index)
