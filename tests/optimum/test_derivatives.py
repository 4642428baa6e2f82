"""Values, points and derivatives of one rich problem, against HiGHS and its finite differences."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest

import jaxwowa as jw
from tests.optimum import reference
from tests.optimum.support import compiled, member, stack

MEMBERS = [reference.draw(seed) for seed in range(4)]
NAMES = list(MEMBERS[0])
ON_X, ON_Y = np.sin(np.arange(reference.Q)), np.cos(np.arange(reference.M))
TOL, STEP = 1e-10, 1e-5


@cache
def solver(ridged):
    """The result, and the gradients of its value and, with a ridge, of a function of x and y."""

    def solve(data, tol):
        result = jw.optimum(reference.problem(data), tol=tol, ridge=data["ridge"] if ridged else 0)
        figures = [result.value, ON_X @ result.x + ON_Y @ result.y]
        return jax.numpy.stack(figures[: 1 + ridged]), result

    return compiled(jax.vmap(jax.jacrev(solve, has_aux=True), (0, None)))


def run(ridged, members=MEMBERS, tol=TOL):
    return jax.device_get(solver(ridged)(stack(members), tol))


def figures(data, ridged):
    value, x = reference.solve(data, float(data["ridge"]) * ridged)
    return np.array([value, ON_X @ x + ON_Y @ (data["C"] @ x + data["offset"])])[: 1 + ridged]


both = pytest.mark.parametrize("ridged", [False, True], ids=["plain", "ridge"])


@both
@pytest.mark.parametrize("tol", [1e-6, TOL])
def test_answers_agree_with_highs_and_pass_the_audit(ridged, tol):
    batch = run(ridged, tol=tol)[1]
    for i, data in enumerate(MEMBERS):
        result, (value, x) = member(batch, i), reference.solve(data, float(data["ridge"]) * ridged)
        assert result.converged
        assert result.value == pytest.approx(value, rel=tol)
        assert value - 1e-10 <= result.bound <= result.value + tol * abs(value)
        np.testing.assert_allclose(result.x, x, atol=1000 * tol)
        check = jw.verify(reference.problem(data), result)
        assert check.proved, check.message
    assert (batch.multipliers > 0).any(axis=0).all()


@both
@pytest.mark.parametrize("name", NAMES)
def test_derivatives_agree_with_differences_of_highs(name, ridged):
    gradients, rng, found = run(ridged)[0][name], np.random.default_rng(0), []
    for data, gradient in zip(MEMBERS, gradients, strict=True):
        move = rng.normal(size=data[name].shape) * np.isfinite(data[name])
        up, down = (figures(data | {name: data[name] + h * move}, ridged) for h in (STEP, -STEP))
        found.append((gradient * move).reshape(len(gradient), -1).sum(axis=1))
        np.testing.assert_allclose(found[-1], (up - down) / (2 * STEP), rtol=1e-4, atol=1e-5)
    assert np.abs(found).max(axis=0).all() or (name == "ridge" and not ridged)


def test_duals_are_those_of_solve():
    ours, theirs = member(run(False)[1], 0), jw.solve(reference.problem(MEMBERS[0]), tol=TOL)
    for a, b in zip(jax.tree.leaves(ours.duals), jax.tree.leaves(theirs.duals), strict=True):
        assert a.shape == b.shape
    np.testing.assert_allclose(ours.duals.objective, theirs.duals.objective, atol=1e-7)
    np.testing.assert_allclose(ours.multipliers, theirs.multipliers, atol=1e-7)


FAULTS = {
    "NaN in C": lambda a: {"C": np.where(a["C"] == a["C"].max(), np.nan, a["C"])},
    "infinite offset": lambda a: {"d": np.full_like(a["d"], np.inf)},
    "NaN rho": lambda a: {"rho": np.nan * a["rho"]},
    "NaN limit": lambda a: {"upper": np.nan * a["upper"]},
    "NaN row": lambda a: {"b_ub": np.nan * a["b_ub"]},
    "weights out of order": lambda a: {"w": a["w"][[0, 2, 1, 3]]},
    "a coefficient of the wrong sign": lambda a: {"share": -a["share"]},
    "negative p": lambda a: {"p": a["p"] - 1},
    "negative cost": lambda a: {"cost": -a["cost"]},
    "crossed limits": lambda a: {"lower": a["lower"] + 1},
}


def beside_the_others(ridged, change):
    """Member 1 with that change. It has no gradient, and the others are as they were."""
    batch = run(ridged, [MEMBERS[0], MEMBERS[1] | change, *MEMBERS[2:]])
    for i in (0, 2, 3):
        jax.tree.map(np.testing.assert_array_equal, member(batch, i), member(run(ridged), i))
    gradients, result = member(batch, 1)
    assert not result.converged
    assert not any(gradient.any() for name, gradient in gradients.items())
    return result


@both
@pytest.mark.parametrize("fault", FAULTS)
def test_an_invalid_member_takes_no_step_and_spoils_no_other(fault, ridged):
    result = beside_the_others(ridged, FAULTS[fault](MEMBERS[1]))
    assert result.iterations == 0
    assert np.isnan(result.value)
    assert np.isnan(result.x).all()


@both
@pytest.mark.parametrize("name", ["rho", "b_ub", "b_eq"])
def test_an_infeasible_member_stops_early_and_spoils_no_other(name, ridged):
    result = beside_the_others(ridged, {name: MEMBERS[1][name] - 50})
    assert result.iterations < 6000
    assert not jw.verify(reference.problem(MEMBERS[1] | {name: MEMBERS[1][name] - 50}), result)


def test_an_unbounded_member_stops_early_and_spoils_no_other():
    data = MEMBERS[1]
    change = {
        name: data[name] * (np.arange(reference.Q) > 0) for name in ("A_eq", "A_ub", "D", "c", "e")
    }
    change |= {"C": data["C"] + 5 * np.eye(reference.Q)[0], "upper": data["upper"] + np.inf}
    assert jw.solve(reference.problem(data | change)).status == "unbounded"
    assert beside_the_others(False, change).iterations < 6000


@both
def test_what_counts_for_nothing_is_ignored(ridged):
    data = {name: value.copy() for name, value in MEMBERS[0].items()}
    data["p"][0] = data["g"][0] = 0
    data["b_ub"][1] = 1e3
    value, gaps = figures(data, ridged)[0], {name: data[name].copy() for name in ("C", "b_ub")}
    gaps["C"][0, 0], gaps["b_ub"][1] = np.nan, np.inf
    gradients, result = member(run(ridged, [data | gaps] * 4), 0)
    assert result.converged
    assert result.value == pytest.approx(value, rel=1e-9)
    assert np.isnan(result.y).tolist() == [True] + [False] * 8
    assert all(np.isfinite(gradient).all() for gradient in gradients.values())


@both
def test_verify_refuses_a_false_claim(ridged):
    batch, problem = run(ridged)[1], reference.problem(MEMBERS[0])
    result = member(batch, 0)
    claims = {
        "violates": replace(result, x=1.01 * result.x),
        "The value": replace(result, value=result.value + 1e-6),
        "y is not": replace(result, y=result.y + 1e-6),
        "The duals give": replace(result, bound=result.bound - 1e-3),
        "The gap": replace(result, duals=member(batch, 1).duals),
        "shapes": replace(result, x=result.x[1:]),
    }
    for words, claim in claims.items():
        check = jw.verify(problem, claim)
        assert not check.ok
        assert words in check.message or (words == "The gap" and "no bound" in check.message)
    with pytest.raises(ValueError, match="batch"):
        jw.verify(problem, batch)


@pytest.mark.parametrize("name", ["offset", "center", "rho", "b_eq", "b_ub", "ridge", "c", "lower"])
def test_one_input_alone_can_be_differentiated(name):
    """The others then have no tangent, so JAX transposes another program than the one above."""

    def figures(value):
        data = MEMBERS[0] | {name: value}
        result = jw.optimum(reference.problem(data), ridge=data["ridge"])
        return result.value + ON_X @ result.x + ON_Y @ result.y

    assert jax.eval_shape(jax.grad(figures), MEMBERS[0][name]).shape == MEMBERS[0][name].shape


def test_the_derivative_in_the_offset_alone():
    """The two outcomes tie, so x[0] = (1 - offset[0] + offset[1]) / 2."""

    def derivatives(offset, ridge):
        def share(offset):
            problem = jw.Problem(np.eye(2), offset=offset, minimize=jw.Wowa([1, 0]))
            return jw.optimum(problem, ridge=ridge).x[0]

        forward = jax.linearize(share, offset)[1]
        return jax.vmap(forward)(np.eye(2)), jax.linear_transpose(forward, offset)(1.0)[0]

    both_modes, offset = compiled(derivatives), np.array([0.1, 0.3])
    np.testing.assert_allclose(both_modes(offset, 0.1), [[-0.5, 0.5]] * 2, atol=1e-9)
    assert np.isnan(both_modes(offset, 0.0)).all()
