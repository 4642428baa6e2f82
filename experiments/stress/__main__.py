"""Solve seeded problems by every method, and exit with 1 if any answer is wrong."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from ..benchmark.record import environment, save
from .calls import METHODS
from .checks import CHECKS
from .families import SHARES
from .run import describe, plan, run


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.stress", description=__doc__)
    parser.add_argument("--count", type=int, default=1200, help="problems in all (default 1200)")
    parser.add_argument("--first", type=int, default=0, help="each family's first seed (default 0)")
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds of each family instead")
    parser.add_argument("--families", default=",".join(SHARES), help="default: %(default)s")
    parser.add_argument("--methods", default=",".join(METHODS), help="default: %(default)s")
    parser.add_argument("--checks", default=",".join(CHECKS), help="none, or from: %(default)s")
    parser.add_argument(
        "--every-check", action="store_true", help="run each of the checks on each problem"
    )
    parser.add_argument("--jobs", type=int, default=1, help="how many processes (default 1)")
    parser.add_argument("--output", type=Path, help="store the summary in this JSON file")
    options = parser.parse_args(arguments)
    families, methods = options.families.split(","), options.methods.split(",")
    checks = [] if options.checks == "none" else options.checks.split(",")
    for flag, given, known in (
        ("--families", families, SHARES),
        ("--methods", methods, METHODS),
        ("--checks", checks, CHECKS),
    ):
        if not set(given) <= set(known):
            parser.error(f"{flag} takes a comma-separated list from {', '.join(known)}")
    if options.jobs < 1:
        parser.error("--jobs must be at least 1")
    problems = [(family, seed) for family in families for seed in options.seeds or ()]
    problems = problems or plan(families, options.count, options.first)
    if not problems or min(seed for _, seed in problems) < 0:
        parser.error("give at least one seed, and none below 0")

    summary = run(problems, methods, options.jobs, checks, rotate=not options.every_check)
    print(describe(summary))
    if options.output:
        save(options.output, {"environment": environment(), **summary})
    return 0 if summary["passed"] else 1


if __name__ == "__main__":
    sys.exit(main())
