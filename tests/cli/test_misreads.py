"""Files that could be taken wrongly without a word: each is read rightly, or stops with a flag."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxwowa._cli import main
from tests import oracles

MIX = "stock,bond\n0.08,0.01\n-0.06,0.01\n"
MAXIMIN = "solve f --maximize --w min"
DECAY = "eval f --by-column --w mean --p decay:0.5"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, code=0, **files):
        for name, text in files.items():
            Path(name).write_text(text, "utf-8")
        actual = main([*shlex.split(command), "--json"])
        out, err = capsys.readouterr()
        assert actual == code, err
        return json.loads(out or "{}") | {"notes": err}

    return run


def column(header, labels, values):
    return header + "".join(f'\n"{a}",{b}' for a, b in zip(labels, values, strict=True))


def test_the_header_of_a_series(run):
    series = pd.Series([0.5, 0.3, 0.2]).to_csv(index=False)
    notes = run("eval f --w w", 2, f="7,2,4", w=series)["notes"]
    assert "'0', may be the header" in notes
    assert "--w-header-rows 1" in notes
    assert_allclose(run("eval f --w w --w-header-rows 1")["values"], 5.1)
    four = oracles.wowa([7, 2, 4], [0, 0.5, 0.3, 0.2], np.ones(3))
    assert_allclose(run("eval f --w w --w-header-rows 0")["values"], four)
    assert "--p-header-rows 1" in run("eval f --w mean --p w", 2)["notes"]
    assert "pandas" not in run("eval f --w w", f="7,2,4,1")["notes"]
    assert "--header-rows 1" in run("eval w --w min --by-column", 2)["notes"]
    assert run("eval w --w min --by-column --header-rows 1")["values"] == [0.2]


def test_every_file_has_its_own_layout_flags(run):
    assert "--w-decimal comma" in run("eval f --w w", 2, f="7,2", w="0,75\n0,25")["notes"]
    assert run("eval f --w w --w-decimal comma")["values"] == [5.75]


@pytest.mark.parametrize(
    "flags",
    [
        ("--upper", "name,limit\nbond,0.3\nstock,1"),
        ("--upper", "Bond,STOCK\n0.3,inf"),
        ("--upper", ",0\nbond,0.3"),
        ("--upper", "1\n0.3"),
        ("--lower", "bond,0\nstock,0.7"),
        ("--lower", "stock,0.7"),
    ],
)
def test_limits_go_by_label(run, flags):
    found = run(f"{MAXIMIN} {flags[0]} limits", f=MIX, limits=flags[1])
    assert_allclose([*found["x"], found["value"]], [0.7, 0.3, -0.039], atol=1e-7)
    assert "warning" not in found["notes"]


def test_labels_that_partly_overlap_go_by_position_with_a_warning(run):
    found = run(f"{MAXIMIN} --upper u", f=MIX, u="bond,1\ngold,0.3")
    assert_allclose(found["x"], [0.7, 0.3], atol=1e-7)
    assert re.search("warning.*partly overlap.*'gold'", found["notes"])


@pytest.mark.parametrize(
    ("own", "given"),
    [
        (["up", "flat", "down"], ["down", "up", "flat"]),
        (["2024-01-02", "2024-01-13", "2024-02-04"], [45326, 45293, 45304]),
        ([7203, 6758, 9984], [9984, 7203, 6758]),
        (["2024-01-02", "2024-01-03", "2024-01-15"], ["1/15/2024", "1/2/2024", "1/3/2024"]),
        (["up", "flat", "down"], ["DOWN", "Up", "flat"]),
        (["2024-01-31", "2024-02-29", "2024-03-31"], ["Mar 2024", "Jan 2024", "Feb 2024"]),
        ([f"2024-01-0{k} 00:00:00-05:00" for k in (2, 3, 4)], ["4.1.2024", "2.1.2024", "3.1.2024"]),
        (
            [f"2024-01-0{k}T20:00Z" for k in (2, 3, 4)],
            [f"2024-01-0{k} 01:30+05:30" for k in (5, 3, 4)],
        ),
    ],
)
def test_p_goes_by_label(run, own, given):
    files = {"f": column("id,y", own, [1.0, 10, 100]), "p": column("id,p", given, [0.5, 0.2, 0.3])}
    found = run("eval f --by-column --w mean --p p", **files)
    assert_allclose(found["values"], 53.2)
    assert "matched by label" in found["notes"]
    assert_allclose(run("solve f --maximize --w mean --p p")["value"], 53.2)


def test_labels_that_cannot_be_matched_are_reported(run):
    found = run(f"{MAXIMIN} --upper u", f=MIX, u="a,1\nb,0.3")
    assert_allclose([*found["x"], found["value"]], [0.7, 0.3, -0.039], atol=1e-7)
    assert "warning" in (notes := found["notes"])
    assert "nothing in common ('a' against 'stock'), so it is matched by position" in notes
    assert "position" not in run(f"{MAXIMIN} --upper u", u=",0\n0,1\n1,0.3")["notes"]
    assert "position" not in run(f"{MAXIMIN} --upper u", f=MIX[11:], u="a,1\nb,0.3")["notes"]
    f = column("date,y", ["2024-01-02", "2024-02-01"], [1.5, 2.5])
    p = column("date,p", ["01/02/2024", "02/01/2024"], [0.2, 0.8])
    notes = run("eval f --by-column --w mean --p p", f=f, p=p)["notes"]
    assert re.search("warning.*more than one way", notes)


def test_a_constant_level_is_ignored(run):
    f = MIX.replace("bond\n", "bond\nClose,Close\n")
    for limits in ("bond,0.3", "BOND,0.3\nStock,1"):
        found = run(f"{MAXIMIN} --header-rows 2 --upper u", f=f, u=limits)
        assert_allclose(found["x"], [0.7, 0.3], atol=1e-7)
    f = "t,firm,y\n2024-01-13,a,1.5\n2024-01-13,b,10\n2024-01-14,a,100"
    p = "set,t,firm,p\nx,14/1/2024,A,0.5\nx,13/1/2024,A,0.2\nx,13/1/2024,B,0.3"
    assert_allclose(run("eval f --by-column --w mean --p p", f=f, p=p)["values"], 53.3)


def test_p_is_matched_to_a_header_and_to_two_columns_of_labels(run):
    assert_allclose(run("eval f --w mean --p p", f=MIX, p="bond,3\nstock,1")["values"][0], 0.0275)
    f = "year,month,y\n2023,1,1.5\n2023,2,10\n2024,1,100"
    p = "year,month,p\n2024,1,0.5\n2023,1,0.2\n2023,2,0.3"
    assert_allclose(run("eval f --by-column --w mean --p p", f=f, p=p)["values"], 53.3)


@pytest.mark.parametrize(
    "dates",
    [
        ["2024-01-02", "2023-12-31", "2023-02-01"],
        ["2024-01-02 10:00", "2024-01-02 9:30", "2024-01-01T23:00:00Z"],
        ["1/2/2024 1:00 PM", "1/2/2024 11:00 AM", "1/2/2024 12:10 AM"],
        ["01/02/2024", "12/31/2023", "11/30/2023"],
        ["01/02/24", "31/12/23", "30/11/99"],
        ["01.03.2024", "02.02.2024", "03.01.2024"],
        ["Apr 1, 2024", "Mar 2, 2024", "Feb 3, 2024"],
        ["1-Apr-24", "2-Mar-24", "3-Feb-24"],
        ["Jan 2024", "Dec 2023", "Nov 2023"],
        ["Q1 2024", "Q4 2023", "Q3 2023"],
        ["2024Q1", "2023Q4", "2023Q3"],
        [20240102, 20231231, 20230201],
        [2024, 2023, 2022],
        [45326, 45304, 45293],
    ],
    ids=str,
)
def test_decay_follows_the_dates(run, dates):
    found = run(DECAY, f=column("date,y", dates, [-0.07, 0, 0.07]))
    assert_allclose(found["values"], -0.03)
    assert "newest to oldest" in found["notes"]
    assert_allclose(run(f"{DECAY} --newest last")["values"], 0.03)
    found = run(DECAY, f=column("date,y", dates[::-1], [0.07, 0, -0.07]))
    assert_allclose(found["values"], -0.03)
    assert "newest" not in found["notes"]


def test_dates_in_the_header_and_in_two_columns(run):
    f = "fund,2024-03,2024-02,2024-01\nA,-0.07,0,0.07"
    assert_allclose(run("eval f --w mean --p decay:0.5", f=f)["values"], -0.03)
    f = "year,month,y\n2024,3,-0.07\n2024,2,0\n2024,1,0.07"
    assert_allclose(run(DECAY, f=f)["values"], -0.03)
    assert_allclose(
        run(DECAY, f=column("id,y", [2024, 2023, 2022], [-0.07, 0, 0.07]))["values"], 0.03
    )


@pytest.mark.parametrize(
    "dates", [["2024-01-02", "2024-03-01", "2024-02-01"], ["1/3/2024", "2/2/2024", "3/1/2024"]]
)
def test_dates_in_no_sure_order_stop_decay(run, dates):
    assert "--newest" in run(DECAY, 2, f=column("date,y", dates, [-0.07, 0, 0.07]))["notes"]
    assert_allclose(run(f"{DECAY} --newest first")["values"], -0.03)


@pytest.mark.parametrize(
    ("title", "code", "flag"),
    [
        ("Gaps are coded -99.99.\n", "-99.99", "-99.99"),
        ('Missing data: -7\n""\n', "-7.0", "-7"),
        ("", "-999.00", "-999"),
        ("", "n/a", "n/a"),
        ("", '""', "empty"),
    ],
)
def test_a_code_for_missing_values(run, title, code, flag):
    command = "eval f --by-column --w min"
    notes = run(command, 2, f=f"{title}y\n{code}\n-1.5\n2.5\n0.5")["notes"]
    assert f"--missing {flag}" in notes
    assert run(f"{command} --missing {flag}")["values"] == [-1.5]
    if "none" in notes:
        assert run(f"{command} --missing none")["values"] == [float(code)]


@pytest.mark.parametrize("w", ["linear", "min", "gmd", "cvar:0.4", "0.7,0.3"])
def test_a_gap_gives_what_the_shorter_row_gives(run, w):
    values = run(f"eval f --w {w} --p 1,2,3,4 --missing NA", f="a,b,c,d\n.5,NA,2.5,-1\n.1,.7,.2,.4")
    assert_allclose(values["values"][0], run(f"eval f --w {w} --p 1,3,4", f=".5,2.5,-1")["values"])


def test_solve_leaves_out_rows_with_gaps(run):
    found = run(f"{MAXIMIN} --upper 0.7 --missing -999", f=MIX + "0.5,-999\n")
    assert found["value"] == pytest.approx(-0.011)
    assert "left out 1 of 3 rows" in found["notes"]
    np.save("g.npy", [[0.08, 0.01], [-0.06, 0.01], [0.5, np.nan]])
    command = "solve g.npy --maximize --w min --upper 0.7"
    assert "--missing nan" in run(command, 2)["notes"]
    for flag in ("--missing nan", "--p 1,1,0"):
        assert run(f"{command} {flag}")["value"] == pytest.approx(-0.011)


@pytest.mark.parametrize("flag", ["", "--header-rows 3"])
@pytest.mark.parametrize("title", ["", "Prices\n\n"])
def test_a_header_of_several_rows(run, flag, title):
    header = "Price,Close,Close\nTicker,AAA,BBB\nDate,,\n"
    f = f"{title}{header}2024-01-02,1.5,9.5\n2024-01-03,2.5,3.5\n"
    found = run(f"solve f --maximize --w mean {flag}", f=f)
    assert (found["names"], found["value"]) == (["AAA", "BBB"], 6.5)


def test_other_headers_of_several_rows_lose_no_data(run):
    names = pd.MultiIndex.from_product([["Close", "High"], ["A", "B"]])
    frame = pd.DataFrame([[1.5, 2.5, 3.5, 9.5], [1.5, 2.5, 3.5, 1.5]], ["up", "down"], names)
    for f in (frame.to_csv(), frame.rename_axis("scenario").to_csv()):
        found = run("solve f --maximize --w mean", f=f)
        assert (found["names"][3], found["value"]) == ("High B", 5.5)
    assert run("eval f --w max --header-rows 2", f="Returns\n" + MIX)["values"] == [0.08, 0.01]


@pytest.mark.parametrize(
    ("name", "cells", "flag"),
    [
        ("Probability", (0.5, 0.5), "--p column:3"),
        ("weight (%)", (50.0, 50.0), "--p column:3"),
        ("Total", (0.09, -0.05), "--labels 3"),
        ("Row average", (0.045, -0.025), "--labels 3"),
    ],
)
def test_a_column_that_is_no_decision(run, name, cells, flag):
    f = f"stock,bond,{name}\n0.08,0.01,{cells[0]}\n-0.06,0.01,{cells[1]}\n"
    notes = run(MAXIMIN, 2, f=f)["notes"]
    assert all(part in notes for part in (name, flag, "--keep 3"))
    assert run(f"{MAXIMIN} {flag}")["names"] == ["stock", "bond"]
    assert run(f"{MAXIMIN} --keep 3")["names"] == ["stock", "bond", name]


@pytest.mark.parametrize(
    "f",
    [
        "Shell,BP,Total\n0.08,0.01,0.03\n-0.06,0.01,0.02",
        "prob A,prob B\n0.5,0.1\n0.5,0.2",
        "stock,P\n0.08,0.01\n-0.06,0.02",
        "stock,cash\n" + "0.3,0.2\n0.1,0.2\n" * 2 + "0.7,0.2",
        "Returns of 2 funds\na,b\n2,-999\n-800.5,1.5",
    ],
)
def test_clean_files_pass(run, f):
    assert run(MAXIMIN, f=f)["status"] == "optimal"


def test_count_buy_in_and_nonconvex(run):
    f = "a,b,c\n0.9,0.1,0.2\n0.1,0.8,0.2\n0.1,0.1,0.7\n"
    assert np.count_nonzero(run(MAXIMIN, f=f)["x"]) == 3
    found = run(f"{MAXIMIN} --count 1")
    assert_allclose([*found["x"], found["count"], found["value"]], [0, 0, 1, 1, 0.2])
    found = run(f"{MAXIMIN} --buy-in 0.5 --leverage 1")
    assert_allclose([found["value"], found["count"], found["leverage"]], [0.2, 1, 1], atol=1e-6)
    median = "solve f --maximize --w 0,1,0"
    assert "--nonconvex" in run(median, 2)["notes"]
    assert run(f"{median} --nonconvex")["value"] == pytest.approx(0.1 + 0.56 / 1.5)
