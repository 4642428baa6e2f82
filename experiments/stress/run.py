"""Run many seeds and sum up."""

import time
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from tqdm import tqdm

from ..benchmark.table import markdown
from .generator import generate
from .judge import FAULTS, TOL, Outcome, applies, attempt
from .reference import solve_reference

REQUIRED_SHARE = 0.98  # solved by the smoothed method alone


def run(seeds: Iterable[int], methods: Sequence[str]) -> dict[str, Any]:
    """Print each fault and stall as it is found, and return a summary fit for JSON."""
    start = time.perf_counter()
    outcomes: dict[str, dict[int, Outcome]] = {method: {} for method in methods}
    statuses: Counter[str] = Counter()
    features: Counter[str] = Counter()
    for seed in tqdm(seeds, disable=None, unit="problem"):
        case = generate(seed)
        reference = solve_reference(case.twin)
        statuses[reference.status] += 1
        features.update(case.features)
        for method in (method for method in methods if applies(method, case)):
            outcome = outcomes[method][seed] = attempt(case, reference, method)
            if not outcome.solved:
                found = "; ".join(f"{name}: {detail}" for name, detail in outcome.faults.items())
                found = found or f"{outcome.status} on an {reference.status} problem"
                tqdm.write(f"seed {seed}, {method}: {found} [{', '.join(sorted(case.features))}]")
    tallies = {method: _tally(found) for method, found in outcomes.items() if found}
    return {
        "problems": statuses.total(),
        "tol": TOL,
        "seconds": time.perf_counter() - start,
        "statuses": dict(statuses),
        "features": dict(sorted(features.items())),
        "methods": tallies,
        "passed": all(_passes(method, list(found.values())) for method, found in outcomes.items()),
    }


def _tally(outcomes: dict[int, Outcome]) -> dict[str, Any]:
    found = outcomes.items()
    return {
        "problems": len(outcomes),
        "solved": sum(outcome.solved for outcome in outcomes.values()),
        "stalled": [seed for seed, outcome in found if not outcome.solved and not outcome.faults],
        "faults": {name: [seed for seed, o in found if name in o.faults] for name in FAULTS},
        "worst_error": max(outcome.error for outcome in outcomes.values()),
    }


def _passes(method: str, outcomes: list[Outcome]) -> bool:
    if any(outcome.faults for outcome in outcomes):
        return False
    if method == "smoothed":
        return sum(outcome.solved for outcome in outcomes) >= REQUIRED_SHARE * len(outcomes)
    return all(outcome.solved or outcome.beyond_precision for outcome in outcomes)


def describe(summary: dict[str, Any]) -> str:
    """The summary in Markdown."""
    rows = []
    for method, tally in summary["methods"].items():
        solved = f"{tally['solved']} ({tally['solved'] / tally['problems']:.1%})"
        counts = [len(tally["stalled"]), *(len(tally["faults"][name]) for name in FAULTS)]
        rows.append([method, tally["problems"], solved, *counts, f"{tally['worst_error']:.1e}"])
    table = markdown(["method", "problems", "solved", "stalled", *FAULTS, "worst error"], rows)
    statuses = ", ".join(f"{count} {status}" for status, count in summary["statuses"].items())
    verdict = "Passed" if summary["passed"] else "FAILED"
    heading = f"{verdict}: {summary['problems']} problems ({statuses}), {summary['seconds']:.0f} s."
    return f"{heading}\n\n{table}"
