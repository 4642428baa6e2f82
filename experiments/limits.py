"""Measure how late each entry point returns after a time limit, and after Ctrl-C."""

import argparse
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

import jaxwowa as jw

from .benchmark import families

Call = Callable[..., Any]  # takes time_limit
SHARE, SECONDS = 0.1, 0.3  # by which a limit may be overrun
MOMENTS = 1e-6, 0.02, 0.15, 0.6, 2.0


def _solve(parts: families.Parts, method: str = "auto", formulation: str = "auto") -> Call:
    return partial(jw.solve, jw.Problem(**parts), method, formulation=formulation)


def _free(m: int, q: int) -> Call:
    rng = np.random.default_rng(0)
    loss, free = jw.Wowa(jw.weights.linear(m)), jw.Polyhedron(lower=-np.inf)
    C, offset = rng.normal(size=(m, q)), rng.normal(size=m)
    return _solve({"C": C, "offset": offset, "minimize": loss, "over": free})


def _holdings(m: int, q: int, formulation: str = "auto") -> Call:
    return _solve(families.linear(m, q) | {"subject_to": [jw.Count() <= 5]}, "auto", formulation)


def _value_at_risk(m: int, q: int) -> Call:
    risk = jw.Wowa(np.arange(m) == m // 20)
    return _solve({"C": -families.returns(m, q), "minimize": risk, "nonconvex": True})


def _batch(count: int) -> Call:
    problems = [jw.Problem(**families.linear(50, 20, seed)) for seed in range(count)]
    return partial(jw.solve_batch, problems)


def _frontier(m: int, q: int) -> Call:
    parts = families.cvar(m, q)
    return partial(jw.frontier, parts["C"], parts["minimize"], 50)


def _leximin(m: int, links: int) -> Call:
    parts = families.bandwidth(m, links)
    return partial(jw.leximin, parts["C"], over=parts["over"])


CASES: dict[str, Callable[[], Call]] = {
    "CVaR, 20,000 x 14": lambda: _solve(families.cvar(20_000, 14)),
    "CVaR, 1,000,000 x 20": lambda: _solve(families.cvar(1_000_000, 20)),
    "CVaR, 100,000 x 100, smoothed": lambda: _solve(families.cvar(100_000, 100), "smoothed"),
    "drawdown, 5,000 x 50, smoothed": lambda: _solve(families.drawdown(5000, 50), "smoothed"),
    "600 free decisions, 20,000 outcomes": lambda: _free(20_000, 600),
    "regression, 10,000 x 400": lambda: _solve(families.regression(10_000, 400)),
    "MDP, 2,500 states": lambda: _solve(families.mdp(2500, 20)),
    "the primal model, m = n = 800": lambda: _solve(families.linear(800, 100), "highs", "primal"),
    "the dual model, m = n = 1,200": lambda: _solve(families.linear(1200, 100), "highs", "dual"),
    "5 of 200 stocks, 20,000 days": lambda: _holdings(20_000, 200),
    "5 of 60 stocks, HiGHS's search": lambda: _holdings(150, 60, "primal"),
    "value at risk, 50,000 x 50": lambda: _value_at_risk(50_000, 50),
    "a batch of 5,000": lambda: _batch(5000),
    "a frontier, 100,000 x 30": lambda: _frontier(100_000, 30),
    "leximin, 2,000 demands": lambda: _leximin(2000, 400),
}


def after_limit(call: Call, limit: float) -> float:
    began = perf_counter()
    call(time_limit=limit)
    return perf_counter() - began - (1 + SHARE) * limit


def after_interrupt(call: Call, moment: float) -> float:
    """Not positive if the call was over by then."""
    timer, began = threading.Timer(moment, signal.raise_signal, [signal.SIGINT]), perf_counter()
    try:
        timer.start()
        call(time_limit=10 * max(MOMENTS))  # which ends a thread that HiGHS keeps busy
        timer.cancel()
        timer.join()
    except KeyboardInterrupt:
        return perf_counter() - began - moment
    return 0.0


def _when_idle(measure: Callable[[Call, float], float], call: Call, moment: float) -> float:
    for thread in threading.enumerate():
        if thread is not threading.current_thread() and not thread.daemon:
            thread.join()
    return measure(call, moment)


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 1 if any call was too late."""
    parser = argparse.ArgumentParser("python -m experiments.limits", description=__doc__)
    parser.add_argument("--only", default="", metavar="TEXT", help="cases whose name has this")
    options = parser.parse_args(arguments)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    print(
        "| case | most seconds past a limit plus 10% | most seconds after Ctrl-C |\n|---|---|---|"
    )
    worst = 0.0
    for name in (name for name in CASES if options.only in name):
        call = CASES[name]()
        late = [
            max(0.0, *(_when_idle(measure, call, moment) for moment in moments))
            for measure, moments in ((after_limit, MOMENTS), (after_interrupt, MOMENTS[1:-1]))
        ]
        print(f"| {name} | {late[0]:.2f} | {late[1]:.2f} |", flush=True)
        worst = max(worst, *late)
    return int(worst > SECONDS)


if __name__ == "__main__":
    sys.exit(main())
