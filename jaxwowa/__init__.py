"""Ordered weighted averages: fast evaluation and certified optimisation.

``w[0]`` weighs the largest outcome. Names load on first use, so that the command line can
answer ``--help`` without importing JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_SUBMODULES = ("plot", "weights")
_EXPORTS = {
    "._evaluate": (
        "cvar",
        "gini",
        "lorenz",
        "owa",
        "quantile",
        "subgradient",
        "value_and_subgradient",
        "wowa",
    ),
    "._evaluate.smoothed": ("smoothed_wowa",),
    "._evaluate.stream": ("stream",),
    "._kernels.native": ("backend",),
    "._model.criteria": ("Linear", "Wowa"),
    "._model.instances": ("paper_instance",),
    "._model.problem": ("Problem",),
    "._model.regions": ("Polyhedron", "Simplex"),
    "._model.solution": ("Solution", "Status"),
    "._model.verify": ("verify",),
    "._solvers.batch": ("solve_batch",),
    "._solvers.frontier": ("frontier",),
    "._solvers.highs.mps": ("write_mps",),
    "._solvers.nonlinear": ("solve_nonlinear",),
    "._solvers.solve": ("solve",),
    "._sweeps": ("load_sweep", "sweep"),
    ".weights._orness": ("andness", "orness"),
    ".weights._quantifier": ("Quantifier",),
    ".weights._vectors": ("normalize",),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _SUBMODULES:
            return import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(_HOMES[name], __name__), name)
        return value

    def __dir__() -> list[str]:
        return sorted([*_HOMES, *_SUBMODULES, "__version__"])
