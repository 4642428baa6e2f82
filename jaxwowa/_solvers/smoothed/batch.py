"""Solve many problems of one shape with one compilation, over all the local devices.

Problems sit in a fixed number of slots. After each compiled call the finished ones are replaced,
so a slow one holds up only its own slot. Two racks of slots take turns: the host prepares and
audits one while the devices work on the other.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from time import perf_counter
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..._model.arrays import aligned_empty
from ..._model.canonical import Canonical
from ..._model.solution import Status
from ..attempt import Attempt, Options
from .pacing import Pace
from .pdhg import advance
from .prepare import cast
from .run import Run
from .saddle import Saddle

_CPU_SLOTS = 16  # on each device
_ACCELERATOR_SLOTS = 4096
_RACK_BYTES = 1 << 28  # on each device
_SMALL_BYTES = 1 << 16  # of a member that a CPU takes together with others...
_TURN = 100  # ...for this many iterations at a time, so that finished ones do not idle for long
_AXIS = "members"


@cache
def compiled_batch(mesh: Mesh, together: bool) -> Callable[..., Any]:
    """``advance`` for a rack. Taking the members ``together`` spreads the overhead of each step.
    A CPU does better on large ones one at a time, as each then stays in its cache."""

    def on_device(shared: Any, members: Any) -> Any:
        def one(member: Any) -> Any:
            saddle, *rest = member
            if shared is not None:
                saddle = saddle._replace(C_transposed=shared)
            return advance(saddle, *rest)

        return jax.vmap(one)(members) if together else lax.map(one, members)

    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return jax.jit(sharded, in_shardings=(NamedSharding(mesh, whole), NamedSharding(mesh, split)))


class _Rack:
    """The stacked saddles and states of the runs in a set of slots."""

    def __init__(self, devices: int, each: int, first: Run, shares_C: bool) -> None:
        slots = devices * each
        # Deal round the devices, so that a few members do not all crowd onto the first.
        self._dealing = np.arange(slots).reshape(devices, each).T.ravel().tolist()
        self._shares_C, self._dtype = shares_C, first.options.dtype
        leaves, self._tree = jax.tree.flatten(self._member(first))
        self._leaves = [aligned_empty((slots, *leaf.shape), leaf.dtype) for leaf in leaves]
        for stacked, leaf in zip(self._leaves, leaves, strict=True):
            stacked[...] = leaf  # idle slots are never advanced, but must hold valid indices
        self.runs: list[tuple[int, Run] | None] = [None] * slots
        self.result: Any = None

    def _member(self, run: Run) -> tuple[Saddle, Any]:
        C = None if self._shares_C else cast(run.saddle.C_transposed, self._dtype)
        return run.saddle._replace(C_transposed=C), run.state

    def load(self, waiting: Iterator[tuple[int, Run]], allowance: int) -> Any | None:
        """Fill the free slots, and return the arguments of the next call if there is work."""
        until, target = np.zeros(len(self.runs), np.int32), np.ones(len(self.runs), self._dtype)
        for slot in self._dealing:
            self.runs[slot] = held = self.runs[slot] or next(waiting, None)
            if held is not None:
                run = held[1]
                leaves = jax.tree.leaves(self._member(run))
                for stacked, leaf in zip(self._leaves, leaves, strict=True):
                    stacked[slot] = leaf
                until[slot] = min(run.next_look, int(run.state.iterations) + allowance)
                target[slot] = run.target
        views = [stacked.view() for stacked in self._leaves]  # JAX must not take them for the old
        return (*jax.tree.unflatten(self._tree, views), until, target) if any(self.runs) else None

    def unload(self) -> Iterator[tuple[int, Canonical, Attempt]]:
        leaves, tree = jax.tree.flatten(self.result)
        leaves = [np.array(leaf) for leaf in leaves]
        self.result = None
        for slot, held in enumerate(self.runs):
            if held is not None:
                index, run = held
                if attempt := run.review(
                    *jax.tree.unflatten(tree, [leaf[slot] for leaf in leaves])
                ):
                    self.runs[slot] = None
                    yield index, run.form, attempt


def _bytes(tree: Any) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))


def solve_smoothed_batch(
    runs: Iterator[Run], count: int, options: Options, devices: Sequence[Any], *, shares_C: bool
) -> Iterator[tuple[int, Canonical, Attempt]]:
    """Yield each run's position, form and result as it finishes. Their saddles have one shape."""
    first = next(runs)
    cpu = devices[0].platform == "cpu"
    together = not cpu or _bytes(first.saddle) <= _SMALL_BYTES
    own = first.saddle._replace(C_transposed=None) if shares_C else first.saddle
    size = _bytes((own, first.state, first.state))
    slots = min(_CPU_SLOTS if cpu else _ACCELERATOR_SLOTS, max(_RACK_BYTES // size, 1))
    if not cpu:  # idle slots cost as much as busy ones
        slots = min(slots, 1 << ((count - 1) // len(devices)).bit_length())
    mesh = Mesh(np.array(devices), (_AXIS,))
    call, pace = compiled_batch(mesh, together), Pace(first.saddle, slots if cpu else 1)
    late: list[tuple[int, Run]] = []

    def in_time() -> Iterator[tuple[int, Run]]:
        yield 0, first
        for index, run in enumerate(runs, start=1):
            if options.seconds_left > 0:
                yield index, run
            else:
                late.append((index, run))

    def x64() -> Any:  # entered around each call: a generator must not leak it to its consumer
        return jax.enable_x64(options.dtype == "float64")

    shared = None
    if shares_C:
        with x64():
            C = cast(first.saddle.C_transposed, options.dtype)
            shared = jax.device_put(C, NamedSharding(mesh, PartitionSpec()))
    waiting = in_time()
    racks = deque(_Rack(len(devices), slots, first, shares_C) for _ in range(2))
    began = perf_counter()
    while racks:
        rack = racks.popleft()
        allowance = pace.iterations(options.seconds_left)
        if cpu and together:
            allowance = min(allowance, _TURN)
        if rack.result is not None:
            yield from rack.unload()
            if not cpu:  # the first guess at an iteration's cost is a CPU's
                pace.record(allowance, perf_counter() - began)
                began = perf_counter()
        if (members := rack.load(waiting, allowance)) is not None:
            with x64():
                rack.result = call(shared, members)
            racks.append(rack)
    for index, run in late:
        yield index, run.form, run.stop(Status.TIME_LIMIT)
