"""The part of the internal interface that draws."""

from ..drawing.figures import draw_flight
from ..drawing.palette import colour
from ..drawing.scene import body_axes, fitted_shape, lane_points, outline
from ..drawing.style import MARKERS, new_figure, plain, save_figure

__all__ = [
    "MARKERS",
    "body_axes",
    "colour",
    "draw_flight",
    "fitted_shape",
    "lane_points",
    "new_figure",
    "outline",
    "plain",
    "save_figure",
]
