"""Write a problem as a linear program that other solvers can read."""

import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._files import atomic_file, require_folder
from ..._model.canonical import Canonical, canonical
from ..._model.problem import Problem
from ..._model.scaling import Scales
from .cost import require_memory
from .model import Model
from .program import Program, dual

_DROPPED = 1e-9  # readers commonly ignore coefficients up to this size
_LABEL_LENGTH = 64


class _Names(NamedTuple):
    columns: list[str]
    rows: list[str]


def write_mps(
    problem: Problem,
    path: str | os.PathLike[str],
    *,
    formulation: str = "primal",
    overwrite: bool = False,
) -> None:
    """Write the paper's ``"primal"`` or ``"dual"`` model of a problem as a free-format MPS file.

    The model is in the problem's own units, and its optimum is ``solve(problem).value``. Decision
    j is the primal's column ``x{j}``, followed by its label if it has one, and the dual's row of
    that name. Every coefficient is written in full; a warning says if some are so small that a
    reader may drop them. The file appears whole or not at all.

    >>> import jaxwowa as jw, pathlib, tempfile
    >>> problem = jw.Problem([[2, 0], [0, 1]], maximize=jw.Wowa([0.25, 0.75]))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jw.write_mps(problem, f"{folder}/model.mps")
    ...     pathlib.Path(folder, "model.mps").read_text().split()[:4]
    ['NAME', 'jaxwowa', 'OBJSENSE', 'MAX']
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jw.Problem, not {type(problem).__name__}")
    if formulation not in ("primal", "dual"):
        raise ValueError(f"formulation must be 'primal' or 'dual', not {formulation!r}")
    if formulation == "dual" and problem._region.integer.any():
        raise ValueError("integer variables need formulation='primal', not 'dual'")
    path = Path(path)
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; pass overwrite=True to replace it")
    require_folder(path)

    form = _in_own_units(problem)
    require_memory(form, formulation)
    model = Model(form, rescale=False)
    program, names, sign = _unscaled(model), _names(model), problem._sign
    if formulation == "dual":
        program, names, sign = *_dual(program, names), -sign
    _warn_of_small_coefficients(program)
    with atomic_file(path.resolve()) as file:
        file.writelines(f"{line}\n" for line in _lines(program, names, sign))


def _in_own_units(problem: Problem) -> Canonical:
    region = problem._region
    mass = 1.0 if problem._objective is None else problem._objective.mass or 1.0
    return canonical(problem, Scales(np.ones(region.lower.size), np.ones(region.b.size), 1.0, mass))


def _unscaled(model: Model) -> Program:
    """The primal with the problem's own objective.

    A bound's row is scaled up by a power of two if its products w'_k p_i could be dropped.
    """
    form, program = model.form, model.program
    factors = np.ones(program.A.shape[0])
    of_bounds = model.lifting.pairs[form.objective is not None :]
    for row, pairs in enumerate(of_bounds, start=form.region.b.size):
        needed = np.clip(10 * _DROPPED / pairs.cap.min(initial=1.0), 1.0, 1 / _DROPPED)
        factors[row] = np.exp2(np.ceil(np.log2(needed)))
    return replace(
        program,
        cost=program.cost * form.scales.objective,
        constant=program.constant * form.scales.objective + form.problem._constant,
        A=sparse.csc_array(sparse.diags_array(factors) @ program.A),
        row_upper=factors * program.row_upper,
    )


def _names(model: Model) -> _Names:
    form, lifting, region = model.form, model.lifting, model.form.region
    labels = form.problem._labels or [""] * form.cost.size
    plain = (re.sub(r"[^A-Za-z0-9.]+", "_", label)[:_LABEL_LENGTH] for label in labels)
    columns = [f"x{j}_{label}".rstrip("_") for j, label in enumerate(plain)]
    columns += [f"y{i}" for i in lifting.outcomes]
    bounds = [f"bound{j}" for j in range(len(form.bounds))]
    rows = [f"eq{i}" for i in range(region.equalities)]
    rows += [f"ub{i}" for i in range(region.b.size - region.equalities)]
    rows += bounds + [f"outcome{i}" for i in lifting.outcomes]
    prefixes = [""] * (form.objective is not None) + [f"{bound}_" for bound in bounds]
    for prefix, pairs in zip(prefixes, lifting.pairs, strict=True):
        places = [f"{i}_{k}" for i, k in zip(pairs.outcome, pairs.threshold, strict=True)]
        columns += [f"{prefix}t{k}" for k in range(pairs.mass.size)]
        columns += [f"{prefix}d{place}" for place in places]
        rows += [f"{prefix}z{place}" for place in places]
    return _Names(columns, rows)


def _dual(primal: Program, names: _Names) -> tuple[Program, _Names]:
    """The dual minimises the negative of the primal's objective."""
    program, origin, kept = dual(primal)
    constant = -(primal.constant + primal.cost[: origin.size] @ origin)
    sides = [f"side{j}" for j in range(program.cost.size - len(names.rows))]
    rows = [names.columns[j] for j in kept]
    return replace(program, constant=constant), _Names(names.rows + sides, rows)


def _warn_of_small_coefficients(program: Program) -> None:
    sizes = np.abs(program.A.data)
    small = sizes[(sizes > 0) & (sizes <= _DROPPED)]
    if small.size:
        warnings.warn(
            f"the file has {small.size} coefficients of at most {_DROPPED:g} (the least is "
            f"{small.min():.1e}), which some solvers drop on reading; if they matter, rescale "
            "the data or lower the reader's threshold",
            stacklevel=3,
        )


def _lines(program: Program, names: _Names, sign: int) -> Iterator[str]:
    """The file that minimises the program's objective, or maximises its negative if sign is -1."""
    low, high = program.row_lower, program.row_upper
    kinds = np.select([low == high, high < np.inf, low > -np.inf], ["E", "L", "G"], "N")
    yield "NAME jaxwowa"
    if sign < 0:
        yield "OBJSENSE\n    MAX"
    yield "ROWS\n N objective"
    yield from (f" {kind} {name}" for kind, name in zip(kinds, names.rows, strict=True))

    yield "COLUMNS"
    A, integer = program.A, np.zeros(program.cost.size, bool)
    if program.integer is not None:
        integer[: program.decisions] = program.integer
    for j, name in enumerate(names.columns):
        if integer[j]:
            yield f"    start{j} 'MARKER' 'INTORG'"
        yield f"    {name} objective {sign * program.cost[j] + 0.0}"
        span = slice(A.indptr[j], A.indptr[j + 1])
        for i, value in zip(A.indices[span].tolist(), A.data[span].tolist(), strict=True):
            yield f"    {name} {names.rows[i]} {value}"
        if integer[j]:
            yield f"    end{j} 'MARKER' 'INTEND'"

    yield "RHS"
    if program.constant:  # by convention the objective's right-hand side is minus its constant
        yield f"    rhs objective {-sign * program.constant}"
    sides = np.where(high < np.inf, high, low)
    for i in np.flatnonzero((sides != 0) & (kinds != "N")):
        yield f"    rhs {names.rows[i]} {sides[i]}"

    yield "BOUNDS"
    for j in np.flatnonzero((program.lower != 0) | (program.upper < np.inf) | integer).tolist():
        yield from _bound_lines(names.columns[j], program.lower[j], program.upper[j])
    yield "ENDATA"


def _bound_lines(name: str, lower: float, upper: float) -> list[str]:
    """Both sides are stated, because readers differ on the defaults of integer variables."""
    if lower == -np.inf and upper == np.inf:
        return [f" FR box {name}"]
    return [
        f" LO box {name} {lower}" if lower > -np.inf else f" MI box {name}",
        f" UP box {name} {upper}" if upper < np.inf else f" PL box {name}",
    ]
