"""Write the tables and the findings from the stored results."""

import textwrap
from pathlib import Path

from . import findings, tables
from .profiles import SWEEPS, TOLERANCES, Profile
from .render import escape_latex, latex, markdown
from .results import Results, load


def _conditions(results: Results, profile: Profile) -> str:
    """Say what ran, on what, and within which limits."""
    machines = {
        f"{run['processor']} ({run['cores']} cores; JAX on {run['devices'][0]}, {run['backend']} "
        f"back end) with jaxwowa {run['versions']['jaxwowa']}, JAX {run['versions']['jax']} and "
        f"HiGHS {run['versions']['highspy']}"
        for run in results.runs
    }
    sentences = [f"Run on {' and on '.join(sorted(machines))}."]
    sentences.append(f"A cell has {profile.instances} instances.")
    for name, methods in SWEEPS.items():
        limits = {row["time_limit"] for row in results.rows(*methods) if row["m"] in profile.m}
        if limits:
            sentences.append(
                f"{' and '.join(methods).capitalize()}: tolerance {TOLERANCES[name]:g}, "
                f"time limit {max(limits):g} s."
            )
    sentences.append(f"Beyond the paper's sizes the limit is {profile.large_limit:g} s.")
    return " ".join(sentences)


def write_report(profile: Profile, folder: Path) -> list[Path]:
    """Write ``tables`` and ``findings`` as .md and .tex into ``folder``, and return the paths."""
    results = load(folder)
    stored = {key.m for key in results.cells} - {*profile.m, *profile.large_m}
    if stored:
        raise ValueError(f"{folder} has m = {min(stored)}, so it is from another --profile")
    conditions = _conditions(results, profile)
    documents = {
        "tables": (tables.LEGEND, tables.all_tables(results, profile)),
        "findings": (findings.LEGEND, findings.findings(results, profile)),
    }
    written = []
    for name, (legend, content) in documents.items():
        notes = [textwrap.fill(note, 100, break_on_hyphens=False) for note in (conditions, legend)]
        # LaTeX holds only a few floats in waiting, so the page is cleared after every fourth.
        floats = [latex(t) + "\n\\clearpage" * (i % 4 == 3) for i, t in enumerate(content)]
        parts = {
            ".md": [f"# {name.capitalize()}", *notes, *map(markdown, content)],
            ".tex": [r"% Needs \usepackage{booktabs}.", *map(escape_latex, notes), *floats],
        }
        for suffix, blocks in parts.items():
            written.append(folder / f"{name}{suffix}")
            written[-1].write_text("\n\n".join(blocks) + "\n", encoding="utf-8")
    return written
