"""Rows of text as a table for the terminal, Markdown or LaTeX. Users' text stays text in each."""

import html
import re
from collections.abc import Callable, Mapping, Sequence

from majl_plugins.core.text import one_line

Cells = Sequence[str]
# An underscore within a word, as in `bss_sdr`, starts nothing.
_MARKDOWN = re.compile(r"[\\|`*~$]|(?<=\])\(|(?<![^\W_])_|_(?![^\W_])|:(?=//)")
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"},
}


def text_table(header: Cells, rows: Sequence[Cells]) -> str:
    """Columns lined up with spaces."""
    lines = [list(map(one_line, row)) for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def markdown_text(text: str) -> str:
    """One line that starts no tag, link, formula or emphasis."""
    return _MARKDOWN.sub(r"\\\g<0>", html.escape(one_line(text), quote=False))


def markdown_table(header: Cells, rows: Sequence[Cells]) -> str:
    """As GitHub reads it."""

    def line(cells: Cells) -> str:
        return f"| {' | '.join(map(markdown_text, cells))} |"

    return "\n".join([line(header), f"|{'---|' * len(header)}", *map(line, rows)])


def figure_table(title: str, rows: Mapping[str, Mapping[str, float]]) -> str:
    """Markdown, with a column for each name that any row has a figure for."""
    names = list({name: 0 for row in rows.values() for name in row})
    cells = [[f"{row[name]:.2f}" if name in row else "" for name in names] for row in rows.values()]
    return markdown_table([title, *names], [[a, *b] for a, b in zip(rows, cells, strict=True)])


def latex_table(header: Cells, rows: Sequence[Cells]) -> str:
    """A `tabular` that needs no package."""

    def line(cells: Cells) -> str:
        escaped = (one_line(cell).translate(str.maketrans(_LATEX)) for cell in cells)
        return " & ".join(re.sub(r"(?<!\w)-(?=\d)", "$-$", cell) for cell in escaped) + r" \\"

    start = rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}"
    return "\n".join([start, line(header), r"\hline", *map(line, rows), r"\end{tabular}"])


TABLES: dict[str, Callable[[Cells, Sequence[Cells]], str]] = {
    "text": text_table,
    "markdown": markdown_table,
    "latex": latex_table,
}
