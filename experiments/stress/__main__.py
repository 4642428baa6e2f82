"""Solve seeded problems by every method, and exit with 1 if any answer is wrong."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from ..benchmark.record import environment, save
from .judge import METHODS
from .run import describe, run


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.stress", description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="how many seeds (default 1000)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (default 0)")
    parser.add_argument("--seeds", type=int, nargs="+", help="these seeds instead")
    parser.add_argument("--methods", default=",".join(METHODS), help="default: %(default)s")
    parser.add_argument("--output", type=Path, help="store the summary in this JSON file")
    options = parser.parse_args(arguments)
    methods = options.methods.split(",")
    if not set(methods) <= set(METHODS):
        parser.error(f"--methods takes a comma-separated list from {', '.join(METHODS)}")
    seeds = options.seeds or range(options.first, options.first + options.count)
    if not seeds or min(seeds) < 0:
        parser.error("give at least one seed, and none below 0")

    summary = run(seeds, methods)
    print(describe(summary))
    if options.output:
        save(options.output, {"environment": environment(), **summary})
    return 0 if summary["passed"] else 1


if __name__ == "__main__":
    sys.exit(main())
