"""From a file's bytes to blocks of text, of which only the first and the last few are kept."""

import codecs
import io
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, NamedTuple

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
BLOCK = 1 << 16  # characters: enough to hide the cost of a call to the parser
END_ROWS = 25  # rows that the layout is judged by, at the least, at each end of a file


class TextBlock(NamedTuple):
    """Whole lines of a file, with plain line ends."""

    line: int  # the number of the first
    text: str
    lines: int


class TextFile:
    """A text file that has been decoded once, and can be read again block by block."""

    def __init__(self, file: IO[bytes], hints: Hints, notes: list[str]) -> None:
        self._file = file
        file.seek(0)
        start = file.read(BLOCK)
        for magic, kind in _OTHER_FORMATS.items():
            if start.startswith(magic):
                raise ValueError(f"this is {kind}; save the table as CSV, TSV or .npy")
        try:
            *guesses, last = encodings = _encodings(start, hints.encoding)
            for self._encoding in guesses:
                with suppress(UnicodeDecodeError):
                    self.ends = self._ends(hints)
                    break
            else:
                self._encoding = last
                self.ends = self._ends(hints)
        except LookupError:
            raise ValueError(
                f"--encoding {hints.encoding} is unknown; try utf-8, cp1252 or cp932"
            ) from None
        except UnicodeDecodeError as error:
            place = file.tell() - len(error.object) + error.start + 1
            raise ValueError(
                f"byte {place} is not valid {self._encoding}; name the right one with --encoding"
            ) from None
        if self._encoding != encodings[0]:
            notes.append(
                f"not UTF-8, so read as {self._encoding}; if names look wrong, pass --encoding"
            )

    @property
    def lines(self) -> int:
        return self.ends[-1].line + self.ends[-1].lines - 1 if self.ends else 0

    def __iter__(self) -> Iterator[TextBlock]:
        self._file.seek(0)
        reader, line = io.TextIOWrapper(self._file, self._encoding), 1
        try:
            while text := reader.read(BLOCK):
                text += reader.readline()
                # A quoted cell may hold line ends. A stray quote must not draw in the whole file.
                unclosed, limit = '"' in text and text.count('"') % 2, len(text) + BLOCK
                while unclosed and len(text) < limit and (more := reader.readline()):
                    text += more
                    unclosed ^= more.count('"') % 2
                if "\0" in text:
                    raise ValueError("this is neither text nor .npy; for text, pass --encoding")
                text = text.replace("\ufeff", "").rstrip("\x1a")
                text += "" if text.endswith("\n") else "\n"
                yield (block := TextBlock(line, text, text.count("\n")))
                line += block.lines
        finally:
            if not self._file.closed:
                reader.detach()

    def _ends(self, hints: Hints) -> list[TextBlock]:
        """The blocks that hold the header and the footer, with some data beside each."""
        above = END_ROWS + (hints.skip_rows or 0) + (hints.header_rows or 0)
        below = END_ROWS + (hints.skip_footer or 0)
        head: list[TextBlock] = []
        tail: deque[tuple[TextBlock, int]] = deque()
        for block in self:
            # Spreadsheets can leave thousands of rows of bare delimiters.
            filled = block.lines if block.text.lstrip(' \t\n,;|"') else 0
            if above > 0:
                head.append(block)
                above -= filled
                continue
            tail.append((block, filled))
            below -= filled
            while below + tail[0][1] <= 0:
                below += tail.popleft()[1]
        return head + [block for block, _ in tail]


def _encodings(start: bytes, named: str | None) -> list[str]:
    """Those to try, in turn."""
    marked = [encoding for mark, encoding in _BYTE_ORDER_MARKS.items() if start.startswith(mark)]
    if named:
        name = codecs.lookup(named).name
        return [f"{name}-le" if name in ("utf-16", "utf-32") and not marked else named]
    if marked:
        return marked[:1]
    # In UTF-16, every other byte of digits and separators is zero.
    for encoding, zeros in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if zeros.count(0) > len(zeros) / 2:
            return [encoding]
    return ["utf-8", "cp1252", "latin-1"]
