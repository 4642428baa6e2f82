import numpy as np
import pytest

import jaxwowa as jw


def test_columns_are_uniform_between_the_limits_of_section_5():
    C, _, _ = jw.paper_instance(20_000, 200, 3)
    r = C.max(axis=0)
    assert 0.0499 < r.min() < 0.055
    assert 0.145 < r.max() <= 0.15
    np.testing.assert_allclose(C.min(axis=0) / r, -0.75, atol=2e-3)
    np.testing.assert_allclose(np.median(C, axis=0) / r, 0.125, atol=0.03)


def test_increments_of_w_lie_between_1_and_2_but_for_about_five():
    n, large = 600, []
    for seed in range(100):
        _, w, _ = jw.paper_instance(2, 2, n, seed=seed)
        increments = np.diff(w, prepend=0)
        assert increments.min() > 0
        increments /= increments.min()  # which is just above 1 before w is normalised
        assert w.sum() == pytest.approx(1)
        assert increments.max() <= n / 3
        large.append((increments > 2).sum())
    assert np.mean(large) == pytest.approx(5, abs=0.7)


@pytest.mark.parametrize(("m", "smallest"), [(10, 1e-3), (400, 1e-3), (100_000, 4e-6)])
def test_p_decays_geometrically_to_its_smallest_weight(m, smallest):
    _, w, p = jw.paper_instance(m, 1)
    assert w.shape == p.shape == (m,)
    assert p.sum() == pytest.approx(1)
    assert p[-1] == pytest.approx(smallest)
    np.testing.assert_allclose(p[1:] / p[:-1], p[1] / p[0], rtol=1e-12)


def test_the_seed_decides_and_n_does_not_change_the_matrix():
    C = jw.paper_instance(5, 4, seed=1)[0]
    assert np.array_equal(C, jw.paper_instance(5, 4, 9, seed=1)[0])
    assert not np.array_equal(C, jw.paper_instance(5, 4, seed=2)[0])


def test_the_smallest_instance_is_valid():
    C, w, p = jw.paper_instance(1, 1)
    assert (C.shape, w.tolist(), p.tolist()) == ((1, 1), [1.0], [1.0])


def test_bad_sizes_are_named():
    with pytest.raises(ValueError, match="q must be at least 1"):
        jw.paper_instance(3, 0)
    with pytest.raises(TypeError, match="n must be a whole number"):
        jw.paper_instance(3, 3, 2.5)
