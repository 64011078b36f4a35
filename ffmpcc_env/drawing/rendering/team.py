"""The team in a frame: its lanes, trails, plans, fitted shape and drones."""

from collections.abc import Iterable, Iterator
from itertools import cycle, islice, repeat

import numpy as np
from PIL import Image, ImageColor, ImageDraw

from ...compiler import Array
from ...core.schema import ATTITUDE
from ...course.course import Course
from ..scene import COLOURS, Moment, body_axes, fitted_shape, shape_edges
from .camera import DEPTH, Lens

Ink = tuple[int, ...]

DARK, GREY, WHITE = (25, 28, 34), (88, 96, 106), (255, 255, 255)
ARM = 1 / 36  # of the camera's distance: drones are drawn larger than life, so that their attitude shows
LANE_POINTS = 20_000  # at most, for one drone. A large team is seen from farther away, and gets fewer in all.
TRAIL_POINTS = 37  # at most
ROTORS = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) / 2**0.5
DISC = 0.47 * np.column_stack([np.cos(angles := np.linspace(0, 2 * np.pi, 11)), np.sin(angles)])
INKS = [ImageColor.getrgb(each) for each in COLOURS]


def tints(strength: float) -> Iterator[Ink]:
    """Each drone's colour in turn, mixed with white."""
    return cycle([tuple(round(255 - strength * (255 - part)) for part in each) for each in INKS])


class Pen:
    """Draws what is in the world on an image, and if there is a depth buffer, how far away it is on that.

    Widths are in 400ths of the image's height.
    """

    def __init__(self, image: Image.Image, depths: Image.Image | None, lens: Lens) -> None:
        self.lens, self.unit, self.draw = lens, lens.height / 400, ImageDraw.Draw(image)
        self.depths = None if depths is None else ImageDraw.Draw(depths)

    def project(self, points: Array) -> tuple[Array, Array]:
        """Their pixels, and how far away they are: NaN for those that are far out of view."""
        lens, local = self.lens, self.lens.local(points)
        pixels, away = lens.pixels(local), local[..., 1]
        seen = (away > lens.near) & (away < DEPTH * lens.distance) & (abs(pixels[..., 0]) < 4 * lens.width)
        return pixels, np.where(seen & (abs(pixels[..., 1]) < 4 * lens.height), away, np.nan)

    def line(self, pixels: list[float], away: float, ink: Ink, width: float) -> None:
        whole = max(1, round(self.unit * width))
        self.draw.line(pixels, ink, whole)
        if self.depths:
            self.depths.line(pixels, away, whole)

    def dot(self, x: float, y: float, away: float, ink: Ink, radius: float) -> None:
        box = (x - self.unit * radius, y - self.unit * radius, x + self.unit * radius, y + self.unit * radius)
        self.draw.ellipse(box, ink)
        if self.depths:
            self.depths.ellipse(box, away)

    def polygon(self, pixels: list[float], away: float, ink: Ink) -> None:
        self.draw.polygon(pixels, ink)
        if self.depths:
            self.depths.polygon(pixels, away)

    def lines(self, points: Array, inks: Iterable[Ink], width: float, *, tapering: bool = False) -> None:
        """(lines, points, 3), in the stretches that are in view. One that tapers also has perspective."""
        (pixels, away), count = self.project(points), points.shape[1]
        rows, edges = np.nonzero(np.diff(np.isfinite(away), prepend=False, append=False))
        colours = list(islice(inks, len(points)))
        piece = 1 if self.depths else 9 if tapering else count  # segments with one depth and one width
        for row, (first, last) in zip(rows[::2].tolist(), edges.reshape(-1, 2).tolist(), strict=True):
            flat = pixels[row, first:last].ravel().tolist()
            for start in range(0, last - first - 1, piece):
                end = min(start + piece, last - first - 1)
                depth = float(away[row, first + (start + end) // 2])
                share = (first + end) / count * min(self.lens.distance / depth, 2.5) if tapering else 1
                self.line(flat[2 * start : 2 * end + 2], depth, colours[row], width * share)


class Team:
    def __init__(self, course: Course, distance: float) -> None:
        along = np.linspace(0, 1, int(np.clip(2 * course.lane_lengths.max(), 100, LANE_POINTS / course.drones**1.25)))
        self._lanes = np.array([course.lane(drone, along * length) for drone, length in enumerate(course.lane_lengths)])
        gaps = np.linalg.norm(self._lanes[:, None, 0] - self._lanes[:, 0], axis=-1)
        spacing = float(np.median(np.where(gaps > 0, gaps, np.inf).min(axis=1)))
        self._course, self.arm = course, min(ARM * distance, spacing / 3.5)  # but not so large that they overlap

    def draw(self, pen: Pen, moment: Moment, positions: Array) -> Array:
        """Returns the edges of the fitted shape, (edges, 2, 3)."""
        if not pen.depths:  # among obstacles they would be hard to tell from the plans
            pen.lines(self._lanes, tints(0.45), 0.5)
        fitted = fitted_shape(self._course, positions, moment.progress)
        edges = fitted[shape_edges(fitted)]
        pen.lines(
            np.linspace(edges[:, 0], edges[:, 1], 8 if pen.depths else 2, axis=1),
            repeat(GREY),
            1.5 if pen.depths else 1,
        )
        trail = moment.trail[::-1][:: -(-len(moment.trail) // (TRAIL_POINTS + 1))][::-1]
        pen.lines(trail.swapaxes(0, 1), tints(0.8), 3, tapering=True)
        for dots, depths, ink in zip(*(each.tolist() for each in pen.project(moment.plan)), tints(0.9), strict=False):
            for (x, y), away in zip(dots, depths, strict=True):
                if away > 0:
                    pen.dot(x, y, away, ink, 0.7 + min(pen.lens.distance / away, 1))
        self._draw_drones(pen, positions, moment.state[:, ATTITUDE])
        return np.asarray(edges)

    def _draw_drones(self, pen: Pen, positions: Array, attitudes: Array) -> None:
        arms = self.arm * body_axes(np.nan_to_num(attitudes))[:, None, :2]
        centres, depths = (each.tolist() for each in pen.project(positions))
        discs = pen.project(positions[:, None, None] + (ROTORS[:, None] + DISC) @ arms)[0]
        crosses = pen.project(positions[:, None, None] + ROTORS[[[0, 2], [1, 3]]] @ arms)[0]
        unknown = np.isnan(attitudes.sum(axis=1))  # as in a log: such a drone is a dot
        for drone in np.argsort(depths)[::-1].tolist():
            (x, y), away, ink = centres[drone], depths[drone], INKS[drone % len(INKS)]
            if not away > 0:
                continue
            radius = 0.3 * self.arm * pen.lens.focal / away / pen.unit
            if unknown[drone]:
                pen.dot(x, y, away, ink, 2 * radius)
                continue
            for disc in discs[drone].reshape(len(ROTORS), -1).tolist():
                pen.polygon(disc, away, ink)
                if pen.depths:  # from behind, a fast drone's rotors are seen from the edge
                    pen.line(disc, away, ink, 0.7 * radius)
            for bar in crosses[drone].reshape(2, -1).tolist():
                pen.line(bar, away, DARK, 0.35 * radius)
            pen.dot(x, y, away, DARK, 1.05 * radius)
            pen.dot(x, y, away, ink, 0.7 * radius)
