"""From text to rows of cells."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from .cells import is_number
from .source import TextBlock
from .table import Hints

_SAMPLE_ROWS = 50


class Row(NamedTuple):
    """A row that is not blank, less the empty cells at its end."""

    line: int
    cells: list[str]
    written: int  # how many cells it has with those


def split(blocks: list[TextBlock], hints: Hints, notes: list[str]) -> tuple[list[Row], str]:
    """Return the rows in a file's blocks, numbered by line, and the delimiter between cells."""
    lines = "".join(block.text for block in blocks).split("\n")
    delimiter = hints.delimiter
    # Lines are blanked, not removed, so that messages count them as an editor does.
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = delimiter or declared[1], ""
    skipped = min(hints.skip_rows or 0, len(lines))
    lines[:skipped] = [""] * skipped
    text = "\n".join("" if line.startswith("```") else line for line in lines)
    text = re.sub(r"\A(\s*)# (?=\w)", r"\1", text)  # the header of numpy.savetxt
    delimiter = delimiter or _detect_delimiter(text, hints.decimal)
    numbers = [block.line + k for block in blocks for k in range(block.lines)]
    rows = list(rows_of(text, delimiter, numbers))
    if delimiter != " " and rows and all(row.written > len(row.cells) for row in rows):
        notes.append("skipped as wholly empty: the last column")
    return rows, delimiter


def _detect_delimiter(text: str, decimal: str | None) -> str:
    """Choose the delimiter that leaves the most text in cells that are numbers."""

    def score(delimiter: str) -> int:
        rows = islice(rows_of(text, delimiter, None), _SAMPLE_ROWS)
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


def rows_of(text: str, delimiter: str, numbers: Sequence[int] | None) -> Iterator[Row]:
    """Without the lines' ``numbers`` this is a trial of the delimiter, and raises nothing."""
    lines = [line.strip() + "\n" if delimiter == " " else line for line in io.StringIO(text)]
    one_column = delimiter not in text
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            # A stray quote swallows the lines below it, which must not pass as one label.
            if numbers and reader.line_num > line and _swallows_a_row(record, delimiter):
                raise csv.Error("a quotation mark is not closed")
            cells = [cell.strip() for cell in record]
            while cells and not cells[-1]:
                cells.pop()
            place = numbers[line - 1] if numbers else line
            if cells:
                yield Row(place, cells, len(record))
            elif one_column and lines[line - 1].strip() == '""':  # an empty cell, not a blank row
                yield Row(place, [""], 1)
            line = reader.line_num + 1
    except csv.Error as error:
        if numbers:
            raise ValueError(f"row {numbers[line - 1]} is not valid CSV: {error}") from None


def _swallows_a_row(record: list[str], delimiter: str) -> bool:
    broken = [cell for cell in record if "\n" in cell and delimiter in cell]
    return any(is_number(cell.partition("\n")[0].split(delimiter)[-1].strip()) for cell in broken)
