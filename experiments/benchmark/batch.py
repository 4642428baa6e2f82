"""Many problems of one shape: ``solve_batch`` against loops."""

import os
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import sparse

import jaxwowa as jw

from . import families, task
from .clock import Call, Timing, in_new_process, once
from .contest import Row, our_half, row
from .families import Parts
from .peers import HIGHS_DUAL, Peer

_LIMIT = 60.0
_HOST_SECONDS = 3e-4
_GENERAL = "an L1 term", "overlapping rows", "free variables", "a sparse C"
_BATCHES: list[tuple[Callable[..., Parts], int, tuple[int, int]]] = [
    (families.cvar_bound, 20, (10_000, 10)),
    (families.cvar, 200, (100, 10)),
    (families.gini, 200, (20, 10)),
    (families.gini, 100, (500, 20)),
    (families.regression, 50, (100, 5)),
    (families.districts, 40, (50, 10)),
    (families.bandwidth, 40, (50, 15)),
    (families.mdp, 40, (50, 4)),
    (families.assignment, 20, (30, 30)),
    (families.capacity, 20, (10, 24)),
]


def run(quick: bool) -> Iterator[Row]:
    count, m, q, sample = (16, 12, 6, 2) if quick else (1000, 100, 50, 10)
    tasks = [task.criterion(m, q, seed=seed) for seed in range(count)]
    make = partial(_arguments, tasks)
    together = in_new_process(partial(_together, make), _LIMIT, repeat_below=_LIMIT)
    ours = our_half(f"{count} criterion problems, m = n = {m}, q = {q}", "solve_batch", together)

    loop = in_new_process(partial(_one_by_one, make), _LIMIT, repeat_below=_LIMIT)
    yield row(ours, "a loop of solve calls", loop, 2, peer_error=loop.result)

    each, worst = min(_loop(peer, tasks[:sample]) for peer in HIGHS_DUAL)
    name = f"a loop of HiGHS's dual model (from {sample} problems)"
    timing = Timing(each * count, first=each * count, repeated=False)
    yield row(ours, name, timing, 60, peer_error=worst)

    host = in_new_process(partial(_barely_iterating, tasks), _LIMIT, repeat_below=_LIMIT)
    share = Timing(host.seconds and host.seconds / count, host.result, note=host.note)
    ours = our_half(ours["case"], "the host's share of each: one core, at tol = 0.5", share)
    yield row(ours, "a limit", Timing(_HOST_SECONDS), 1)

    count, m, q = (4, 12, 6) if quick else (300, 200, 40)
    for kind in _GENERAL[: 1 if quick else None]:
        make = partial(_general, kind, count, m, q)
        together = in_new_process(partial(_together, make), _LIMIT, repeat_below=_LIMIT)
        loop = in_new_process(partial(_one_by_one, make), _LIMIT, repeat_below=_LIMIT)
        ours = our_half(f"{count} with {kind}, m = n = {m}, q = {q}", "solve_batch", together)
        yield row(ours, "a loop of solve calls", loop, 2, peer_error=loop.result)


def loops(quick: bool) -> Iterator[Row]:
    """With default options, on families that take each of the routes."""
    for family, count, sizes in [(families.cvar, 4, (12, 3))] if quick else _BATCHES:
        make = partial(_seeded, family, count, sizes)
        together = in_new_process(partial(_together, make, "auto"), _LIMIT, repeat_below=_LIMIT)
        loop = in_new_process(partial(_one_by_one, make, "auto"), _LIMIT, repeat_below=_LIMIT)
        case = f"{count} of {family.__name__}, {sizes[0]:,} x {sizes[1]:,}"
        # Where both take the same route, they differ by timing noise alone.
        yield row(our_half(case, "solve_batch", together), "a loop of solve calls", loop, 1 / 1.1)


def _seeded(family: Callable[..., Parts], count: int, sizes: tuple[int, int]) -> list[Parts]:
    return [family(*sizes, seed) for seed in range(count)]


def _general(kind: str, count: int, m: int, q: int) -> list[Parts]:
    """The criterion problem, with something beyond a dense matrix on a simplex."""
    found = []
    budget: Parts = {"A_eq": np.ones((1, q)), "b_eq": 1}
    for seed in range(count):
        (C, w, p), rng = jw.paper_instance(m, q, seed=seed), np.random.default_rng(seed)
        parts: Parts = {"C": C, "maximize": jw.Wowa(w, p)}
        if kind == "an L1 term":
            parts["maximize"] -= jw.L1(np.full(q, 1 / q), 0.002)
        elif kind == "overlapping rows":
            A = rng.random((5, q))
            parts["over"] = jw.Polyhedron(**budget, A_ub=A, b_ub=A.mean(axis=1))
        elif kind == "free variables":  # with most of the means taken out, there is no arbitrage
            parts |= {"C": C - 0.95 * (p @ C), "over": jw.Polyhedron(**budget, lower=-np.inf)}
        else:
            parts["C"] = sparse.csr_array(C * (rng.random(C.shape) < 0.2))
        found.append(parts)
    return found


def _arguments(tasks: list[task.Task]) -> list[Parts]:
    return [each.arguments() for each in tasks]


def _barely_iterating(tasks: list[task.Task]) -> Call:
    """At so loose a tolerance, a batch is prepared and audited in full but takes few steps."""
    os.environ.update(JAXWOWA_DEVICE="cpu", JAXWOWA_NUM_THREADS="1")
    problems = [each.problem() for each in tasks]

    def judge(batch: "jw.Solution") -> Row:
        optimal = all(batch[i].status == "optimal" for i in range(len(tasks)))
        return {"certified": optimal, "iterations": float(np.mean(batch.iterations))}

    return Call(partial(jw.solve_batch, problems, "smoothed", tol=0.5), judge)


def _together(make: Callable[[], list[Parts]], method: str = "smoothed") -> Call:
    solve_batch, Problem, members = jw.solve_batch, jw.Problem, make()

    def judge(batch: "jw.Solution") -> Row:
        checks = [jw.verify(Problem(**each), batch[i]) for i, each in enumerate(members)]
        optimal = all(batch[i].status == "optimal" for i in range(len(members)))
        return {"certified": optimal and all(checks), "error": max(c.gap for c in checks)}

    return Call(lambda: solve_batch([Problem(**each) for each in members], method), judge)


def _one_by_one(make: Callable[[], list[Parts]], method: str = "smoothed") -> Call:
    solve, Problem, members = jw.solve, jw.Problem, make()
    return Call(lambda: max(float(solve(Problem(**each), method).gap) for each in members))


def _loop(peer: Peer, tasks: list[task.Task]) -> tuple[float, float]:
    """The mean time and the worst error."""
    calls = [peer.prepare(t) for t in tasks]
    seconds, points = once(lambda: [call() for call in calls])
    errors = [t.error(x, t.optimum()) for t, x in zip(tasks, points, strict=True)]
    return seconds / len(tasks), max(errors)
