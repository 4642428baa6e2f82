"""No call can change a problem, or an array of the user's."""

from dataclasses import is_dataclass

import numpy as np
import pytest
from scipy import sparse

import jaxwowa as jw
from jaxwowa._model.problem import lower
from jaxwowa._model.regions import Region
from jaxwowa._presolve.presolve import presolve


def arrays_in(value):
    if isinstance(value, np.ndarray):
        yield value
    elif sparse.issparse(value):
        yield from (value.data, value.indices, value.indptr)
    elif isinstance(value, tuple):
        for part in value:
            yield from arrays_in(part)
    elif is_dataclass(value) or type(value).__module__.startswith("jaxwowa"):
        yield from arrays_in(tuple(vars(value).values()))


def unsorted(rows):
    A = sparse.csr_array(np.array(rows, float)[:, ::-1])
    return sparse.csr_array((A.data, A.shape[1] - 1 - A.indices, A.indptr), shape=A.shape)


@pytest.mark.parametrize("formulation", ["auto", "primal", "reduced"])
def test_a_search_with_an_idle_sparse_row_leaves_the_rows_alone(formulation):
    A = unsorted([[5, 3, 1], [1, 1, 1]])
    given = [array.copy() for array in arrays_in(A)]
    over = jw.Polyhedron(A_ub=A, b_ub=[10, np.inf], upper=4, integer=[True] * 3)
    problem = jw.Problem([[6, 5, 1], [5, 6, 2]], maximize=jw.Wowa([0.25, 0.75]), over=over)
    for _ in range(2):
        solution = jw.solve(problem, formulation=formulation, time_limit=60)
        assert (solution.status, solution.value) == ("optimal", 17)
        assert solution.x @ [5, 3, 1] <= 10
    assert all(map(np.array_equal, arrays_in(A), given))
    assert all(array.flags.writeable for array in arrays_in(A))


@pytest.mark.parametrize("store", [np.array, unsorted])
def test_every_array_of_a_problem_and_its_models_is_read_only(store):
    C, risk = store([[6.0, 5, 1], [5, 6, 2]]), jw.Wowa([0.25, 0.75], [1, 2])
    over = jw.Polyhedron(A_ub=store([[5e3, 3, 1], [1, 1, 1]]), b_ub=[10, np.inf], upper=4)
    goal = risk + jw.Wowa([1], of=C) - jw.L1(0.5, 0.1)
    problem = jw.Problem(C, maximize=goal, subject_to=[jw.Linear([1, 1]) >= 0], over=over)
    solution = jw.solve(problem, start=np.zeros(3))
    held = list(arrays_in((problem, presolve(lower(problem).model).model)))
    assert len(held) > 50
    assert not any(array.flags.writeable for array in held)
    for array in arrays_in(solution):
        assert array.flags.writeable
        assert not any(np.shares_memory(array, other) for other in held)


def test_a_model_sorts_its_own_copy_of_shared_indices():
    A = unsorted([[5, 3, 1], [1, 2, 4]])
    scaled = sparse.csr_array((A.data * [1, 0, 1, 1, 1, 1], A.indices, A.indptr), shape=A.shape)
    region = Region(scaled, np.ones(2), 0, np.zeros(3), np.ones(3), np.zeros(3, bool))
    assert abs(region.A).toarray().tolist() == [[5, 0, 1], [1, 2, 4]]
    assert region.entries.values.all()
    assert A.toarray().tolist() == [[5, 3, 1], [1, 2, 4]]
