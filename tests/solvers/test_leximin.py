"""The lexicographic max-min, against water-filling, enumeration and cvxpy-leximin."""

from itertools import product

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import brentq

import jaxwowa as jw


def water_filling(A, b):
    """Raise all the flows together, and freeze those on each link that fills."""
    x, free = np.zeros(A.shape[1]), np.ones(A.shape[1], bool)
    while free.any():
        rate = A @ free
        room = np.where(rate > 0, (b - A @ x) / np.maximum(rate, 1e-300), np.inf)
        x += room.min() * free
        free &= A[room.argmin()] == 0
    return x


def network(seed, flows=40, links=25):
    rng = np.random.default_rng(seed)
    A = 1.0 * (rng.random((links, flows)) < 0.1)
    A[rng.integers(links, size=flows), np.arange(flows)] = 1
    return A, 10.0 ** rng.uniform(-2, 4, links)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_flows_on_fixed_paths_fill_like_water(seed, store):
    A, b = network(seed)
    over = jw.Polyhedron(A_ub=store(A), b_ub=b)
    solution = jw.leximin(store(np.eye(40)), over=over)
    assert solution.status == "optimal", solution.message
    np.testing.assert_allclose(solution.y, water_filling(A, b), rtol=1e-7)
    first = jw.Problem(np.eye(40), maximize=jw.Wowa(jw.weights.minimum(40)), over=over)
    assert jw.verify(first, solution).proved


@pytest.mark.parametrize("seed", range(6))
def test_a_selection_is_the_best_in_dictionary_order(seed):
    rng = np.random.default_rng(seed)
    C, offset = rng.integers(0, 3, (6, 7)), rng.integers(0, 2, 6)
    over = jw.Polyhedron(A_ub=np.ones((1, 7)), b_ub=3, upper=1, integer=np.ones(7, bool))
    best = max(sorted(C @ x + offset) for x in product([0, 1], repeat=7) if sum(x) <= 3)
    solution = jw.leximin(C, over=over, offset=offset)
    assert solution.status == "optimal"
    assert sorted(solution.y) == best


def test_which_outcome_is_the_worst_stays_open_with_integers():
    C = np.array([[1, 5], [2, 1], [9, 5]])
    over = jw.Polyhedron(A_eq=[[1, 1]], b_eq=1, integer=[True, True])
    assert jw.leximin(C, over=over, start=[1, 0]).y.tolist() == [5, 1, 5]


def test_bounds_and_a_count_apply_to_every_stage():
    over = jw.Polyhedron(upper=[1, 4, 9])
    capped = jw.leximin(np.eye(3), over=over, subject_to=jw.Wowa([1, 0, 0]) <= 6)
    assert capped.y == pytest.approx([1, 4, 6])
    assert jw.leximin(np.eye(3), over=over, subject_to=jw.Count() <= 2).y.tolist() == [0, 4, 9]
    median = jw.Wowa([0, 1, 0]) <= 2
    assert jw.leximin(np.eye(3), over=over, subject_to=median, nonconvex=True).y.tolist() == [
        1,
        2,
        9,
    ]


def test_problems_without_an_optimum():
    assert jw.leximin(np.eye(2), subject_to=jw.Linear(x=[1, 1]) >= 2).status == "infeasible"
    assert jw.leximin(np.eye(2), over=jw.Polyhedron()).status == "unbounded"
    for integer in (None, [True, False]):
        later = jw.leximin(np.eye(2), over=jw.Polyhedron(upper=[1, np.inf], integer=integer))
        assert later.status == "unbounded"
        assert "1 worst" in later.message
        assert later.ray[1] > later.ray[0] == 0


def test_a_limit_says_how_far_it_got(clock):
    over, clock.tick, messages = jw.Polyhedron(upper=[1, 4, 9]), 1.0, []
    for looks in range(1, 200):
        solution = jw.leximin(np.eye(3), over=over, time_limit=looks)
        if solution.status == "optimal":
            break
        if "worst of the" in solution.message:
            assert (solution.status, solution.value) == ("time_limit", 1)
            messages.append(solution.message)
    assert "The 1 worst of the 3" in messages[0]
    assert any("The 2 worst of the 3" in message for message in messages)


@pytest.mark.parametrize("seed", range(3))
def test_it_agrees_with_cvxpy_leximin(seed):
    peer, cvxpy = pytest.importorskip("cvxpy_leximin"), pytest.importorskip("cvxpy")
    rng = np.random.default_rng(seed)
    C, A = rng.integers(0, 4, (5, 6)) * (rng.random((5, 6)) < 0.4), rng.integers(1, 5, (3, 6))
    x = cvxpy.Variable(6, nonneg=True)
    peer.Problem(peer.Leximin([row @ x for row in C]), [A @ x <= 10, x <= 1]).solve(solver="HIGHS")
    ours = jw.leximin(C, over=jw.Polyhedron(A_ub=A, b_ub=10, upper=1))
    np.testing.assert_allclose(np.sort(ours.y), np.sort(C @ x.value), atol=1e-7)


def talmud(claims, estate):
    """The nucleolus of a bankruptcy game (Aumann and Maschler, 1985)."""
    if estate > claims.sum() / 2:
        return claims - talmud(claims, claims.sum() - estate)
    award = brentq(lambda t: np.minimum(claims / 2, t).sum() - estate, 0, claims.max(), xtol=1e-14)
    return np.minimum(claims / 2, award)


@pytest.mark.parametrize(("share", "lower"), [(0.2, 0), (0.45, -np.inf), (0.7, 0)])
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_a_nucleolus_takes_few_pivots_however_many_coalitions(share, lower, store):
    claims = np.random.default_rng(0).integers(10, 200, 11) + 0.0
    S, estate = np.array(list(product([0.0, 1], repeat=11)))[1:-1], share * claims.sum()
    over = jw.Polyhedron(A_eq=np.ones((1, 11)), b_eq=estate, lower=lower)
    solution = jw.leximin(store(S), offset=-np.maximum(estate - (1 - S) @ claims, 0), over=over)
    assert solution.status == "optimal"
    np.testing.assert_allclose(solution.x, talmud(claims, estate), rtol=1e-9)
    assert solution.iterations < 400


def test_an_outcome_that_is_only_nearly_fixed_is_still_raised():
    C = np.array([[1, 0], [2, 1e-6], [3, 0], [4, 0], [5, 0]])
    assert jw.leximin(C, over=jw.Polyhedron(upper=[1, 1e5])).x == pytest.approx([1, 1e5])


@pytest.mark.parametrize(("huge", "small"), [(1e14, 1), (1e11, 1e-3), (1e9, 1e-2)])
def test_a_huge_entry_on_a_held_decision_hides_no_free_one(huge, small):
    C = [[1, 0], [huge, small], [0, -1], [1, -1], [2, -1]]
    solution = jw.leximin(C, offset=[0, 1, 4, 5, 6], over=jw.Polyhedron(upper=[0, 1]))
    assert solution.status == "optimal"
    assert solution.x == pytest.approx([0, 1])
