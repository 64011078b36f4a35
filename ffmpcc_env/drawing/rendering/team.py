"""Drawing the team into a frame: its lanes, trails, plans, fitted shape and drones."""

from collections.abc import Iterable, Iterator
from itertools import cycle, islice, repeat

import numpy as np
from PIL import Image, ImageColor, ImageDraw

from ...compiler import Array
from ...core.schema import ATTITUDE
from ...course.course import Course
from ..scene import COLOURS, Snapshot, body_axes, fitted_shape, shape_edges
from .camera import FAR_PLANE, Camera

Rgb = tuple[int, ...]  # red, green and blue, from 0 to 255

DARK, GREY, WHITE = (25, 28, 34), (88, 96, 106), (255, 255, 255)
# The drawn arm length relative to the camera's distance. Drones are enlarged so that their attitude is visible.
ARM = 1 / 36
# The limit for a single drone. A large team is seen from farther away, and gets fewer points in total.
LANE_POINTS = 20_000
TRAIL_POINTS = 37  # the largest number of segments in a trail
# The rotors' x and y in the body frame, in arm lengths.
ROTORS = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) / 2**0.5
# The outline of one rotor, in arm lengths.
DISC = 0.47 * np.column_stack([np.cos(angles := np.linspace(0, 2 * np.pi, 11)), np.sin(angles)])
RGB_COLOURS = [ImageColor.getrgb(each) for each in COLOURS]


def tints(strength: float) -> Iterator[Rgb]:
    """Yield the drones' colours in an endless cycle, mixed with white. A `strength` of 1 gives the pure colours."""
    return cycle([tuple(round(255 - strength * (255 - part)) for part in each) for each in RGB_COLOURS])


class Pen:
    """Draws lines and shapes into an image, and their depths into the depth buffer if there is one.

    Widths and radii are in units of 1/400 of the image's height. `away` is a depth from the camera (m), and `pixels`
    is a flat list of x, y, x, y and so on.
    """

    def __init__(self, image: Image.Image, depths: Image.Image | None, camera: Camera) -> None:
        self.camera = camera
        self.unit = camera.height / 400
        self.draw = ImageDraw.Draw(image)
        self.depths = None if depths is None else ImageDraw.Draw(depths)

    def project(self, points: Array) -> tuple[Array, Array]:
        """Return the pixels and the depths of (..., 3) world points. The depth is NaN for a point far out of view."""
        camera, local = self.camera, self.camera.local(points)
        pixels, away = camera.pixels(local), local[..., 1]
        seen = (away > camera.near) & (away < FAR_PLANE * camera.distance) & (abs(pixels[..., 0]) < 4 * camera.width)
        return pixels, np.where(seen & (abs(pixels[..., 1]) < 4 * camera.height), away, np.nan)

    def line(self, pixels: list[float], away: float, colour: Rgb, width: float) -> None:
        whole = max(1, round(self.unit * width))
        self.draw.line(pixels, colour, whole)
        if self.depths:
            self.depths.line(pixels, away, whole)

    def dot(self, x: float, y: float, away: float, colour: Rgb, radius: float) -> None:
        box = (x - self.unit * radius, y - self.unit * radius, x + self.unit * radius, y + self.unit * radius)
        self.draw.ellipse(box, colour)
        if self.depths:
            self.depths.ellipse(box, away)

    def polygon(self, pixels: list[float], away: float, colour: Rgb) -> None:
        self.draw.polygon(pixels, colour)
        if self.depths:
            self.depths.polygon(pixels, away)

    def lines(self, points: Array, line_colours: Iterable[Rgb], width: float, *, tapering: bool = False) -> None:
        """Draw the visible parts of polylines, given as (lines, points, 3) world points.

        A `tapering` line gets wider towards its end, and narrower with depth.
        """
        (pixels, away), count = self.project(points), points.shape[1]
        rows, edges = np.nonzero(np.diff(np.isfinite(away), prepend=False, append=False))
        colours = list(islice(line_colours, len(points)))
        piece = 1 if self.depths else 9 if tapering else count  # segments drawn with one depth and one width
        for row, (first, last) in zip(rows[::2].tolist(), edges.reshape(-1, 2).tolist(), strict=True):
            flat = pixels[row, first:last].ravel().tolist()
            for start in range(0, last - first - 1, piece):
                end = min(start + piece, last - first - 1)
                depth = float(away[row, first + (start + end) // 2])
                share = (first + end) / count * min(self.camera.distance / depth, 2.5) if tapering else 1
                self.line(flat[2 * start : 2 * end + 2], depth, colours[row], width * share)


class TeamRenderer:
    """Draws the team of one course, for a camera at `distance` metres.

    Attributes:
        arm: the arm length with which the drones are drawn (m).
    """

    def __init__(self, course: Course, distance: float) -> None:
        along = np.linspace(0, 1, int(np.clip(2 * course.lane_lengths.max(), 100, LANE_POINTS / course.drones**1.25)))
        self._lanes = np.array([course.lane(drone, along * length) for drone, length in enumerate(course.lane_lengths)])
        gaps = np.linalg.norm(self._lanes[:, None, 0] - self._lanes[:, 0], axis=-1)
        spacing = float(np.median(np.where(gaps > 0, gaps, np.inf).min(axis=1)))
        self._course, self.arm = course, min(ARM * distance, spacing / 3.5)  # small enough that drones do not overlap

    def draw(self, pen: Pen, snapshot: Snapshot, positions: Array) -> Array:
        """Draw the team, and return the edges of the desired shape fitted to it, as (edges, 2, 3) world points."""
        if not pen.depths:  # among obstacles, lanes would be hard to tell apart from the plans
            pen.lines(self._lanes, tints(0.45), 0.5)
        fitted = fitted_shape(self._course, positions, snapshot.progress)
        edges = fitted[shape_edges(fitted)]
        pen.lines(
            np.linspace(edges[:, 0], edges[:, 1], 8 if pen.depths else 2, axis=1),
            repeat(GREY),
            1.5 if pen.depths else 1,
        )
        trail = snapshot.trail[::-1][:: -(-len(snapshot.trail) // (TRAIL_POINTS + 1))][::-1]
        pen.lines(trail.swapaxes(0, 1), tints(0.8), 3, tapering=True)
        for dots, depths, colour in zip(
            *(each.tolist() for each in pen.project(snapshot.plan)), tints(0.9), strict=False
        ):
            for (x, y), away in zip(dots, depths, strict=True):
                if away > 0:
                    pen.dot(x, y, away, colour, 0.7 + min(pen.camera.distance / away, 1))
        self._draw_drones(pen, positions, snapshot.state[:, ATTITUDE])
        return np.asarray(edges)

    def _draw_drones(self, pen: Pen, positions: Array, attitudes: Array) -> None:
        """Draw each drone as four rotors and a frame, from the farthest to the nearest."""
        arms = self.arm * body_axes(np.nan_to_num(attitudes))[:, None, :2]
        centres, depths = (each.tolist() for each in pen.project(positions))
        discs = pen.project(positions[:, None, None] + (ROTORS[:, None] + DISC) @ arms)[0]
        crosses = pen.project(positions[:, None, None] + ROTORS[[[0, 2], [1, 3]]] @ arms)[0]
        unknown = np.isnan(attitudes.sum(axis=1))  # a log may have no attitudes; such a drone is drawn as a dot
        for drone in np.argsort(depths)[::-1].tolist():
            x, y = centres[drone]
            away = depths[drone]
            colour = RGB_COLOURS[drone % len(RGB_COLOURS)]
            if not away > 0:
                continue
            radius = 0.3 * self.arm * pen.camera.focal / away / pen.unit
            if unknown[drone]:
                pen.dot(x, y, away, colour, 2 * radius)
                continue
            for disc in discs[drone].reshape(len(ROTORS), -1).tolist():
                pen.polygon(disc, away, colour)
                if pen.depths:  # seen from behind, a fast drone's rotors are edge-on, so outline them
                    pen.line(disc, away, colour, 0.7 * radius)
            for bar in crosses[drone].reshape(2, -1).tolist():
                pen.line(bar, away, DARK, 0.35 * radius)
            pen.dot(x, y, away, DARK, 1.05 * radius)
            pen.dot(x, y, away, colour, 0.7 * radius)
