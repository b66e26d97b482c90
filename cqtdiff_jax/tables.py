"""Tables as CSV, Markdown, HTML and LaTeX. Names that users chose stay plain text in each."""

import csv
import html
import io
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from cqtdiff_jax.atomic import write_text

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    # At the start of a row, these would be read as arguments of the line break before it.
    "[": "{[}",
    "*": "{*}",
}


def printable(text: str) -> str:
    """Replace control characters, and the bytes of a file name that are not UTF-8."""
    return "".join("\ufffd" if unicodedata.category(c) in ("Cc", "Cs") else c for c in text)


def escape_html(text: str) -> str:
    return html.escape(printable(text))


def escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$#])", r"\\\1", printable(text))


def escape_latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in printable(text))


def _spreadsheet_cell(value: object) -> object:
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = io.StringIO()
    text.write("\ufeff")  # Without the byte-order mark, Excel garbles names that are not ASCII.
    csv.writer(text).writerow(header)
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_spreadsheet_cell(value) for value in row] for row in rows)
    write_text(path, text.getvalue())


class Table(NamedTuple):
    """Cells to show to a reader. The first `text_columns` are aligned left, the others right."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1

    def markdown(self) -> str:
        cells = [[escape_markdown(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
        left = [index < self.text_columns for index in range(len(widths))]
        cells.insert(
            1, ["-" * (w - 1) + ("-" if is_left else ":") for w, is_left in zip(widths, left, strict=True)]
        )
        lines = [f"### {escape_markdown(self.title)}", ""]
        for row in cells:
            columns = zip(row, widths, left, strict=True)
            padded = (cell.ljust(width) if is_left else cell.rjust(width) for cell, width, is_left in columns)
            lines.append(f"| {' | '.join(padded)} |")
        return "\n".join(lines)

    def latex(self) -> str:
        """A `table` that needs no package."""
        columns = "l" * self.text_columns + "r" * (len(self.header) - self.text_columns)
        header, *rows = (" & ".join(map(escape_latex, row)) + r" \\" for row in (self.header, *self.rows))
        lines = [r"\begin{table}", r"\centering", rf"\caption{{{escape_latex(self.title)}}}"]
        lines += [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
        return "\n".join([*lines, r"\end{tabular}", r"\end{table}"])

    def html(self) -> str:
        def line(row: Sequence[str], tag: str) -> str:
            kinds = ("text" if index < self.text_columns else "number" for index in range(len(row)))
            cells = (f'<{tag} class="{k}">{escape_html(c)}</{tag}>' for c, k in zip(row, kinds, strict=True))
            return f"<tr>{''.join(cells)}</tr>"

        body = "\n".join([line(self.header, "th"), *(line(row, "td") for row in self.rows)])
        return f'<h3>{escape_html(self.title)}</h3>\n<div class="scroll"><table>\n{body}\n</table></div>'
