"""Files as people save them give the clean file's numbers, or an error that says what to do."""

import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxwowa._cli.reading import Hints, read_table

CLEAN = "date,Café,B\n2024-01-02,0.011,-0.02\n2024-01-13,0.5,1234.5\n2024-02-04,0.03,7\n"
VALUES = [[0.011, -0.02], [0.5, 1234.5], [0.03, 7]]
BARE = "0.011,-0.02\n0.5,1234.5\n0.03,7\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def prefixed(header, *labels):
    lines = [f"{label},{line}\n" for label, line in zip(labels, BARE.split(), strict=True)]
    return header + "".join(lines)


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **hints):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(str(path), Hints(**hints))

    return read


SAME_TABLE = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    "cp1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n \n") + ",,\n",
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "grouped by points": EUROPEAN.replace("1234", "1.234"),
    "grouped by spaces": EUROPEAN.replace("1234", "1\xa0234"),
    "grouped by commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "quoted decimal commas": '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "percent": CLEAN.replace("0.011", "1.1%").replace("-0.02", "-2 %"),
    "currency": CLEAN.replace("-0.02", "-$0.02"),
    "minus sign": CLEAN.replace("-0.02", "\u22120.02"),
    "brackets": CLEAN.replace("-0.02", "(0.02)"),
    "trailing minus": CLEAN.replace("-0.02", "0.02-"),
    "title": "Weekly returns\n\n" + CLEAN,
    "padded title": "Returns 2024,,\nRows,3,\n" + CLEAN,
    "group row": ",Stocks,Stocks\n" + CLEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "empty margin": "".join(f",{line}\n" for line in CLEAN.split()),
    "code fence": f"```csv\n{CLEAN}```\n",
    "savetxt": "# " + CLEAN.replace(",", " "),
    "pandas index": prefixed(",Café,B\n", 0, 1, 2),
    "R row names": prefixed("Café,B\n", 1, 2, 3),
    "serial dates": prefixed("Date,Café,B\n", 45293, 45304, 45326),
    "dotted dates": prefixed("t,Café,B\n", "02.01.2024", "13.01.2024", "04.02.2024"),
    "labels last": "Café,B,who\n" + BARE.replace("\n", ",x y\n"),
}


@pytest.mark.parametrize("name", SAME_TABLE)
def test_same_table_however_it_is_saved(read, name):
    table = read(SAME_TABLE[name])
    assert_array_equal(table.values, VALUES)
    assert table.names == ["Café", "B"]
    assert len(table.labels) == 1


@pytest.mark.parametrize(
    "content",
    [
        BARE,
        "A title\n" + BARE,
        prefixed("", "a", "b", "c"),
        prefixed(",0,1\n", 0, 1, 2),
        npy(VALUES),
    ],
)
def test_tables_without_names(read, content):
    assert_array_equal(read(content).values, VALUES)


@pytest.mark.parametrize("values", [[[7]], [[1, 2, 3], [4, 5, 6]], [[2, 0], [0, 1]], [[1], [2]]])
def test_small_whole_numbers_are_data(read, values):
    assert_array_equal(read("\n".join(",".join(map(str, row)) for row in values)).values, values)


def test_notes_say_what_was_taken(read):
    notes = "; ".join(read(("Returns\n" + CLEAN).encode("cp1252")).notes)
    for part in ["cp1252", "title: row 1", "header: row 2", "labels: column 1 'date'", "3 row(s)"]:
        assert part in notes


@pytest.mark.parametrize(
    ("content", "flag", "hints", "values"),
    [
        (prefixed("t,A,B\n", 1, 2, 3), "--labels 1 ", {"labels": ("T",)}, VALUES),
        (prefixed("", 45293, 45304, 45326), "--labels 1 ", {"labels": ("1",)}, VALUES),
        (prefixed("t,A,B\n", 7, 2, 40), "--labels 1 ", {"labels": ("t",)}, VALUES),
        ("A,B,zone\n" + BARE.replace("\n", ",007\n"), "--labels 3 ", {"labels": ("3",)}, VALUES),
        ("0,4\n1,2\n2,9", "--labels none", {"labels": ()}, [[0, 4], [1, 2], [2, 9]]),
        ("0,1\n" + BARE, "--header-rows 1", {"header_rows": 1}, VALUES),
        (prefixed("land,2023,2024\n", *"abc"), "--header-rows 1", {"header_rows": 1}, VALUES),
        ("0,1\n" + BARE, "--header-rows 0", {"header_rows": 0}, [[0, 1], *VALUES]),
        ("A,B\nkg,m\n" + BARE, "--header-rows", {"header_rows": 2}, VALUES),
        ("Version,2\nA,B\n" + BARE, "--skip-rows", {"skip_rows": 1}, VALUES),
        (CLEAN + "Total,0.541,1241.48\n", "--skip-footer 1", {"skip_footer": 1}, VALUES),
        (BARE + "0.541,1241.48\n", "--skip-footer 1", {"skip_footer": 1}, VALUES),
        (CLEAN + "Source: us\n", "--skip-footer 1", {"skip_footer": 1}, VALUES),
        ("A;B\n1,234;5\n", "--decimal", {"decimal": ","}, [[1.234, 5]]),
        ("A;B\n1.234;5\n", "--decimal", {"decimal": ","}, [[1234, 5]]),
        ("w\n0,5\n1,25\n", "--decimal comma", {"decimal": ","}, [[0.5], [1.25]]),
        ("0,5\n0,3\n", "--delimiter comma", {"delimiter": ","}, [[0, 5], [0, 3]]),
    ],
)
def test_an_ambiguity_names_the_flag_that_settles_it(read, content, flag, hints, values):
    with pytest.raises(ValueError, match=flag):
        read(content)
    assert_array_equal(read(content, **hints).values, values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.5,", ","), "row 3, column 2 'Café': the cell is empty"),
        (CLEAN.replace(",7", ""), "row 4, column 3 'B': the cell is empty"),
        *[
            (CLEAN.replace("0.5,", f"{cell},"), "row 3, column 2 'Café'.* not a finite number")
            for cell in ["n/a", "NaN", "inf", "1e999", "#DIV/0!", "1_0", "--1", "1 2", "10²"]
        ],
        (CLEAN.replace("0.011,-0.02", ","), "row 2, column 2 'Café': the cell is empty"),
        (CLEAN.replace(",7", ",7,8"), "row 4 has 4 cells"),
        (CLEAN.replace("2024-01-13", '"2024'), "row 3 .* quotation mark"),
        (BARE.replace("0.011", "oops"), "row 1, column 1: 'oops'"),
        (BARE.replace(",-0.02", ""), "row 1, column 2: the cell is empty"),
        ("n/a,n/a\n" + BARE, "row 1, column 1: 'n/a'"),
        ("1,x,3", "row 1, column 2: 'x'"),
        (",2,3\n4,0.5,6", "row 1, column 1: the cell is empty"),
        ("t,A\nMay,0,5\nJune,0,25", "row 2 has 3 cells"),
        ("1,,3", "row 1, column 2: the cell is empty"),
        ('w\n0.5\n""\n0.2', "row 3, column 1 'w': the cell is empty"),
        ("A,B\n1.5,n/a\n2,n/a", "row 2, column 2 'B'"),
        ("A,B\n1.5,2.5 kg\n2,3.5 kg", "row 2, column 2 'B'"),
        ("A;B\n0.5;0,25", "decimal point, but"),
        ("", "no rows"),
        ("A,B\n", "no row of numbers"),
        (b"PK\x03\x04....", "save the table as CSV"),
        (npy(VALUES)[:-8], "cut short"),
        (npy(np.array([None])), "no plain array"),
        (npy(np.ones((2, 2, 2))), "vector or matrix"),
    ],
)
def test_damage_is_reported_where_it_is(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_p_is_taken_out_of_the_outcomes(read):
    table = read(CLEAN, p_column="café")
    assert_array_equal(table.p, [0.011, 0.5, 0.03])
    assert table.names == ["B"]


def test_a_named_encoding_is_used(read):
    assert (
        read(CLEAN.replace("Café", "Łódź").encode("cp1250"), encoding="cp1250").names[0] == "Łódź"
    )


def test_npy_stays_on_disk(read):
    table = read(npy(np.arange(12.0).reshape(3, 4)), labels=("1",), p_column="4")
    assert isinstance(table.values, np.memmap)
    assert_array_equal(table.values, [[1, 2], [5, 6], [9, 10]])
    assert_array_equal(table.p, [3, 7, 11])
