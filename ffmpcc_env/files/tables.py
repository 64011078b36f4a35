"""Formatting of output: tables for the terminal, Markdown, LaTeX, HTML and CSV, and text for limited encodings.

Cells are always escaped, so text from a user's file is never interpreted as markup.
"""

import codecs
import csv
import html
import io
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TextIO

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$", "–": "--"}  # noqa: RUF001
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {character: f"\\{character}" for character in "&%$#_{}"}


def printable(text: object) -> str:
    """Return `text` on one line, with control characters replaced by spaces so that a terminal cannot act on them."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(text))


@dataclass(frozen=True)
class Table:
    """A table of text cells with a header row and an optional caption."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""

    def _cells(self) -> list[list[str]]:
        return [[printable(cell) for cell in row] for row in (self.header, *self.rows)]

    def text(self) -> str:
        """Return the table as aligned plain text, using only characters that standard output can encode."""

        def plain(text: str) -> str:
            return encodable(printable(text).replace("\N{EN DASH}", "-"), sys.stdout)

        cells = [list(map(plain, row)) for row in self._cells()]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in cells
        ]
        return (
            "\n".join([lines[0], "  ".join("-" * width for width in widths), *lines[1:], plain(self.caption)]).rstrip()
            + "\n"
        )

    def markdown(self) -> str:
        """Return the table as Markdown, followed by its caption."""

        def escaped(text: str) -> str:
            # An underscore inside a word is not Markdown emphasis, so it needs no escape.
            return re.sub(r"[\\`*\[\]<>|&~$!]|(?<![^\W_])_|_(?![^\W_])", lambda match: f"\\{match[0]}", text)

        lines = [f"| {' | '.join(map(escaped, row))} |" for row in self._cells()]
        caption = ["", escaped(printable(self.caption))] if self.caption else []
        return "\n".join([lines[0], "|" + "---|" * len(self.header), *lines[1:], *caption]) + "\n"

    def latex(self) -> str:
        """Return the table as a LaTeX `tabular` for the booktabs package, with the caption as a comment."""
        lines = [
            " & ".join("".join(_LATEX.get(sign, sign) for sign in cell) for cell in row) + r" \\"
            for row in self._cells()
        ]
        body = [r"\toprule", lines[0], r"\midrule", *lines[1:], r"\bottomrule"]
        return "\n".join(
            [
                f"% {printable(self.caption)}",
                rf"\begin{{tabular}}{{{'l' * len(self.header)}}}",
                *body,
                r"\end{tabular}",
                "",
            ]
        )

    def html(self) -> str:
        """Return the table as HTML, followed by its caption."""
        header, *rows = ([html.escape(cell) for cell in row] for row in self._cells())
        body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
        head = "".join(f"<th>{cell}</th>" for cell in header)
        return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table><p>{html.escape(self.caption)}</p>"


def to_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    """Return rows of data as CSV text, with a column for every key that occurs.

    Text that a spreadsheet would run as a formula is prefixed with an apostrophe.
    """
    out = io.StringIO()
    writer = csv.DictWriter(out, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        formulas = [
            key
            for key, value in row.items()
            if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        ]
        writer.writerow({**row, **{key: f"'{row[key]}" for key in formulas}})
    return out.getvalue()


def format_number(value: Any, digits: int = 3, interval: float | None = None, sign: str = "") -> str:
    """Format a number for a table cell, as "1.230" or "1.230 ± 0.040". None becomes a dash.

    `interval` is the half-width of a confidence interval. `sign="+"` shows the sign of positive numbers too.
    """
    if value is None:
        return "–"  # noqa: RUF001
    return f"{value:{sign}.{digits}f}" + ("" if interval is None else f" ± {interval:.{digits}f}")


# Some streams cannot encode every character, as on Windows when output goes to a file or a pipe. These are the
# ASCII replacements for the symbols that we print.
_SPELLED = {"±": "+/-", "×": "x", "²": "^2", "³": "^3", "°": " deg", "≤": "<=", "≥": ">=", "\N{EN DASH}": "-", "−": "-"}
_SPELLED |= {"σ": "sigma", "τ": "tau", "θ": "theta", "π": "pi"}
_HANDLER = "ffmpcc.spell"


def _spell(error: UnicodeError) -> tuple[str, int]:
    """Replace the characters that failed to encode with ASCII. This is an error handler for `codecs`."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    signs = error.object[error.start : error.end]
    return "".join(_SPELLED.get(sign) or ascii(sign)[1:-1] for sign in signs), error.end


codecs.register_error(_HANDLER, _spell)


def encodable(text: str, stream: TextIO | None) -> str:
    """Return `text` with each character that `stream` cannot encode replaced by an ASCII form or an escape sequence."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def spell_out_on_standard_streams() -> None:
    """Make standard output and standard error replace characters as `encodable` does, instead of raising an error.

    This affects the whole process, so only the command line calls it.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)
