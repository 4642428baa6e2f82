"""Many problems of one shape: ``solve_batch`` against loops."""

import jaxwowa as jw

from . import task
from .clock import Timing, best, once
from .contest import Row, row, warm
from .peers import HIGHS_DUAL, Peer


def run(quick: bool) -> list[Row]:
    count, m, q, sample = (16, 12, 6, 2) if quick else (1000, 100, 50, 10)
    tasks = [task.criterion(m, q, seed=seed) for seed in range(count)]
    seconds, compiling, batch = warm(
        lambda: jw.solve_batch([t.problem() for t in tasks], method="smoothed")
    )
    checks = [jw.verify(t.problem(), batch[i]) for i, t in enumerate(tasks)]
    ours = {
        "case": f"{count} criterion problems, m = n = {m}, q = {q}",
        "ours": "solve_batch",
        "seconds": seconds,
        "compile_seconds": compiling,
        "certified": bool((batch.status == "optimal").all() and all(checks)),
        "error": max(check.gap for check in checks),
    }

    jw.solve(tasks[0].problem(), "smoothed")
    looping, solutions = best(lambda: [jw.solve(t.problem(), "smoothed") for t in tasks])
    worst = max(float(solution.gap) for solution in solutions)
    rows = [row(ours, "a loop of warm solve calls", Timing(looping), 2, peer_error=worst)]

    each, worst = min(_loop(peer, tasks[:sample]) for peer in HIGHS_DUAL)
    name = f"a loop of HiGHS's dual model (from {sample} problems)"
    return [*rows, row(ours, name, Timing(each * count), 50, peer_error=worst)]


def _loop(peer: Peer, tasks: list[task.Task]) -> tuple[float, float]:
    """The mean time and the worst error."""
    calls = [peer.prepare(t) for t in tasks]
    seconds, points = once(lambda: [call() for call in calls])
    errors = [t.error(x, t.optimum()) for t, x in zip(tasks, points, strict=True)]
    return seconds / len(tasks), max(errors)
