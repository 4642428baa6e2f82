"""Run many problems and sum up."""

import multiprocessing
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from operator import itemgetter
from typing import Any

from tqdm import tqdm

from ..benchmark.table import markdown
from .families import RESCALED, SHARES, Trial, trial
from .outcome import FAULTS, TOL
from .templates import SEEDS_PER_TEMPLATE

AUTO_SHARE = 0.99  # of all the problems
SMOOTHED_SHARE = 0.98  # of the rescaled family
OPTIMUM_SHARE = 0.9  # of its problems that have an optimum


def plan(families: Sequence[str], count: int, first: int) -> list[tuple[str, int]]:
    """``count`` pairs of a family and a seed. Each family's seeds run on from ``first``."""
    spread = [(k / SHARES[family], family) for family in families for k in range(SHARES[family])]
    turns = [family for _, family in sorted(spread, key=itemgetter(0))]
    counts = Counter(turns[k % len(turns)] for k in range(count))
    return [(family, first + k) for family in counts for k in range(counts[family])]


def _trials(
    problems: Sequence[tuple[str, int]], work: Callable[[str, int], Trial], jobs: int
) -> Iterator[Trial]:
    columns = zip(*problems, strict=True)
    if jobs == 1:
        yield from map(work, *columns)
        return
    # HiGHS and JAX keep threads, which a fork would leave behind.
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(work, *columns, chunksize=SEEDS_PER_TEMPLATE)


def run(
    problems: Sequence[tuple[str, int]],
    methods: Sequence[str],
    jobs: int = 1,
    checks: Sequence[str] = (),
    *,
    rotate: bool = True,
) -> dict[str, Any]:
    """Print each fault and stall as it is found, and return a summary fit for JSON."""
    start, trials = time.perf_counter(), []
    work = partial(trial, methods=methods, checks=checks, rotate=rotate)
    for done in tqdm(_trials(problems, work, jobs), total=len(problems), disable=None):
        trials.append(done)
        unsolved = [(method, o) for method, o in done.outcomes.items() if not o.solved]
        for name, answers in done.checks.items():
            unsolved += [(f"{name} ({label})", o) for label, o in answers if o.faults]
        for label, outcome in unsolved:
            found = "; ".join(f"{name}: {detail}" for name, detail in outcome.faults.items())
            found = found or f"{outcome.status} on an {done.status} problem"
            features = ", ".join(sorted(done.features))
            tqdm.write(f"{done.family} {done.seed}, {label}: {found} [{features}]")
    families = {}
    for family in dict.fromkeys(done.family for done in trials):
        members = [done for done in trials if done.family == family]
        features_seen = Counter(feature for done in members for feature in done.features)
        families[family] = _summarise(members) | {"features": dict(sorted(features_seen.items()))}
    summary = _summarise(trials) | {"checks": {name: _tally_check(trials, name) for name in checks}}
    return summary | {
        "tol": TOL,
        "seconds": time.perf_counter() - start,
        "families": families,
        "passed": _passes(summary, families.get(RESCALED, {}).get("methods", {})),
    }


def _summarise(trials: list[Trial]) -> dict[str, Any]:
    methods = dict.fromkeys(m for done in sorted(trials, key=_breadth) for m in done.outcomes)
    return {
        "problems": len(trials),
        "statuses": dict(Counter(done.status for done in trials).most_common()),
        "faulty": sum(map(_is_faulty, trials)),
        "methods": {method: _tally(trials, method) for method in methods},
    }


def _is_faulty(done: Trial) -> bool:
    checked = (outcome for answers in done.checks.values() for _, outcome in answers)
    return any(outcome.faults for outcome in (*done.outcomes.values(), *checked))


def _breadth(done: Trial) -> int:
    """Puts first a problem that every method took, which has the methods in the order given."""
    return -len(done.outcomes)


def _tally(trials: list[Trial], method: str) -> dict[str, Any]:
    found = [(f"{t.family} {t.seed}", t.outcomes[method]) for t in trials if method in t.outcomes]
    return {
        "problems": len(found),
        "solved": sum(outcome.solved for _, outcome in found),
        "stalled": [name for name, outcome in found if not outcome.solved and not outcome.faults],
        "faults": {fault: [name for name, o in found if fault in o.faults] for fault in FAULTS},
        "worst_error": max(outcome.error for _, outcome in found),
    }


def _tally_check(trials: list[Trial], name: str) -> dict[str, Any]:
    """A problem is listed once under a fault, however many of its answers have it."""
    found = {
        f"{done.family} {done.seed}": [outcome for _, outcome in done.checks[name]]
        for done in trials
        if name in done.checks
    }
    answers = [outcome for outcomes in found.values() for outcome in outcomes]
    return {
        "problems": len(found),
        "answers": len(answers),
        "solved": sum(outcome.solved for outcome in answers),
        "optimal": sum(outcome.expected == "optimal" for outcome in answers),
        "faults": {
            fault: [key for key, each in found.items() if any(fault in o.faults for o in each)]
            for fault in FAULTS
        },
    }


def _passes(summary: dict[str, Any], rescaled: dict[str, Any]) -> bool:
    demands = (
        (summary["methods"].get("auto"), "problems", AUTO_SHARE),
        (rescaled.get("smoothed"), "problems", SMOOTHED_SHARE),
        (summary["checks"].get("optimum"), "optimal", OPTIMUM_SHARE),
    )
    met = (tally["solved"] >= share * tally[of] for tally, of, share in demands if tally)
    return not summary["faulty"] and all(met)


def _share(tally: dict[str, Any] | None) -> str:
    return f"{tally['solved']} ({tally['solved'] / tally['problems']:.1%})" if tally else ""


def _statuses(summary: dict[str, Any]) -> str:
    return ", ".join(f"{count} {status}" for status, count in summary["statuses"].items())


def describe(summary: dict[str, Any]) -> str:
    """The summary in Markdown: tables by method, by check, and by family."""
    verdict, methods = "Passed" if summary["passed"] else "FAILED", summary["methods"]
    size = f"{summary['problems']} problems ({_statuses(summary)})"
    faults = list(dict.fromkeys(name for tally in methods.values() for name in tally["faults"]))
    rows = []
    for method, tally in methods.items():
        counts = [len(tally["stalled"]), *(len(tally["faults"][name]) for name in faults)]
        error = f"{tally['worst_error']:.1e}"
        rows.append([method, tally["problems"], _share(tally), *counts, error])
    blocks = [
        f"{verdict}: {size}, {summary['seconds']:.0f} s.",
        markdown(["method", "problems", "solved", "stalled", *faults, "worst error"], rows),
    ]
    counted = ["problems", "answers", "solved"]
    rows = [
        [name, *map(tally.get, counted), *(len(tally["faults"][fault]) for fault in faults)]
        for name, tally in summary.get("checks", {}).items()
    ]
    if rows:
        blocks.append(markdown(["check", *counted, *faults], rows))
    rows = [
        [
            name,
            _statuses(family),
            family["faulty"],
            *map(_share, map(family["methods"].get, methods)),
        ]
        for name, family in summary.get("families", {}).items()
    ]
    if rows:
        blocks.append(markdown(["family", "problems", "with a fault", *methods], rows))
    return "\n\n".join(blocks)
