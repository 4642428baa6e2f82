"""Set one of our solves against peers, and state the outcome as rows."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import jaxwowa as jw

from . import peers
from .clock import Timing, best, once, time_peer
from .task import Task

Row: TypeAlias = dict[str, Any]


def warm(call: Callable[[], Any]) -> tuple[float, float, Any]:
    """The warm time, what the first call took beyond it, and the result."""
    first, _ = once(call)
    seconds, result = best(call)
    return seconds, max(first - seconds, 0.0), result


def row(ours: Row, peer: str, timing: Timing, target: float | None = None, **more: Any) -> Row:
    """Complete our half of a row, which has at least case, ours and seconds."""
    return {
        "compile_seconds": None,
        "error": None,
        **ours,
        "peer": peer,
        "peer_seconds": timing.seconds,
        "at_least": timing.at_least,
        "ratio": None if timing.seconds is None else timing.seconds / ours["seconds"],
        "target": target,
        "note": timing.note,
        **more,
    }


class Contest:
    """Our warm time on a task, building the Problem included, and the peers' times beside it."""

    def __init__(self, case: str, task: Task, *, tol: float = 1e-6, **options: Any) -> None:
        self.task = task
        seconds, compiling, solution = warm(lambda: jw.solve(task.problem(), tol=tol, **options))
        check = jw.verify(task.problem(), solution)
        ran = f"{solution.method} {solution.formulation}".strip()
        self.ours: Row = {
            "case": case,
            "ours": ran if "method" in options else f"auto ({ran})",
            "seconds": seconds,
            "compile_seconds": compiling,
            "iterations": int(solution.iterations),
            "certified": bool(solution.status == "optimal" and check.ok),
            "error": task.error(solution.x, solution.bound if tol <= 1e-9 else self.optimum),
        }

    @cached_property
    def optimum(self) -> float:
        return self.task.optimum()

    def against(self, peer: peers.Peer, limit: float, target: float | None = None) -> Row:
        timing = time_peer(peer, self.task, limit)
        error = None if timing.result is None else self.task.error(timing.result, self.optimum)
        return row(self.ours, peer.name, timing, target, peer_error=error)

    def against_best(
        self, runs: Sequence[peers.Peer], limit: float, target: float | None = None
    ) -> list[Row]:
        """A row for each run, the fastest first. Only that one carries the target."""
        rows = []
        for peer in runs:
            rows.append(self.against(peer, limit))
            # A slower run cannot be the best, but a quick one is worth seeing to its end.
            limit = min(limit, max(rows[-1]["peer_seconds"] or limit, 2.0))
        rows.sort(key=lambda r: (r["peer_seconds"] is None, r["peer_seconds"], r["at_least"]))
        rows[0]["target"] = target
        return rows
