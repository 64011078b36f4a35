"""What all figures share. None touches Matplotlib's global state or needs a display."""

import io
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ..files.storage import atomic
from ..files.tables import printable
from .palette import colour

__all__ = ["MARKERS", "Picture", "colour", "new_figure", "plain", "save_figure"]

MARKERS = "osD^vPX"


class Picture(Figure):
    """A figure that shows itself in Jupyter, with or without pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=90)
        return buffer.getvalue()


def plain(text: object) -> str:
    """A user's text, which Matplotlib must take neither for mathematics nor for a label to hide."""
    shown = printable(text).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def tidy(axis: Any) -> None:
    axis.grid(color="0.9", linewidth=0.6)
    axis.set_axisbelow(True)
    axis.spines[["top", "right"]].set_visible(False)


def new_figure(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Picture, Any]:
    figure = Picture(size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for axis in axes.flat:
        tidy(axis)
    return figure, axes


def save_figure(figure: Figure, stem: Path, *, overwrite: bool = False) -> None:
    """As PNG and as PDF."""
    for suffix in ("png", "pdf"):
        with atomic(f"{stem}.{suffix}", overwrite=overwrite) as draft:
            figure.savefig(draft, dpi=150)
