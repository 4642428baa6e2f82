"""Polyhedra that are degenerate, badly scaled or wide in range, and what their vertices cost."""

from fractions import Fraction
from functools import partial

import numpy as np
import pytest
from scipy import sparse

import jaxwowa as jw
from experiments.benchmark import families
from experiments.benchmark.polyhedra import directly
from experiments.stress.polyhedra import polyhedral
from jaxwowa._certify import polish, repair
from jaxwowa._model.precision import accurate_product


@pytest.fixture
def no_repair(monkeypatch):
    def refuse(*_):
        raise AssertionError("a vertex went to the iterative repair")

    for module in (repair, polish):
        monkeypatch.setattr(module, "least_change", refuse)


@pytest.mark.usefixtures("no_repair")
@pytest.mark.parametrize("formulation", ["auto", "primal", "dual"])
@pytest.mark.parametrize(
    ("family", "sizes"),
    [
        (families.capacity, (10, 12)),
        (families.flows, (15, 8)),
        (families.drawdown, (400, 10)),
        (families.mdp, (150, 4)),
        (families.dose, (30, 7)),
    ],
)
def test_a_vertex_is_certified_from_its_basis_alone(family, sizes, formulation):
    problem = jw.Problem(**family(*sizes))
    solution = jw.solve(problem, formulation=formulation)
    assert solution.status == "optimal"
    assert jw.verify(problem, solution).ok
    assert solution.value == pytest.approx(directly(partial(family, *sizes)).run(), rel=1e-6)


@pytest.mark.parametrize("seed", [1, 5, 6, 7, 10, 23, 24, 26])
def test_entries_down_to_1e_300_do_not_set_the_units(seed):
    case, reference = polyhedral(seed)
    assert "no tails" not in case.features
    solution = jw.solve(case.problem)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(reference.value, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_dive_does_not_count_through_the_range_of_a_whole_variable(seed):
    arguments = partial(families.shares, 26, 6, seed)
    solution = jw.solve(jw.Problem(**arguments()), time_limit=30)
    assert solution.status == "optimal"
    assert solution.x.max() > 5000
    assert solution.value == pytest.approx(directly(arguments).run(), rel=2e-6)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_an_accurate_product_keeps_what_cancellation_leaves(store):
    rng = np.random.default_rng(0)
    A = (
        rng.normal(size=(20, 30))
        * 10.0 ** rng.integers(-5, 6, (20, 30))
        * (rng.random((20, 30)) < 0.4)
    )
    x = rng.normal(size=30)
    offset = -A @ x
    exact = [
        float(sum((Fraction(a) * Fraction(b) for a, b in zip(row, x, strict=True)), Fraction(c)))
        for row, c in zip(A, offset, strict=True)
    ]
    np.testing.assert_allclose(accurate_product(store(A), x, offset), exact, rtol=1e-9)
