"""Solve many problems of one shape with one compilation, over several devices.

Problems sit in a fixed number of slots. After each compiled call the finished ones are replaced,
so a slow one holds up only its own slot. Two racks of slots take turns: the host prepares and
audits one while the devices work on the other.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from time import perf_counter
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .. import _budget as budget
from .._model.arrays import aligned_empty
from .._solver import Result
from .compiled import as_arrays, as_operand, own_settings, with_row_operands
from .devices import AXIS, RACK_BYTES, accelerator_slots, chosen_devices, compiled_batch, is_cpu
from .pacing import Pace, note_devices, work_seconds
from .saddle import Goal, Saddle
from .termination import SmoothedRun

_CPU_SLOTS = 16  # on each device
_SMALL_BYTES = 1 << 16  # of a member that a CPU takes together with others...
_TURN = 100  # ...for this many iterations at a time, so that finished ones do not idle for long


class _Rack:
    """The stacked saddles and states of the runs in a set of slots."""

    def __init__(
        self, devices: int, each: int, first: SmoothedRun, pack: Callable[[Saddle], Saddle]
    ) -> None:
        slots = devices * each
        # Deal round the devices, so that a few members do not all crowd onto the first.
        self._dealing = np.arange(slots).reshape(devices, each).T.ravel().tolist()
        self._pack = pack
        member = pack(first.saddle), first.state, Goal(1.0, 0, 0)
        leaves, self._tree = jax.tree.flatten(as_arrays(member, first.options.dtype))
        self._leaves = [aligned_empty((slots, *leaf.shape), leaf.dtype) for leaf in leaves]
        for stacked, leaf in zip(self._leaves, leaves, strict=True):
            stacked[...] = leaf  # idle slots are never advanced, but must hold valid indices
        self._saddle, self._state, self._goal = jax.tree.unflatten(self._tree, self._leaves)
        self._runs: list[tuple[int, SmoothedRun] | None] = [None] * slots
        self._loaded: list[Saddle | None] = [None] * slots
        self.result: Any = None

    def load(
        self,
        waiting: Iterator[tuple[int, SmoothedRun]],
        pause: int,
        affordable: int,
        together: bool,
    ) -> Any | None:
        """Fill the free slots, and return the arguments of the next call if there is work."""
        saddles, states = jax.tree.leaves(self._saddle), jax.tree.leaves(self._state)
        self._goal.limit[:] = 0
        for slot in self._dealing:
            self._runs[slot] = held = self._runs[slot] or next(waiting, None)
            if held is not None:
                run, done = held[1], int(held[1].state.iterations)
                if self._loaded[slot] is not run.saddle:
                    self._loaded[slot] = run.saddle
                    _store(saddles, slot, self._pack(run.saddle))
                _store(states, slot, run.state)
                ends = min(run.next_look, done + pause), min(run.limit, done + affordable)
                goal = Goal(run.target, *ends)
                # Members in lock step would idle while the one with the rarest checks goes on.
                _store(self._goal, slot, goal._replace(thinning=0) if together else goal)
        views = [stacked.view() for stacked in self._leaves]  # JAX must not take them for the old
        return jax.tree.unflatten(self._tree, views) if any(self._runs) else None

    def unload(self) -> Iterator[tuple[int, Result]]:
        leaves, tree = jax.tree.flatten(self.result)
        leaves = [np.array(leaf) for leaf in leaves]
        self.result = None
        for slot, held in enumerate(self._runs):
            if held is not None:
                index, run = held
                if result := run.review(*jax.tree.unflatten(tree, [leaf[slot] for leaf in leaves])):
                    self._runs[slot] = None
                    yield index, result


def _store(stacks: Sequence[Any], slot: int, tree: Any) -> None:
    for stacked, leaf in zip(stacks, jax.tree.leaves(tree), strict=True):
        stacked[slot] = leaf


def _bytes(tree: Any) -> int:
    return sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(tree))


def solve_in_racks(
    runs: Iterator[tuple[int, SmoothedRun]],
    count: int,
    devices: Sequence[Any] | None,
    shares: Sequence[bool],
    entries: Sequence[int],
) -> Iterator[tuple[int, Result]]:
    """Yield each run's index and result as it finishes. Their saddles have one shape.

    Those that the budget leaves no time to start are not yielded.

    ``shares`` says of each matrix whether all runs have the same. ``entries`` is the most that
    each matrix has in any run, and then the most that the rows have.
    """
    if (head := next(runs, None)) is None:
        return
    note_devices(devices := chosen_devices(devices))
    first, options = head[1], head[1].options

    def pack(saddle: Saddle) -> Saddle:
        parts = zip(saddle.matrices, shares, entries, strict=False)
        own = tuple(None if common else as_operand(A, room) for A, common, room in parts)
        return with_row_operands(saddle, entries[-1])._replace(matrices=own)

    pairs = zip(first.saddle.matrices, shares, strict=True)
    shared = as_arrays([as_operand(A) if common else None for A, common in pairs], options.dtype)
    cpu, own = is_cpu(devices[0]), _bytes(pack(first.saddle))
    together = not cpu or own + _bytes(shared) <= _SMALL_BYTES
    member_bytes = own + 2 * _bytes(first.state)
    slots = min(_CPU_SLOTS, max(RACK_BYTES // member_bytes, 1))
    if not cpu:
        slots = accelerator_slots(count, len(devices), member_bytes)
    mesh = Mesh(np.array(devices), (AXIS,))
    call = compiled_batch(mesh, together)
    pace = Pace(work_seconds(first.form.model) * (slots if cpu else 1))
    with own_settings(options.dtype):
        shared = jax.device_put(shared, NamedSharding(mesh, PartitionSpec()))

    def in_time() -> Iterator[tuple[int, SmoothedRun]]:
        while not budget.expired() and (following := next(runs, None)):
            yield following

    waiting = chain([head], in_time())
    racks = deque(_Rack(len(devices), slots, first, pack) for _ in range(2))
    began = perf_counter()
    while racks:
        rack = racks.popleft()
        pause = min(pace.per_call, _TURN) if cpu and together else pace.per_call
        if rack.result is not None:
            yield from rack.unload()
            if not cpu:  # the first guess at an iteration's cost is a CPU's
                pace.record(pause, perf_counter() - began)
                began = perf_counter()
        if members := rack.load(waiting, pause, pace.affordable(budget.seconds_left()), together):
            with own_settings(options.dtype):  # a generator must not leak them to its consumer
                rack.result = call(shared, members)
            racks.append(rack)
