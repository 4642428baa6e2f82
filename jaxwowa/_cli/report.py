"""Solutions as text and as JSON fields."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

import jaxwowa as jw


def fields(solution: "jw.Solution") -> dict[str, Any]:
    """Return the scalar fields, ``x``, and for a bound its level and multiplier."""
    every = {field.name: getattr(solution, field.name) for field in dataclasses.fields(solution)}
    scalar = str | int | float | np.generic
    chosen = {name: value for name, value in every.items() if isinstance(value, scalar)}
    if solution.levels.size:
        chosen |= {"wowa": solution.levels[0], "multiplier": solution.multipliers[0]}
    return chosen | {"x": solution.x}


def summary(solutions: Sequence["jw.Solution"]) -> str:
    """Return a table with a row for each field and a column for each solution."""
    columns = [_describe(solution) for solution in solutions]
    for solution, column in zip(solutions, columns, strict=True):
        if solution.method == "smoothed" or solution.formulation == "reduced":
            column["seconds"] += " with compiling"
            break  # the second run reuses what the first one compiled
    rows = [f"{name:<12}" + "".join(f"{c[name]:<22}" for c in columns) for name in columns[0]]
    if len(solutions) == 2:
        rows.append(f"{'difference':<12}{abs(solutions[0].value - solutions[1].value):.1e}")
    return "\n".join(row.rstrip() for row in rows)


def _describe(solution: "jw.Solution") -> dict[str, str]:
    described = {
        "method": f"{solution.method} {solution.formulation}",
        "status": str(solution.status),
        "value": f"{solution.value:.10g}",
        "bound": f"{solution.bound:.10g}",
        "gap": f"{solution.gap:.1e}",
        "violation": f"{solution.violation:.1e}",
    }
    if solution.levels.size:
        described["wowa"] = f"{solution.levels[0]:.10g}"
        described["multiplier"] = f"{solution.multipliers[0]:.6g}"
    return described | {
        "iterations": str(solution.iterations),
        "seconds": f"{solution.seconds:.3g}",
    }


def decisions(solution: "jw.Solution", names: Sequence[str]) -> str:
    """Return a line for each decision that is not zero, after a blank line."""
    if not np.isfinite(solution.x).all():
        return ""
    held = np.flatnonzero(solution.x).tolist()
    width = max([len("decision"), *(len(names[j]) for j in held)]) + 2
    lines = ["", f"{'decision':<{width}} x"]
    lines += [f"{names[j]:<{width}}{solution.x[j]: .8g}" for j in held]
    if len(held) < len(names):
        lines.append(f"({len(names) - len(held)} more at 0)")
    return "\n".join(lines) + "\n"
