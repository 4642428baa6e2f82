"""Time a function here, or a peer in a process of its own that can be stopped."""

import multiprocessing
from collections.abc import Callable
from importlib.util import find_spec
from multiprocessing.connection import Connection
from time import perf_counter
from typing import Any, NamedTuple

from .peers import Peer
from .task import Task

_REPEATS = 7
_ENOUGH = 1.0  # seconds of measurement, after which a call is not repeated
_PREPARATION = 120.0  # seconds that a peer has for importing and compiling


class Timing(NamedTuple):
    seconds: float | None
    result: Any = None
    at_least: bool = False  # it was stopped after `seconds`
    note: str = ""  # why there is no time


def once(call: Callable[[], Any]) -> tuple[float, Any]:
    start = perf_counter()
    result = call()
    return perf_counter() - start, result


def best(call: Callable[[], Any], first: float | None = None) -> tuple[float, Any]:
    """The least time of a few calls, counting an earlier one that took ``first``."""
    times, result = [] if first is None else [first], None
    while len(times) < _REPEATS and sum(times) < _ENOUGH:
        seconds, result = once(call)
        times.append(seconds)
    return min(times), result


def _work(peer: Peer, task: Task, pipe: Connection) -> None:
    try:
        run = peer.prepare(task)
        pipe.send(Timing(0.0))
        seconds, x = once(run)
        pipe.send(Timing(seconds, x))
        pipe.send(Timing(best(run, seconds)[0], x))
    except Exception as error:  # a peer's failure is a result
        pipe.send(Timing(None, note=f"failed: {type(error).__name__}: {error}"[:200]))


def time_peer(peer: Peer, task: Task, limit: float) -> Timing:
    """The peer's time and x. Its first call is stopped after ``limit`` seconds."""
    if find_spec(peer.package) is None:
        return Timing(None, note=f"skipped: {peer.package} is not installed")
    context = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(peer, task, sender))
    process.start()
    sender.close()
    stages = [
        (_PREPARATION, Timing(None, note=f"failed: not ready after {_PREPARATION:g} s")),
        (limit, Timing(limit, at_least=True)),
        (_PREPARATION, Timing(None, note="failed: a repeated call did not end")),
    ]
    try:
        for patience, overdue in stages:
            timing = receiver.recv() if receiver.poll(patience) else overdue
            if timing.seconds is None or timing.at_least:
                break
        return timing
    except EOFError:
        return Timing(None, note="failed: its process died")
    finally:
        process.kill()
        process.join()
        receiver.close()
