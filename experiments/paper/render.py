"""Write a table as Markdown and as LaTeX."""

import dataclasses
from collections.abc import Sequence


@dataclasses.dataclass(frozen=True)
class Entry:
    """A table entry with a mark raised in front of it, as the paper counts time-outs."""

    text: str
    before: str = ""


@dataclasses.dataclass(frozen=True)
class TextTable:
    """A captioned table whose first column labels the rows."""

    caption: str
    header: Sequence[str]
    body: Sequence[Sequence[str | Entry]]


def _entries(row: Sequence[str | Entry]) -> list[Entry]:
    return [Entry(item) if isinstance(item, str) else item for item in row]


def markdown(table: TextTable) -> str:
    """Return the table in GitHub's Markdown."""

    def line(row: Sequence[str | Entry]) -> str:
        texts = (f"<sup>{e.before}</sup>{e.text}" if e.before else e.text for e in _entries(row))
        return f"| {' | '.join(texts)} |"

    rule = "|:--" + "|--:" * (len(table.header) - 1) + "|"
    return "\n".join([f"**{table.caption}**", "", line(table.header), rule, *map(line, table.body)])


_LATEX = str.maketrans(
    {
        "\\": r"\textbackslash{}",
        "%": r"\%",
        "_": r"\_",
        "&": r"\&",
        "#": r"\#",
        "\N{EN DASH}": "--",
        "\N{DAGGER}": r"\dag{}",
    }
)


def escape_latex(text: str) -> str:
    """Return ``text`` with LaTeX's special characters made literal."""
    return text.translate(_LATEX)


def latex(table: TextTable) -> str:
    """Return the table as a LaTeX float, for the ``booktabs`` package."""

    def line(row: Sequence[str | Entry]) -> str:
        texts = (
            (rf"\textsuperscript{{{e.before}}}" if e.before else "") + escape_latex(e.text)
            for e in _entries(row)
        )
        return " & ".join(texts) + r" \\"

    # LaTeX numbers its own floats.
    caption = (
        table.caption.partition(". ")[2] if table.caption.startswith("Table") else table.caption
    )
    return "\n".join(
        [
            r"\begin{table}[htbp]\centering\small",
            rf"\caption{{{escape_latex(caption)}}}",
            rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
            r"\toprule",
            line(table.header),
            r"\midrule",
            *map(line, table.body),
            r"\bottomrule",
            r"\end{tabular}",
            r"\end{table}",
        ]
    )
