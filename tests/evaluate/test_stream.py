import tracemalloc

import numpy as np
import pytest

import jaxwowa as jw
from tests import oracles

W = np.array([0.6, 0.3, 0.1])


@pytest.fixture
def data(tmp_path):
    rng = np.random.default_rng(0)
    y, p = rng.normal(size=(11, 6)), rng.random((11, 6))
    np.save(tmp_path / "y.npy", y)
    np.save(tmp_path / "p.npy", p)
    return y, p


def test_paths_and_memory_maps_match_the_definition(data, tmp_path):
    y, p = data
    expected = [oracles.wowa(row, W, mass) for row, mass in zip(y, p, strict=True)]
    mapped = np.load(tmp_path / "y.npy", mmap_mode="r")
    for source in (tmp_path / "y.npy", str(tmp_path / "y.npy"), mapped):
        for mass in (p, tmp_path / "p.npy"):
            np.testing.assert_allclose(jw.stream(jw.wowa, source, W, mass, chunk_rows=4), expected)
    np.testing.assert_allclose(jw.stream(jw.wowa, y, w=W, p=p, chunk_rows=4), expected)


@pytest.mark.parametrize(
    ("function", "args", "options"),
    [
        (jw.wowa, [np.tile(W, (11, 1, 1))], {}),  # as many weight vectors as rows
        (jw.wowa, [jw.Quantifier([0.3], [1.0])], {}),
        (jw.lorenz, [np.linspace(0, 1, 11)], {"tail": "lower"}),  # as many levels as rows
        (jw.subgradient, [W], {}),
    ],
)
def test_results_have_the_shape_of_one_call(data, function, args, options):
    y, _ = data
    streamed = jw.stream(function, y, *args, chunk_rows=4, **options)
    np.testing.assert_allclose(streamed, function(y, *args, **options), atol=1e-14, strict=True)


def test_a_pair_of_results(data):
    y, _ = data
    value, omega = jw.stream(jw.value_and_subgradient, y, W, chunk_rows=4)
    np.testing.assert_allclose(value, [oracles.wowa(row, W) for row in y])
    np.testing.assert_allclose((omega * y).sum(-1), value)


def test_layouts_and_dtypes(data, tmp_path):
    y, _ = data
    np.save(tmp_path / "odd.npy", np.asfortranarray(y.astype(">f4")))
    result = jw.stream(jw.wowa, tmp_path / "odd.npy", W, chunk_rows=4)
    assert result.dtype == np.float32
    np.testing.assert_allclose(result, [oracles.wowa(row, W) for row in y], atol=1e-6)
    assert jw.stream(jw.wowa, np.empty((0, 6)), W).shape == (0,)


def test_the_longest_leading_axis_is_cut():
    y = np.arange(2 * 9 * 3.0).reshape(2, 9, 3)
    shapes = []

    def total(chunk):
        shapes.append(chunk.shape)
        return chunk.sum(-1)

    np.testing.assert_array_equal(jw.stream(total, y, chunk_rows=5), y.sum(-1))
    assert shapes == [(2, 5, 3), (2, 4, 3)]


def test_memory_is_bounded_by_the_chunk(tmp_path):
    shape = (1 << 18, 64)
    np.lib.format.open_memmap(tmp_path / "y.npy", "w+", float, shape)[-1] = 1.0
    tracemalloc.start()
    result = jw.stream(np.cumsum, tmp_path / "y.npy", axis=-1, out=tmp_path / "out.npy")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < result.nbytes / 2
    assert (result.shape, result[-1, -1]) == (shape, 64)


def test_out_appears_whole_or_not_at_all(data, tmp_path):
    y, p = data
    out = tmp_path / "out.npy"
    p[-1, 0] = -1
    with pytest.raises(ValueError, match="negative"):
        jw.stream(jw.wowa, y, W, p, chunk_rows=4, out=out)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["p.npy", "y.npy"]
    jw.stream(jw.wowa, y, W, chunk_rows=4, out=out)
    np.testing.assert_allclose(np.load(out), [oracles.wowa(row, W) for row in y])
    with pytest.raises(FileExistsError):
        jw.stream(jw.wowa, y, W, out=out)


def test_bad_input(data, tmp_path):
    y, _ = data
    (tmp_path / "text.npy").write_text("1,2,3\n4,5,6\n")
    with pytest.raises(ValueError, match=r"not a complete \.npy"):
        jw.stream(jw.wowa, tmp_path / "text.npy", W)
    with pytest.raises(FileNotFoundError, match=r"no folder .*missing to write out\.npy in"):
        jw.stream(jw.wowa, y, W, out=tmp_path / "missing" / "out.npy")
    with pytest.raises(ValueError, match="chunk_rows"):
        jw.stream(jw.wowa, y, W, chunk_rows=0)
    with pytest.raises(ValueError, match="needs rows"):
        jw.stream(jw.wowa, y[0], W)
    with pytest.raises(ValueError, match="a result for each row"):
        jw.stream(np.sum, y)
    with pytest.raises(TypeError, match="must be a function"):
        jw.stream(y, W)
