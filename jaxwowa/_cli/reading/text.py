"""From bytes to rows of cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from .cells import is_number
from .table import Hints

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet, .npz or zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"PAR1\x15": "a Parquet file",
}
_SAMPLE_ROWS = 50


class Row(NamedTuple):
    """A row that is not blank, less the empty cells at its end."""

    line: int
    cells: list[str]


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return the text of a file, with plain line ends."""
    for magic, kind in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise ValueError(f"this is {kind}; save the table as CSV, TSV or .npy")
    encoding = encoding or _detect_encoding(data, notes)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is unknown; try utf-8, cp1252 or cp932") from None
    except UnicodeDecodeError as error:
        raise ValueError(
            f"byte {error.start + 1} is not valid {encoding}; name the right one with --encoding"
        ) from None
    if "\0" in text:
        raise ValueError("this is neither text nor .npy; if it is text, pass --encoding")
    return re.sub(r"\r\n?", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def _detect_encoding(data: bytes, notes: list[str]) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16, every other byte of digits and separators is zero.
    for encoding, zeros in (("utf-16-le", data[1::2]), ("utf-16-be", data[::2])):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    for encoding in ("utf-8", "cp1252"):
        with suppress(UnicodeDecodeError):
            data.decode(encoding)
            break
    else:
        encoding = "latin-1"
    if encoding != "utf-8":
        notes.append(f"not UTF-8, so read as {encoding}; if names look wrong, pass --encoding")
    return encoding


def split(text: str, hints: Hints, notes: list[str]) -> tuple[list[Row], str]:
    """Return the rows of ``text``, numbered by line, and the delimiter between their cells."""
    lines = text.split("\n")
    delimiter = hints.delimiter
    # Lines are blanked, not removed, so that messages count them as an editor does.
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = delimiter or declared[1], ""
    skipped = min(hints.skip_rows or 0, len(lines))
    lines[:skipped] = [""] * skipped
    text = "\n".join("" if line.startswith("```") else line for line in lines)
    text = re.sub(r"\A(\s*)# (?=\w)", r"\1", text)  # the header of numpy.savetxt
    delimiter = delimiter or _detect_delimiter(text, hints.decimal)
    rows = list(_rows(text, delimiter, strict=True))
    if delimiter != " " and rows and all(lines[row.line - 1].endswith(delimiter) for row in rows):
        notes.append("skipped as wholly empty: the last column")
    return rows, delimiter


def _detect_delimiter(text: str, decimal: str | None) -> str:
    """Choose the delimiter that leaves the most text in cells that are numbers."""

    def score(delimiter: str) -> int:
        rows = islice(_rows(text, delimiter, strict=False), _SAMPLE_ROWS)
        cells = [cell for row in rows if len(row.cells) > 1 for cell in row.cells[:20]]
        return sum(len(cell) for cell in cells if is_number(cell))

    commas_are_decimal = decimal == "," and ',"' not in text
    scores = {delimiter: score(delimiter) for delimiter in "\t;|,"}
    if commas_are_decimal:
        del scores[","]
    best = max(scores, key=scores.__getitem__)
    if scores[best]:
        return best
    # Spaces come last, because labels, dates and groups of digits hold them too.
    last_line = text.rstrip().rpartition("\n")[2]
    present = [delimiter for delimiter in scores if delimiter in last_line]
    if present:
        return present[0]
    return " " if " " in last_line.strip() and score(" ") else "\t"


def _rows(text: str, delimiter: str, *, strict: bool) -> Iterator[Row]:
    lines = [line.strip() + "\n" if delimiter == " " else line for line in io.StringIO(text)]
    one_column = delimiter not in text
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            # A stray quote swallows the lines below it, which must not pass as one label.
            if strict and reader.line_num > line and _swallows_a_row(record, delimiter):
                raise csv.Error("a quotation mark is not closed")
            cells = [cell.strip() for cell in record]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(line, cells)
            elif one_column and lines[line - 1].strip() == '""':  # an empty cell, not a blank row
                yield Row(line, [""])
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise ValueError(f"row {line} is not valid CSV: {error}") from None


def _swallows_a_row(record: list[str], delimiter: str) -> bool:
    broken = [cell for cell in record if "\n" in cell and delimiter in cell]
    return any(is_number(cell.partition("\n")[0].split(delimiter)[-1].strip()) for cell in broken)
