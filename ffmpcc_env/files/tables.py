"""Tables of text for the terminal, Markdown, LaTeX and HTML, and rows of data as CSV. A cell is never markup."""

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
    """On one line, and without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(text))


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""

    def _cells(self) -> list[list[str]]:
        return [[printable(cell) for cell in row] for row in (self.header, *self.rows)]

    def text(self) -> str:
        """In characters that standard output can take. A dash is a hyphen, which every encoding has."""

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
        def escaped(text: str) -> str:
            # An underscore within a word is plain text already.
            return re.sub(r"[\\`*\[\]<>|&~$!]|(?<![^\W_])_|_(?![^\W_])", lambda match: f"\\{match[0]}", text)

        lines = [f"| {' | '.join(map(escaped, row))} |" for row in self._cells()]
        caption = ["", escaped(printable(self.caption))] if self.caption else []
        return "\n".join([lines[0], "|" + "---|" * len(self.header), *lines[1:], *caption]) + "\n"

    def latex(self) -> str:
        """A `tabular` for the booktabs package."""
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
        header, *rows = ([html.escape(cell) for cell in row] for row in self._cells())
        body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
        head = "".join(f"<th>{cell}</th>" for cell in header)
        return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table><p>{html.escape(self.caption)}</p>"


def to_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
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
    """A cell: a number with its interval, or a dash for none."""
    if value is None:
        return "–"  # noqa: RUF001
    return f"{value:{sign}.{digits}f}" + ("" if interval is None else f" ± {interval:.{digits}f}")


# Text for streams that know only some characters, as on Windows when the output goes to a file or a pipe.

_SPELLED = {"±": "+/-", "×": "x", "²": "^2", "³": "^3", "°": " deg", "≤": "<=", "≥": ">=", "\N{EN DASH}": "-", "−": "-"}
_SPELLED |= {"σ": "sigma", "τ": "tau", "θ": "theta", "π": "pi"}
_HANDLER = "ffmpcc.spell"


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    signs = error.object[error.start : error.end]
    return "".join(_SPELLED.get(sign) or ascii(sign)[1:-1] for sign in signs), error.end


codecs.register_error(_HANDLER, _spell)


def encodable(text: str, stream: TextIO | None) -> str:
    """With each character that the stream cannot take spelled out, or else as its escape."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def spell_out_on_standard_streams() -> None:
    """Make all that this process prints `encodable`. That is for a command to do, and not for a library."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)
