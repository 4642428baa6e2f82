"""MPS files, read back by HiGHS."""

import highspy
import numpy as np
import pandas as pd
import pytest

import jaxwowa as jw
from jaxwowa._solvers.highs import mps
from tests.solvers.highs.cases import by_permutations, paper_problem, random_problem


def read_back(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_rel_gap", 0.0)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs


@pytest.mark.filterwarnings("ignore:the file has")
@pytest.mark.parametrize("formulation", ["primal", "dual"])
def test_the_files_optimum_is_the_problems(formulation, tmp_path):
    checked = 0
    for seed in range(60):
        problem, path = random_problem(seed), tmp_path / f"{seed}.mps"
        if (value := by_permutations(problem)[1]) is not None:
            jw.write_mps(problem, path, formulation=formulation)
            assert read_back(path).getObjectiveValue() == pytest.approx(value, abs=1e-6), seed
            checked += 1
    assert checked >= 20


def test_labels_units_and_integers(tmp_path):
    C = pd.DataFrame([[2e3, 0], [0, 1e3]], columns=["Société Générale", "cash"])
    over = jw.Polyhedron(A_ub=[[1, 1]], b_ub=[10.5], integer=np.array([True, False]))
    problem = jw.Problem(C, maximize=jw.Wowa([0.25, 0.75]), over=over, offset=7.0)
    jw.write_mps(problem, tmp_path / "model.mps")
    highs = read_back(tmp_path / "model.mps")
    assert highs.getLp().col_names_[:2] == ["x0_Soci_t_G_n_rale", "x1_cash"]
    assert highs.getSolution().col_value[:2] == pytest.approx([4, 6.5])
    assert highs.getObjectiveValue() == pytest.approx(0.25 * 8000 + 0.75 * 6500 + 7)


def test_a_tiny_p_survives_in_a_bound(tmp_path):
    risk = jw.Wowa([1.0, 0.0], [1e-12, 0.5, 0.5])
    C = [[1e12, 0], [0, 1], [0, 1]]
    problem = jw.Problem(C, maximize=jw.Linear(x=[1, 0]), subject_to=[risk <= 1.5])
    jw.write_mps(problem, tmp_path / "model.mps")
    assert read_back(tmp_path / "model.mps").getObjectiveValue() == pytest.approx(0.5)


def test_tiny_coefficients_are_written_with_a_warning(tmp_path):
    problem = jw.Problem(np.diag([2e-10, 1e-10]), maximize=jw.Wowa([0.25, 0.75]))
    with pytest.warns(UserWarning, match="2 coefficients"):
        jw.write_mps(problem, tmp_path / "model.mps")
    assert "2e-10" in (tmp_path / "model.mps").read_text()


def test_a_file_is_replaced_only_on_request_and_only_whole(tmp_path, monkeypatch):
    path, problem = tmp_path / "model.mps", paper_problem(4, 2)
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        jw.write_mps(problem, path)

    def fail(*arguments):
        raise OSError("the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(mps, "_bound_lines", fail)
        with pytest.raises(OSError, match="full"):
            jw.write_mps(problem, path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]
    jw.write_mps(problem, path, overwrite=True)
    assert path.read_text().endswith("ENDATA\n")


def test_bad_arguments_are_named(tmp_path):
    path = tmp_path / "model.mps"
    with pytest.raises(TypeError, match="Problem"):
        jw.write_mps(path, path)
    with pytest.raises(ValueError, match="'primal' or 'dual'"):
        jw.write_mps(paper_problem(4, 2), path, formulation="reduced")
    with pytest.raises(ValueError, match="integer"):
        jw.write_mps(random_problem(0, integer=True), path, formulation="dual")
    with pytest.raises(ValueError, match="GB"):
        jw.write_mps(paper_problem(20_000, 2), path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        jw.write_mps(paper_problem(4, 2), tmp_path / "missing" / "model.mps")
    assert not list(tmp_path.iterdir())
