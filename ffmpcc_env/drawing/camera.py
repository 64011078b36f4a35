"""Frames of a flight from a camera that follows the team. It draws with Pillow, and needs no display."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageColor, ImageDraw, ImageFont

from ..compiling import Array
from ..course.course import Course
from ..layout import ATTITUDE, POSITION, VELOCITY
from .palette import colour
from .scene import Moment, body_axes, fitted_shape, lane_points, outline

Frame = NDArray[np.uint8]

SIZE = (640, 400)
FINE = 2  # frames are drawn this much larger, and then reduced, which smooths the lines
AZIMUTH, ELEVATION = np.radians(-125), np.radians(32)
GRID = 5.0  # metres
ROTORS = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) / 2**0.5
DISC = 0.45 * np.column_stack([np.cos(angles := np.linspace(0, 2 * np.pi, 11)), np.sin(angles)])


def _tint(drone: int, strength: float) -> tuple[int, ...]:
    return tuple(round(255 - strength * (255 - value)) for value in ImageColor.getrgb(colour(drone)))


class Camera:
    """Drones are drawn larger than life, so that their attitude shows."""

    def __init__(self, course: Course, size: tuple[int, int] = SIZE) -> None:
        self._course, self._size = course, FINE * np.array(size)
        self._lanes = [lane_points(course, drone, 20_000 // course.drones) for drone in range(course.drones)]
        shapes = course.shape(np.linspace(0, course.length, 50))
        radius = float(np.linalg.norm(shapes - shapes.mean(axis=1, keepdims=True), axis=-1).max())
        self._distance = 16 + 3 * radius
        back = np.array([np.cos(ELEVATION) * np.cos(AZIMUTH), np.cos(ELEVATION) * np.sin(AZIMUTH), np.sin(ELEVATION)])
        right = np.array([-np.sin(AZIMUTH), np.cos(AZIMUTH), 0])
        self._axes = np.array([right, np.cross(right, back), -back])  # right, down, away
        self._font = ImageFont.load_default(13 * FINE)

    def frame(self, moment: Moment) -> Frame:
        """(height, width, 3) bytes."""
        image = Image.new("RGB", (int(self._size[0]), int(self._size[1])), "white")
        draw, positions = ImageDraw.Draw(image), np.nan_to_num(moment.state[:, POSITION])
        centre = positions.mean(axis=0)

        def project(points: Any) -> tuple[Array, Any]:
            seen = (np.asarray(points) - centre) @ self._axes.T + [0, 0, self._distance]
            pixels = self._size / 2 + 1.5 * self._size[1] * seen[..., :2] / np.maximum(seen[..., 2:], 1.0)
            return pixels, (seen[..., 2] > 1) & (np.abs(pixels).max(axis=-1) < 4 * self._size[0])

        def line(points: Any, fill: Any, width: float) -> None:
            pixels, visible = project(points)
            for first, last in np.flatnonzero(np.diff(visible, prepend=False, append=False)).reshape(-1, 2):
                draw.line(pixels[first:last].ravel().tolist(), fill, round(FINE * width))

        steps = GRID * np.arange(-14, 15)
        grid = np.stack([*np.meshgrid(*(steps + GRID * round(at / GRID) for at in centre[:2])), np.zeros((29, 29))], -1)
        for row in (*grid, *grid.swapaxes(0, 1)):
            line(row, (232, 232, 232), 1)
        for drone, lane in enumerate(self._lanes):
            line(lane, _tint(drone, 0.35), 1)
        fitted = fitted_shape(self._course, positions, moment.progress)
        for pair in outline(fitted):
            line(fitted[pair], (130, 130, 130), 1)
        arms = body_axes(np.nan_to_num(moment.state[:, ATTITUDE]))[:, :2] * self._distance / 45
        for drone, position in enumerate(positions):
            line(moment.trail[:, drone], _tint(drone, 0.8), 2)
            pixels, visible = project(moment.plan[drone])
            for x, y in pixels[visible]:
                draw.ellipse((x - 1.5 * FINE, y - 1.5 * FINE, x + 1.5 * FINE, y + 1.5 * FINE), colour(drone))
            for disc in project(position + (ROTORS[:, None] + DISC) @ arms[drone])[0]:
                draw.polygon(disc.ravel().tolist(), colour(drone))
            for ends in (ROTORS[::2], ROTORS[1::2]):
                line(position + ends @ arms[drone], "black", 1.5)
        speed = np.linalg.norm(moment.state[:, VELOCITY], axis=1).max()
        draw.text((10 * FINE, 8 * FINE), f"{moment.time:.2f} s    {speed:.1f} m/s", "black", self._font)
        return np.array(image.reduce(FINE))
