"""Leximin: shares of bandwidth against cvxpy-leximin, and a nucleolus against its first stage."""

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

import jaxwowa as jw

from . import families
from .clock import Call, Timing, in_new_process
from .contest import Arguments, Row, our_half, row, time_solve
from .task import Array

_MINUTE = 60.0
_SMALLEST, _GROWTH = 12, 1.5  # of the number of demands
_METHODS = "ordered_outcomes", "saturation"  # the first is its default


def _network(demands: int) -> dict[str, Any]:
    parts = families.bandwidth(demands, max(3 * demands // 10, 2))
    return {"C": parts["C"], "over": parts["over"]}


def _ours(arguments: Arguments) -> Call:
    def judge(solution: "jw.Solution") -> Row:
        return {"certified": solution.status == "optimal", "y": np.sort(solution.y)}

    return Call(partial(jw.leximin, **arguments()), judge)


def by_cvxpy(C: Any, over: "jw.Polyhedron", method: str) -> Array:
    """The outcomes in order, for x >= 0 and inequalities."""
    import cvxpy
    from cvxpy_leximin import Leximin, Problem

    x, y = cvxpy.Variable(C.shape[1], nonneg=True), cvxpy.Variable(C.shape[0])
    rows = [y == C @ x, over.A_ub @ x <= over.b_ub]
    Problem(Leximin([y[i] for i in range(y.size)]), rows).solve(method=method, solver="HIGHS")
    return np.sort(C @ x.value)


def _theirs(demands: int, method: str) -> Call:
    by_cvxpy(**_network(2), method=method)  # its imports and first-call costs
    return Call(partial(by_cvxpy, **_network(demands), method=method))


def _race(demands: int, peer: str, theirs: Timing, **more: Any) -> Row:
    timing = in_new_process(partial(_ours, partial(_network, demands)), _MINUTE)
    ours = our_half(f"leximin, bandwidth for {demands:,} demands", "jw.leximin", timing)
    y = ours.pop("y", None)
    if y is not None and theirs.result is not None:
        more["peer_error"] = float(np.abs(theirs.result / y - 1).max())
    return row(ours, peer, theirs, **more)


def run(quick: bool) -> Iterator[Row]:
    """At the largest size that the peer finishes. Its error is the largest relative difference
    between its outcomes and ours."""
    if find_spec("cvxpy_leximin") is None:
        note = "skipped: cvxpy-leximin is not installed"
        yield _race(6 if quick else 500, "cvxpy-leximin", Timing(None, note=note))
        return
    for method in _METHODS:
        demands = 6 if quick else _SMALLEST
        timing = in_new_process(partial(_theirs, demands, method), _MINUTE)
        # Its time grows at least as the square of the size, so a hopeless run is not begun.
        while not quick and timing.seconds and timing.seconds * _GROWTH**2 < _MINUTE:
            larger = round(demands * _GROWTH)
            trial = in_new_process(partial(_theirs, larger, method), _MINUTE)
            if trial.result is None:
                break
            demands, timing = larger, trial
        yield _race(demands, f"cvxpy-leximin, {method}", timing, first_target=20)


def _max_min(players: int) -> families.Parts:
    parts = families.bankruptcy(players)
    return parts | {"maximize": jw.Wowa(jw.weights.minimum(len(parts["C"])))}


def nucleolus(quick: bool) -> Iterator[Row]:
    players = 4 if quick else 14
    timing = in_new_process(partial(_ours, partial(families.bankruptcy, players)), _MINUTE)
    ours = our_half(f"nucleolus, {2**players - 2:,} coalitions", "jw.leximin", timing)
    ours.pop("y", None)
    first_stage = time_solve(partial(_max_min, players))
    yield row(ours, "one max-min solve", first_stage, 1 / 30, first_target=1 / 30)
