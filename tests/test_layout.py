"""The package keeps the layers and the public names that docs/architecture.md describes."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import jaxwowa as jw

ROOT = Path(__file__).parent.parent
LAYERS = [
    "_files",
    "weights",
    "_kernels",
    "_evaluate",
    "_model",
    "_solvers",
    "_sweeps",
    "plot",
    "_cli",
    "__main__",
]


def imports(folder):
    """Yield each module under ``folder`` with each name that it imports, both as lists of parts."""
    for path in (ROOT / folder).rglob("*.py"):
        module = list(path.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((module, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), ".".join(module[:-1]))
                yield from ((module, [*source.split("."), alias.name]) for alias in node.names)


def test_imports_point_up_the_layers():
    links = {
        (module[1], name[1])
        for module, name in imports("jaxwowa")
        if module[1] != "__init__"
        and name[0] == "jaxwowa"
        and name[1:] not in ([], ["__version__"])
    }
    assert ("_solvers", "_model") in links
    assert {
        (user, used) for user, used in links if LAYERS.index(used) > LAYERS.index(user)
    } == set()


@pytest.mark.parametrize("solver", ["smoothed", "highs"])
def test_a_solver_imports_nothing_of_the_other(solver):
    names = [name for _, name in imports(f"jaxwowa/_solvers/{solver}")]
    used = {name[2] for name in names if name[:2] == ["jaxwowa", "_solvers"]}
    assert used == {solver, "attempt", "progress"}


def test_experiments_import_only_public_names():
    names = {".".join(name) for _, name in imports("experiments") if name[0] == "jaxwowa"}
    assert "jaxwowa" in names
    assert [name for name in names if "._" in name] == []


@pytest.mark.parametrize("module", [jw.weights, jw.plot])
def test_a_public_module_shows_only_what_it_exports(module):
    assert {name for name in dir(module) if not name.startswith("_")} == set(module.__all__)
