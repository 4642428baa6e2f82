"""Choose the devices for a batch, and run the compiled iteration on all its members there."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._forking import require_usable_jax
from .._kernels.accelerator import platform
from .._kernels.tape import map_leaves
from .._model.arrays import Array
from .compiled import advance_compiled, as_arrays, as_operand, own_settings
from .pacing import note_devices
from .saddle import Goal, Saddle, State, is_stacked
from .stack_run import StackAdvance

_ACCELERATOR_SLOTS = 4096
RACK_BYTES = 1 << 28  # on each device
AXIS = "members"


@cache
def compiled_batch(mesh: Mesh, together: bool) -> Callable[..., Any]:
    """``advance`` for a rack. Taking the members ``together`` spreads the overhead of each step.
    A CPU does better on large ones one at a time, as each then stays in its cache."""

    def on_device(shared: Any, members: Any) -> Any:
        def one(member: Any) -> Any:
            saddle, *rest = member
            pairs = zip(shared, saddle.matrices, strict=True)
            matrices = tuple(own if common is None else common for common, own in pairs)
            return advance_compiled(saddle._replace(matrices=matrices), *rest)

        return jax.vmap(one)(members) if together else lax.map(one, members)

    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return jax.jit(sharded, in_shardings=(NamedSharding(mesh, whole), NamedSharding(mesh, split)))


def is_cpu(device: Any) -> bool:
    return bool(device.platform == "cpu")


def chosen_devices(devices: Sequence[Any] | None) -> Sequence[Any]:
    """The given ones, or else JAX's default device if it is set, or all of the chosen kind."""
    require_usable_jax()
    if devices is not None:
        return devices
    default, kind = jax.default_device.value, platform()
    chosen = isinstance(default, jax.Device) and default.platform == kind
    return [default] if chosen else jax.local_devices(backend=kind)


def accelerator_slots(count: int, devices: int, member_bytes: int) -> int:
    """On each device. Idle slots cost as much as busy ones, and each number is compiled anew."""
    enough = 1 << ((count - 1) // devices).bit_length()
    return min(enough, _ACCELERATOR_SLOTS, max(RACK_BYTES // member_bytes, 1))


def _widened(leaf: Array) -> Array:
    """So that ``is_stacked`` knows each member's own counts and orders from shared indices."""
    return leaf.astype(np.int64) if leaf.dtype == np.int32 else leaf


class DeviceStacks:
    """Runs whole stacks on accelerators. A saddle goes there once, and only states come back."""

    def __init__(self, devices: Sequence[Any], count: int, member_bytes: int) -> None:
        self.size = len(devices) * accelerator_slots(count, len(devices), member_bytes)
        self._mesh = Mesh(np.array(devices), (AXIS,))
        note_devices(devices)

    def _padded(self, tree: Any) -> Any:
        def one(leaf: Any) -> Any:
            if not isinstance(leaf, np.ndarray):
                return leaf
            if not is_stacked(leaf):
                return np.broadcast_to(leaf, (self.size, leaf.size))
            return leaf if len(leaf) == self.size else leaf.take(range(self.size), 0, mode="clip")

        return as_arrays(map_leaves(one, tree), "float64")

    def load(self, saddle: Saddle) -> StackAdvance:
        call, members = compiled_batch(self._mesh, True), len(saddle.cost)
        common = [as_operand(C) if C.ndim == 2 else None for C in saddle.matrices]
        own = tuple(None if C.ndim == 2 else C.swapaxes(1, 2) for C in saddle.matrices)
        whole, split = (NamedSharding(self._mesh, PartitionSpec(*axes)) for axes in ((), (AXIS,)))
        with own_settings("float64"):
            shared = jax.device_put(as_arrays(common, "float64"), whole)
            loaded = jax.device_put(self._padded(saddle._replace(matrices=own)), split)

        def advance(limits: tuple[Array, ...], state: State, goal: Goal) -> tuple[State, Array]:
            # The padding repeats the last member, so it ends when that one does.
            limits, *rest = self._padded((limits, state, goal))
            with own_settings("float64"):
                result = call(shared, (loaded._replace(limits=limits), *rest))
            found, trace = jax.tree.map(lambda leaf: leaf[:members], jax.device_get(result))
            return jax.tree.map(_widened, found), trace

        return advance
