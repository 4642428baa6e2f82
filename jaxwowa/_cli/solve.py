"""``jaxwowa solve``: the mix of a file's columns that has the best WOWA."""

from argparse import Namespace
from typing import Any

import numpy as np

import jaxwowa as jw

from . import figure, inputs, report
from .output import Exit, check_targets, csv_writer, print_json, save, tell
from .reading import Table


def run(options: Namespace) -> int:
    """Solve the problem, and print or save the solution."""
    sources = [options.file, options.w, options.p, options.lower, options.upper]
    check_targets([options.output, options.plot], sources, options.force)
    if options.plot is not None:
        figure.check(options.plot)
    table = inputs.read_file(options)
    problem, p = _problem(options, table)
    solutions = [_solve(problem, options.method, options)]

    # The files come first, so that nothing later can cost the result.
    saved = _save(solutions[0], table.names, p, options)
    interrupted = False
    if options.compare:
        other = "highs" if solutions[0].method == "smoothed" else "smoothed"
        try:
            solutions.append(_solve(problem, other, options))
        except (ValueError, MemoryError) as error:
            tell(f"--compare: {other} did not run: {error}")
        except KeyboardInterrupt:
            interrupted = True

    if options.json:
        fields = report.fields(solutions[0]) | {"names": table.names}
        if options.compare:
            fields["comparison"] = report.fields(solutions[1]) if solutions[1:] else None
        print_json(fields)
    else:
        print(report.summary(solutions))
        print(report.decisions(solutions[0], table.names), end="")
    for solution in solutions:
        if solution.status != "optimal":
            tell(f"{solution.method}: {solution.status}: {solution.message}")
    if interrupted:
        return Exit.INTERRUPTED
    if solutions[0].status != "optimal":
        return Exit.NOT_OPTIMAL
    return Exit.DONE if saved else Exit.FAILED


def _problem(options: Namespace, table: Table) -> tuple["jw.Problem", np.ndarray | None]:
    m, q = table.values.shape
    if not np.isfinite(table.values).all():
        i, j = np.argwhere(~np.isfinite(table.values))[0]
        raise ValueError(
            f"{options.file}: row {i + 1}, {table.names[j]}: {table.values[i, j]} is not finite"
        )
    region = _region(options, q)
    p = inputs.importance(options.p, table, m, "rows")
    rho = options.at_most if options.at_least is None else options.at_least
    concave = options.maximize if rho is None else options.at_least is not None
    w, risk_p, signed = inputs.weights(options, p, m, "lower" if concave else "upper")
    if callable(w) and not isinstance(w, jw.Quantifier):
        raise ValueError("a spline can be evaluated but not optimised; give its weights as numbers")
    risk = jw.Wowa(w, risk_p, signed=signed)
    _check_order(risk, concave, options)

    objective: Any = risk
    bounds = []
    if rho is not None:
        shares = np.ones(m) if p is None else p / p.max()
        objective = jw.Linear(shares / shares.sum())
        bounds = [risk >= rho if concave else risk <= rho]
    sense = {"maximize" if options.maximize else "minimize": objective}
    return jw.Problem(table.values, **sense, subject_to=bounds, over=region), p


def _check_order(risk: "jw.Wowa", concave: bool, options: Namespace) -> None:
    """Say in the terms of the command line what ``jw.Problem`` would refuse."""
    sign = -1 if concave else 1
    if risk._first_rise(sign) is None:
        return
    bounded = options.at_least is not None or options.at_most is not None
    flags = ("--at-least", "--at-most") if bounded else ("--maximize", "--minimize")
    flag, other = flags if concave else flags[::-1]
    need = "increasing" if concave else "decreasing"
    if risk._first_rise(-sign) is not None:
        remedy = "these are not monotone, so they can only be evaluated"
    elif options.tail:
        remedy = f"leave out --tail, or use {other}"
    else:
        remedy = f"use {other}, or weights in the reverse order"
    raise ValueError(
        f"{flag} needs {need} weights, where the first weighs the largest outcome, and --w "
        f"{options.w[:40]} is not {'concave' if concave else 'convex'}; {remedy}"
    )


def _region(options: Namespace, q: int) -> "jw.Simplex | jw.Polyhedron":
    limits = []
    for flag, spec in (("--lower", options.lower), ("--upper", options.upper)):
        limit = inputs.vector(flag, spec)
        if limit.size not in (1, q):
            raise ValueError(f"{flag} has {limit.size} numbers; give one, or one per decision: {q}")
        limits.append(np.broadcast_to(limit, q))
    lower, upper = limits
    if (empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        j = empty.argmax()
        raise ValueError(
            f"--lower {lower[j]:g} and --upper {upper[j]:g} leave decision {j + 1} no value"
        )
    if upper.sum() < 1 - 1e-9 or lower.sum() > 1 + 1e-9:
        tell(
            f"the decisions must sum to 1, but --lower and --upper allow only "
            f"{lower.sum():g} to {upper.sum():g}"
        )
    if not lower.any() and (upper == np.inf).all():
        return jw.Simplex()
    return jw.Polyhedron(A_eq=np.ones((1, q)), b_eq=[1.0], lower=lower, upper=upper)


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
