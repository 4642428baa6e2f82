import subprocess
import sys
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest

import jaxwowa as jw
from jaxwowa._model.solution import stack
from tests.model.cases import FAIR, C, bounded, criterion, exactly


def test_a_solution_prints_as_a_few_lines():
    lines = str(exactly(criterion())).splitlines()
    assert len(lines) == 4
    assert lines[0].startswith("optimal (highs primal")
    assert "0.6666666667" in lines[1]
    assert "[0] = 0.3333, [1] = 0.6667" in lines[3]


def test_a_data_frame_labels_the_decisions():
    solution = exactly(jw.Problem(pd.DataFrame(C, columns=["gold", "oil"]), maximize=FAIR))
    assert "gold = 0.3333, oil = 0.6667" in str(solution)
    assert type(solution.x) is np.ndarray


def test_pandas_is_not_imported():
    code = (
        "import sys, jaxwowa as jw; jw.Problem([[1]], maximize=jw.Wowa([1]));"
        "sys.exit('pandas' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_long_x_shows_its_largest_entries():
    shares = np.arange(1, 21)
    solution = exactly(jw.Problem(np.diag(1 / shares), maximize=jw.Wowa(jw.weights.minimum(20))))
    last = str(solution).splitlines()[-1]
    assert last.split()[1:4] == ["[19]", "=", f"{20 / 210:.4g},"]
    assert last.endswith("(largest 6 of 20)")


def test_an_infeasible_solution_prints_a_remedy_and_no_numbers():
    text = str(exactly(bounded(0.7)))
    assert text.startswith("infeasible")
    assert "relax" in text
    assert "nan" not in text


def test_the_multiplier_is_the_gain_from_relaxing_a_bound():
    tight, loose = exactly(bounded(0.6)), exactly(bounded(0.59))
    assert tight.multipliers == pytest.approx([(loose.value - tight.value) / 0.01])
    assert tight.levels == pytest.approx([0.6])


def test_a_batch_gives_its_members_back():
    members = [exactly(bounded(rho)) for rho in (0.6, 0.7, 0.55)]
    batch = stack(members)
    assert str(batch) == "Solution of 3 problems: 1 infeasible, 2 optimal"
    assert (batch.status == "optimal").tolist() == [True, False, True]
    for member, found in zip(members, batch, strict=True):
        for field in fields(jw.Solution):
            ours, theirs = (getattr(each, field.name) for each in (member, found))
            np.testing.assert_equal(
                getattr(ours, "__dict__", ours), getattr(theirs, "__dict__", theirs)
            )


def test_a_single_solution_is_not_a_sequence():
    with pytest.raises(TypeError, match="not a batch"):
        exactly(criterion())[0]
