import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxwowa as jw
from jaxwowa._sweeps import hosts

# Written by the first release. Never regenerate it: every later release must still open it.
VERSION_1 = Path(__file__).parent / "format_1"
GRID = {"scale": [1.0, 2.0, 3.0]}


def build(scale):
    return jw.Problem(scale * np.diag([2.0, 1.0]), maximize=jw.Wowa([0.25, 0.75]))


def run(folder, grid=GRID, build=build, **options):
    return jw.sweep(grid, build, path=folder, method="highs", progress=False, **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_format_1_still_opens():
    table = jw.load_sweep(VERSION_1)
    assert table["scale"].tolist() == [1.0, 2.0, 3.0]
    assert table["status"].tolist() == ["optimal", "optimal", "not_run"]
    np.testing.assert_allclose(table["value"], [2 / 3, 4 / 3, np.nan])
    assert table.runs[0]["versions"]["jaxwowa"] == "0.1.0"


def test_format_1_still_resumes(tmp_path):
    shutil.copytree(VERSION_1, tmp_path / "sweep")
    table = run(tmp_path / "sweep")
    assert table.rows[:2] == jw.load_sweep(VERSION_1).rows[:2]
    np.testing.assert_allclose(table["value"], [2 / 3, 4 / 3, 2])


def test_a_journal_cut_at_any_byte_gives_whole_rows_and_resumes(tmp_path):
    whole = run(tmp_path).rows
    (journal,) = tmp_path.glob("run-*.jsonl")
    content = journal.read_bytes()
    for size in range(len(content)):
        journal.write_bytes(content[:size])
        assert jw.load_sweep(tmp_path).rows == whole[: max(content[:size].count(b"\n") - 1, 0)]
    assert jw.load_sweep(tmp_path).missing == 1
    table = run(tmp_path)
    assert table.rows[:2] == whole[:2]
    assert (table.missing, table["scale"].tolist()) == (0, GRID["scale"])


def test_a_crash_while_writing_the_manifest_is_harmless(tmp_path):
    (tmp_path / ".sweep.json.0123.tmp").write_text('{"format_')
    assert len(run(tmp_path).rows) == 3


def test_a_mistake_before_the_first_row_does_not_block_the_folder(tmp_path):
    with pytest.raises(ValueError, match="hihgs"):
        run(tmp_path, {**GRID, "method": ["highs", "hihgs"]})
    with pytest.raises(TypeError, match="scales"):
        run(tmp_path, {"scales": 1.0})
    assert len(run(tmp_path).rows) == 3


def test_a_finished_sweep_is_not_solved_or_written_again(tmp_path):
    first = run(tmp_path)
    before = contents(tmp_path)
    assert run(tmp_path).rows == first.rows
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"grid": {"scale": [1.0, 2.0, 4.0]}}, "scale was"),
        ({"grid": {"scale": [3.0, 2.0, 1.0]}}, "scale was"),
        ({"tol": 1e-3}, "tol was 1e-06 and is now 0.001"),
        ({"timed": True}, "timed was"),
        ({"measures": {"first": lambda problem, solution: solution.x[0]}}, "measures"),
        ({"build": lambda scale: build(scale + 1)}, "another problem"),
        ({"grid": {"scale": {1.0: 1.0, 2.0: 7.0, 3.0: 3.0}}}, "another problem"),
    ],
)
def test_a_different_sweep_is_refused(tmp_path, change, reason):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"different sweep: .*{reason}"):
        run(tmp_path, **change)
    assert contents(tmp_path) == before


def test_a_journal_from_another_sweep_is_refused(tmp_path):
    run(tmp_path / "a")
    run(tmp_path / "b", {"scale": 5.0})
    shutil.copy(next((tmp_path / "b").glob("run-*")), tmp_path / "a")
    with pytest.raises(ValueError, match="different sweep"):
        jw.load_sweep(tmp_path / "a")


def test_a_row_solved_by_two_runs_counts_once(tmp_path):
    first = run(tmp_path / "a")
    run(tmp_path / "b")
    shutil.copy(next((tmp_path / "b").glob("run-*")), tmp_path / "a" / "run-9.jsonl")
    assert jw.load_sweep(tmp_path / "a").rows == first.rows


def test_folders_that_are_not_ours(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="other files"):
        run(tmp_path)
    with pytest.raises(ValueError, match="is a file"):
        run(tmp_path / "notes.txt")
    with pytest.raises(FileNotFoundError, match="not the folder of a sweep"):
        jw.load_sweep(tmp_path)
    (tmp_path / "sweep.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        jw.load_sweep(tmp_path)


def test_damage_inside_a_journal_is_reported(tmp_path):
    run(tmp_path)
    (journal,) = tmp_path.glob("run-*.jsonl")
    journal.write_text(journal.read_text().replace("\n[1,", "\n1,"))
    with pytest.raises(ValueError, match=r"line 3 of .* is damaged"):
        jw.load_sweep(tmp_path)


def test_hosts_that_do_not_share_the_folder_are_reported(monkeypatch):
    monkeypatch.setattr(hosts.jax, "process_count", lambda: 2)
    monkeypatch.setattr(hosts, "PATIENCE", 0.0)
    with pytest.raises(TimeoutError, match=r"processes \[1\]"):
        hosts.wait_for_others(VERSION_1, total=4)


def test_pandas_opens_the_table_and_its_csv(tmp_path):
    table = jw.load_sweep(VERSION_1)
    table.to_csv(tmp_path / "table.csv")
    frame = pd.DataFrame(table)
    assert frame.shape == (3, len(table))
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv"), frame)
