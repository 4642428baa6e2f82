"""Run a sweep: decide which rows are left, solve them and record them."""

import contextlib
import hashlib
import json
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike
from tqdm.auto import tqdm

from .._model.problem import Problem
from . import hosts, store
from .fingerprint import fingerprint
from .grid import Axes, Point, as_scalar, expand
from .paper import paper_problem
from .solving import RESULTS, Measure, Solver, Task, check_solver_options
from .table import Table, load_sweep

Skip = Callable[[dict[str, Any], Sequence[store.Row]], bool]


def _manifest(
    points: Sequence[Point], options: Mapping[str, Any], measures: Mapping[str, Measure]
) -> dict[str, Any]:
    """Describe the sweep. Its ``id`` changes with anything that changes a row's meaning."""
    axes: dict[str, dict[Any, None]] = {}
    for point in points:
        for name, label in point.labels.items():
            axes.setdefault(name, {})[label] = None
    inputs = {**axes, "method": None, "formulation": None}
    columns = ["row", *inputs, *RESULTS, *measures]
    for name in columns:
        if name == "run" or columns.count(name) > 1:
            raise ValueError(f"the table has a column {name!r} already; rename the axis or measure")
    plain = {name: as_scalar(value) for name, value in options.items()}
    content = json.dumps([[point.labels for point in points], plain, [*measures]], sort_keys=True)
    return {
        "id": hashlib.sha256(content.encode()).hexdigest()[:16],
        "rows": len(points),
        "axes": {name: list(labels) for name, labels in axes.items()},
        "options": plain,
        "columns": columns,
    }


def _parameters(point: Point) -> dict[str, Any]:
    solver = {name: point.options[name] for name in ("method", "formulation")}
    return {**solver, **point.labels}


def _task(build: Callable[..., Problem], point: Point) -> Task:
    try:
        problem = build(**point.arguments)
    except Exception as error:
        error.add_note(f"while building the sweep's row {point.labels}")
        raise
    if not isinstance(problem, Problem):
        raise TypeError(f"build must return a jw.Problem, got {type(problem).__name__}")
    return Task(point, problem)


def _check_same_problems(
    build: Callable[..., Problem], points: Sequence[Point], solved: Mapping[int, store.Row]
) -> None:
    """Rebuild a few solved rows: the grid cannot show that the builder or its data changed."""
    indices = sorted(solved)
    sample = set(indices[:1] + indices[-1:])
    # The first row of each labelled object too, since a label hides what it stands for.
    labelled = {
        (name, points[index].labels[name]): index
        for index in reversed(indices)
        for name, value in points[index].arguments.items()
        if value is not points[index].labels[name]
    }
    for index in sorted(sample.union(labelled.values())):
        if fingerprint(_task(build, points[index]).problem) != solved[index]["instance"]:
            raise ValueError(
                f"the folder holds a different sweep: row {points[index].labels} now builds "
                "another problem. Give a new folder, or restore the builder, its data and its seeds"
            )


def _work(
    folder: Path,
    manifest: Mapping[str, Any],
    points: Sequence[Point],
    build: Callable[..., Problem],
    solver: Solver,
    skip: Skip | None,
    progress: bool,
) -> None:
    """Solve this host's remaining rows, saving each as it finishes."""
    recorded, _ = store.read(folder)
    solved = {index: row for index, row in recorded.items() if row["status"] != store.NOT_RUN}
    _check_same_problems(build, points, solved)
    finished = list(solved.values())
    share = hosts.own_share(points)
    left = [point for point in share if point.index not in solved]
    run = {"sweep": manifest["id"], **hosts.describe_run(solver.devices)}
    run["columns"] = manifest["columns"]
    if jax.process_count() > 1 and left:
        store.append(folder, run, [])  # shows the other hosts that the folder is shared

    def row(point: Point, results: Mapping[str, Any]) -> store.Row:
        return {
            **dict.fromkeys(run["columns"]),
            "row": point.index,
            **_parameters(point),
            **results,
        }

    def tasks() -> Iterator[Task]:
        for point in left:
            if skip is None or not skip(_parameters(point), finished):
                yield _task(build, point)
                continue
            if point.index not in recorded:
                store.append(folder, run, [row(point, {"status": store.NOT_RUN})])
            bar.update()

    hidden = not progress or jax.process_index() > 0
    with tqdm(total=len(share), initial=len(share) - len(left), unit="row", disable=hidden) as bar:
        for results in solver.solve_all(tasks()):
            rows = [row(point, result) for point, result in results]
            store.append(folder, run, rows)
            finished.extend(rows)
            bar.update(len(rows))


def sweep(
    grid: Axes | Sequence[Axes],
    build: Callable[..., Problem] | None = None,
    *,
    path: str | os.PathLike[str] | None = None,
    method: str = "smoothed",
    formulation: str = "auto",
    tol: float = 1e-6,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    dtype: DTypeLike = "float64",
    timed: bool = False,
    measures: Mapping[str, Measure] | None = None,
    skip: Skip | None = None,
    devices: Sequence[jax.Device] | None = None,
    batch_size: int = 256,
    progress: bool = True,
) -> Table:
    """Solve a problem for each row of a grid, and return a tidy table of the results.

    Smoothed rows of one shape go through ``solve_batch`` on all local devices. Under
    ``jax.distributed`` each process makes the same call, solves its share and gets all the rows.

    Args:
        grid: A dict from an axis's name to its values, or a list of such dicts. An axis of arrays
            or other objects is a dict from label to object. The axes ``method``, ``formulation``,
            ``tol``, ``time_limit``, ``max_iterations`` and ``dtype`` go to the solver, in place of
            the options of those names; all others go to ``build`` as keywords.
        build: A function that returns a ``Problem``. The default builds the paper's instances from
            ``m``, ``q`` and any of ``n``, ``seed``, ``kind``, ``importance``, ``w`` and ``rho``.
        path: A folder in which rows are saved as they finish. The same call resumes from it, and a
            different sweep is refused.
        method, formulation, tol, time_limit, max_iterations, dtype: As for ``solve``. A batch
            gets the sum of its rows' time limits.
        timed: Solve each row alone and warm, so that ``seconds`` is its own time and not its share
            of a batch.
        measures: Further columns, each a function of ``(problem, solution)`` that gives a scalar.
        skip: A function of a row's parameters and the list of rows solved so far. If it returns
            true, the row gets the status ``not_run``; a rerun asks again.
        devices: The devices for batches; by default all local ones.
        batch_size: The most rows in a batch, which is also the most that are saved at once.
        progress: Show a progress bar on standard error.

    Returns:
        A dict of columns, which ``pandas.DataFrame`` opens, with the attributes ``rows``, ``runs``,
        ``options`` and ``missing`` and the method ``to_csv``.

    >>> import jaxwowa as jw
    >>> table = jw.sweep({"m": [5, 10], "q": 3, "seed": range(2)}, method="highs", progress=False)
    >>> table["m"].tolist(), set(table["status"])
    ([5, 5, 10, 10], {'optimal'})
    """
    options: dict[str, Any] = {
        "method": method,
        "formulation": formulation,
        "tol": tol,
        "time_limit": time_limit,
        "max_iterations": max_iterations,
        "dtype": dtype,
    }
    points = expand(grid, options)
    check_solver_options(points)
    options["dtype"] = np.dtype(dtype).name
    solver = Solver(timed, measures or {}, devices, batch_size)
    manifest = _manifest(points, {**options, "timed": timed}, solver.measures)
    if not callable(build := build or paper_problem):
        raise TypeError(
            "build must be a function that returns a jw.Problem; give a folder as path="
        )
    if path is None and jax.process_count() > 1:
        raise ValueError("with several hosts, give a path on a file system that they all share")

    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if path is None else path)
        store.claim(folder, manifest)
        _work(folder, manifest, points, build, solver, skip, progress)
        if jax.process_count() > 1:
            hosts.wait_for_others(folder, len(points))
        return load_sweep(folder)
