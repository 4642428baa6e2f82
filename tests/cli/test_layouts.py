"""Layouts of published data sets, in many variations: codes, signals, remarks and ragged rows."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxwowa._cli import main
from jaxwowa._cli.reading import Hints, read_table

DAYS = pd.date_range("2020-01-01", periods=40, freq="MS")
RETURNS = np.random.default_rng(0).normal(0.002, 0.01, (40, 3)).round(5)
SAVED = {
    "plain": lambda text: text,
    "european": lambda text: re.sub(r"(\d)\.(\d)", r"\1,\2", text.replace(",", ";")),
    "titled": lambda text: "Monthly figures\n\n" + text,
    "tabs": lambda text: text.replace(",", "\t").replace("\n", "\r\n"),
}


def frame(values=RETURNS):
    return pd.DataFrame(values, pd.Index(DAYS, name="date"), ["A", "B", "C"], copy=True)


@pytest.fixture
def read(tmp_path):
    def read(text, **hints):
        (tmp_path / "f").write_text(text, "utf-8", newline="")
        return read_table(str(tmp_path / "f"), Hints(**{"keep": (), **hints}))

    return read


@pytest.mark.parametrize("code", [-99.99, -99.9, -999, -9999, -999.99, 9999, 999.9])
@pytest.mark.parametrize("rows", [slice(12), slice(20, 22), slice(0, 40, 7), slice(None)], ids=str)
@pytest.mark.parametrize("crash", [(30, 0, -60), (30, 1, -60), (30, 0, -7000)], ids=str)
def test_a_code_is_found_beside_a_real_crash(read, code, rows, crash):
    values = (100 * RETURNS).round(2)
    values[rows, 1], values[crash[:2]] = code, crash[2]
    with pytest.raises(ValueError, match=f"column 3 'B'.* --missing {code} "):
        read(text := frame(values).to_csv())
    assert_array_equal(read(text, missing=()).values, values)
    gaps = np.where(values == code, np.nan, values)
    assert_array_equal(read(text, missing=(str(code),)).values, gaps)


def test_one_code_does_not_hide_another(read):
    table = frame(100 * RETURNS)
    table.iloc[:3, 0], table.iloc[5:9, 1], table.iloc[9, 2] = -999, -99.99, np.nan
    with pytest.raises(ValueError, match=r"--missing empty,-999,-99\.99 .* --missing empty,none"):
        read(text := table.to_csv(), missing=("empty",))
    assert np.isnan(read(text, missing=("empty", "-999", "-99.99")).values).sum() == 8
    assert np.isnan(read(text, missing=("empty", "none")).values).sum() == 1


@pytest.mark.parametrize(
    "values",
    [
        np.random.default_rng(1).choice([9.99, 19.99, 99.99, 999], (40, 3)),
        np.where(RETURNS > 0, 9999, abs(RETURNS) * 1000 + 1),
        np.append(-99.99, np.linspace(-95.1, 90.1, 119) * (-1) ** np.arange(119)).reshape(40, 3),
    ],
    ids=["prices", "prohibitive costs", "one of many losses"],
)
def test_nines_can_be_numbers(read, values):
    assert_array_equal(read(frame(values).to_csv()).values, values)


SIGNS = np.where(RETURNS[:, 0] > 0, 1, -1)
NOT_RETURNS = {
    "signs": SIGNS,
    "signs as floats": SIGNS * 1.0,
    "dummy": SIGNS.clip(0),
    "rare dummy": np.arange(40) // 39,
    "regime": np.arange(40) % 3 + 1,
    "intercept": np.ones(40),
    "volume": (abs(RETURNS[:, 0]) * 1e7).round() + 100,
    "price": 100 + 100 * RETURNS[:, 0],
}


@pytest.mark.parametrize("name", NOT_RETURNS)
@pytest.mark.parametrize("place", [0, 1, 3])
def test_a_column_that_holds_no_returns_is_named(read, name, place):
    (table := frame()).insert(place, "X", NOT_RETURNS[name])
    text = table.to_csv()
    for hints in ({}, {"labels": ("date",)}):
        with pytest.raises(ValueError, match=f"column {place + 2} 'X'.* --labels {place + 2} "):
            read(text, **hints)
    assert_array_equal(read(text, labels=("X",)).values, RETURNS)
    assert read(text, keep=("X",)).names == list(table)


def test_indicators_are_named_together_and_among_percentages(read):
    text = frame(100 * RETURNS).assign(up=SIGNS, war=SIGNS.clip(0)).to_csv()
    with pytest.raises(ValueError, match=r"'up'.*'war'.* --labels 5,6 .* --keep 5,6 "):
        read(text)
    assert len(read(text, by_column=True).names) == 5


@pytest.mark.parametrize(
    "extra", [np.zeros(40), np.full(40, 1e-4), np.where(SIGNS > 0, 300 * RETURNS[:, 0], -1)]
)
def test_cash_and_options_are_returns(read, extra):
    assert len(read(frame().assign(X=extra).to_csv()).names) == 4


ROW_LABELS = {
    **{
        style: DAYS.strftime(style) for style in ("%Y-%m-%d", "%m/%d/%Y", "%b %Y", "%Y%m", "%Y%m%d")
    },
    "years": range(1980, 2020),
    "serial": range(45000, 45040),
    "numbered": [f"T{k}" for k in range(40)],
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize("labels", ROW_LABELS)
@pytest.mark.parametrize(
    "rows", ["Transform:,5,5,2", "tcode,5,5,5", "factors,1,0,1\ntransform,5,5,5"]
)
def test_rows_of_codes_below_the_header(tmp_path, capsys, save, labels, rows):
    data = frame().set_axis(ROW_LABELS[labels]).to_csv(header=False)
    (tmp_path / "f").write_text(save(f"date,A,B,C\n{rows}\n{data}"), newline="")
    command = ["eval", str(tmp_path / "f"), "--by-column", "--w", "max"]
    assert main(command) == 2
    remedy = re.search(r"unlike the rows below; pass (.*) if it is not", capsys.readouterr().err)
    for flags in (shlex.split(remedy[1]), shlex.split(remedy[1])[-2:]):
        assert main(command + flags) == 0
        expected = [f"{name}\t{most}" for name, most in zip("ABC", RETURNS.max(0), strict=True)]
        assert capsys.readouterr().out.splitlines() == expected


@pytest.mark.parametrize("row", ["Weight,0.5,0.3,0.2", ",5,5,5", "Lag 12,1.5,2.5,3.5"])
def test_any_undated_row_at_either_end_of_dated_rows(read, row):
    text = frame().to_csv()
    with pytest.raises(ValueError, match=r"row 2 .*--header-rows 2 .*--header-rows 1 "):
        read(above := text.replace("\n", f"\n{row}\n", 1))
    assert_array_equal(read(above, header_rows=2).values, RETURNS)
    assert len(read(above, header_rows=1).values) == 41
    with pytest.raises(ValueError, match=r"row 42 .*--skip-footer 1 "):
        read(text + row)
    with pytest.raises(ValueError, match="--skip-footer 8 "):
        read(text + frame().describe().to_csv(header=False))


@pytest.mark.parametrize(
    "labels",
    [
        ["base", *(f"s{k}" for k in range(39))],
        [*range(1980, 2019), "2019E"],
        [f"case {k}:" for k in range(40)],
    ],
)
def test_an_unusual_label_alone_is_no_doubt(read, labels):
    text = frame().set_axis(pd.Index(labels, name="name")).to_csv()
    assert_array_equal(read(text).values, RETURNS)


PREAMBLES = [
    '"Data Source","Indicators",\n\n"Last Updated Date","2024-06-28",\n\n',
    '"Data Source","Indicators",\n"Last Updated Date","2024-06-28",\n',
    "Source,Indicators\nVersion,3\n\n",
    "Source,Indicators,,,,,,,,,\n,,,,,,,,,,\nYear,2024,,,,,,,,,\n,,,,,,,,,,\n",
    "",
]
HEADERS = {
    "years": range(2015, 2023),
    "falling": range(2022, 2014, -1),
    "decades": range(1950, 2030, 10),
    "months": [f"2024-0{k}" for k in range(1, 9)],
    "names": list("ABCDEFGH"),
}
GAPS = {
    "scattered": np.random.default_rng(2).random((12, 8)) < 0.3,
    "last column": np.s_[:, -1],
    "first columns": np.s_[:, :3],
    "first row": np.s_[0],
    "most rows end early": np.s_[:9, 1:],
    "most rows are empty": np.s_[:9],
}


@pytest.mark.parametrize("preamble", PREAMBLES)
@pytest.mark.parametrize("header", HEADERS)
@pytest.mark.parametrize("gaps", GAPS)
def test_a_wide_table_with_gaps_below_short_lines(read, preamble, header, gaps):
    values = np.random.default_rng(3).normal(3, 2, (12, 8)).round(3)
    values[GAPS[gaps]] = np.nan
    table = pd.DataFrame(values, columns=HEADERS[header])
    table.insert(0, "Country Name", [f"Land {letter}" for letter in "abcdefghijkl"])
    for text in (
        table.to_csv(index=False),
        table.assign(code="NY.GDP").set_index("code").to_csv(quoting=1, lineterminator=",\n"),
    ):
        with pytest.raises(ValueError, match=r"the cell is empty.*--missing empty"):
            read(preamble + text)
        found = read(preamble + text, missing=("empty",))
        assert_array_equal(found.values, values)
        assert found.names == list(map(str, HEADERS[header]))


@pytest.mark.parametrize("gaps", ["scattered", "most rows end early"])
def test_such_a_table_needs_no_header(read, gaps):
    values = np.random.default_rng(3).normal(3, 2, (12, 8)).round(3)
    values[GAPS[gaps]] = np.nan
    text = pd.DataFrame(values, list("abcdefghijkl")).to_csv(header=False)
    for preamble in (PREAMBLES[0], PREAMBLES[2]):
        assert_array_equal(read(preamble + text, missing=("empty",)).values, values)


def test_a_lone_year_could_be_a_name(read):
    with pytest.raises(ValueError, match="--header-rows 1"):
        read(text := PREAMBLES[0] + "Country,Code,Series,Unit,2020\na,A,x,y,1.5\nb,B,x,y,2.5")
    assert read(text, header_rows=1).names == ["2020"]


def test_a_remark_beside_some_rows_does_not_shift_the_names(read):
    with pytest.raises(ValueError, match="row 3 has 4 cells, but row 1 has 3"):
        read("who,A,B,\nx,0.5,1.5,\ny,2.5,3.5,checked\nz,4.5,5.5,\n")


def test_a_table_with_gaps_is_not_the_title_of_the_next(read):
    with pytest.raises(ValueError, match="row"):
        read("t,A,B,C,D\nx,0.5,1.5,1,\ny,2.5,3.5,2,\n\nt,A,B,C,D\nx,1.5,2.5,3.5,1\n")


def test_a_header_of_years_alone_is_no_data(read):
    with pytest.raises(ValueError, match="no rows are left"):
        read("Country,2020,2021,2022")
    assert read("2020,2021,2022").values.shape == (1, 3)
