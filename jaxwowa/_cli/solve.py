"""``jaxwowa solve``: the mix of a file's columns that has the best WOWA."""

from argparse import Namespace

import numpy as np

import jaxwowa as jw

from . import figure, inputs, report
from .output import Exit, check_targets, csv_writer, print_json, save, tell
from .statement import state


def run(options: Namespace) -> int:
    """Solve the problem, and print or save the solution."""
    sources = [options.file, options.w, options.p, options.lower, options.upper]
    sources += [options.holdings, options.cost, options.buy_in]
    check_targets([options.output, options.plot], sources, options.force)
    if options.plot is not None:
        figure.check(options.plot)
    table = inputs.read_file(options)
    statement = state(options, table)
    problem = statement.problem
    interrupted = False
    try:
        solutions = [_solve(problem, options.method, options)]
    except KeyboardInterrupt as interrupt:
        if not hasattr(interrupt, "solution"):
            raise
        solutions, interrupted = [interrupt.solution], True

    # The files come first, so that nothing later can cost the result.
    saved = _save(solutions[0], table.names, statement.p, options)
    if options.compare and not interrupted:
        other = "highs" if solutions[0].method == "smoothed" else "smoothed"
        try:
            solutions.append(_solve(problem, other, options))
        except (ValueError, MemoryError) as error:
            tell(f"--compare: {other} did not run: {error}")
        except KeyboardInterrupt:
            interrupted = True

    parts = [statement.parts(solution) for solution in solutions]
    if options.json:
        first, *others = map(report.fields, solutions, parts)
        comparison = {"comparison": others[0] if others else None} if options.compare else {}
        print_json(first | {"names": table.names} | comparison)
    else:
        print(report.summary(solutions, parts))
        print(report.decisions(solutions[0], table.names), end="")
    for solution in solutions:
        if solution.status != "optimal":
            tell(f"{solution.method}: {solution.status}: {solution.message}")
    if interrupted:
        return Exit.INTERRUPTED
    if solutions[0].status != "optimal":
        return Exit.NOT_OPTIMAL
    return Exit.DONE if saved else Exit.FAILED


def _solve(problem: "jw.Problem", method: str, options: Namespace) -> "jw.Solution":
    # With --compare, the formulation is for whichever of the two runs is HiGHS.
    unused = options.compare and method == "smoothed"
    return jw.solve(
        problem,
        method=method,
        formulation="auto" if unused else options.formulation,
        tol=options.tol,
        time_limit=options.time_limit,
        max_iterations=options.max_iterations,
        progress=options.progress,
    )


def _save(
    solution: "jw.Solution", names: list[str], p: np.ndarray | None, options: Namespace
) -> bool:
    """Write the files that were asked for, and say whether all of them were written."""
    writers = {}
    if options.output is not None:
        rows = zip(names, solution.x.tolist(), strict=True)
        writers[options.output] = csv_writer(["decision", "x"], rows)
    if options.plot is not None:
        tail = "lower" if options.maximize else "upper"
        writers[options.plot] = figure.writer(options.plot, solution, p, tail)
    if writers and (solution.status == "unbounded" or not np.isfinite(solution.x).all()):
        tell(f"there is no solution to write to {' or '.join(writers)}")
        return False
    outcomes = [save(name, write, options.force) for name, write in writers.items()]
    return all(outcomes)
