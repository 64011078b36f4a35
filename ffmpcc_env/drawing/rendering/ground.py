"""The background of a frame: the sky, the ground with its grid, and the shadows."""

import functools

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from ...compiler import Array
from ...core.records import Records
from ...obstacles.solids import Kind, Obstacle
from ..scene import footprints
from .camera import FAR_PLANE, SLOPE, Camera, camera_axes

SKY, HAZE, GRASS, SHADE = np.array([[196, 219, 240], [240, 244, 245], [192, 209, 170], [156, 178, 146]])
SUN = np.array([0.62, -0.42, 0.66])  # the direction to the sun, in the first frame's camera coordinates
MAX_GRID_LINES = 60  # grid lines in each direction
SHADOW = np.exp(2j * np.pi * np.arange(12) / 12)  # the polygon of a drone's shadow, as complex numbers


@functools.lru_cache(maxsize=4)  # cached, so the worlds of a vector environment share the images
def _backdrops(columns: int, rows: int, height: float) -> tuple[Image.Image, Image.Image, NDArray[np.uint8]]:
    """Return the empty background in sunlight and in shade, and the shaded colour of each row of pixels.

    `height` is the camera's height above the ground, in multiples of its distance to the team.
    """
    camera = Camera(np.zeros(3), 0.0, 1.0, columns, rows)
    below = (np.arange(rows) + 0.5 - camera.horizon) / camera.focal
    haze = camera.haze(height / np.maximum(below, 1e-9))[:, None]
    air = HAZE + (SKY - HAZE) * np.clip(-5 * below, 0, 1)[:, None]
    colours = [(ground + (air - ground) * haze).round().astype(np.uint8) for ground in (GRASS, SHADE)]
    lit, shaded = (Image.fromarray(each[:, None]).resize((columns, rows), Image.Resampling.NEAREST) for each in colours)
    return lit, shaded, colours[1]


class Ground:
    """Draws the background. The grid's squares are `cell` metres wide, doubled until there are few enough of them.

    `first` is the camera of the first frame, and `altitude` is the team's usual height (m).

    Attributes:
        sun: the direction to the sun, in the world frame.
    """

    def __init__(self, first: Camera, altitude: float, cell: float) -> None:
        self.sun, self._cell = camera_axes(first.yaw) @ SUN, cell
        self._half = max(FAR_PLANE * first.distance, 4 * altitude, cell)  # half the side of the grid (m)
        while 2 * self._half > MAX_GRID_LINES * self._cell:
            self._cell *= 2
        height = SLOPE + round(min(altitude / first.distance, 0.5), 2)  # any higher, and the haze would hide the ground
        self._lit, self._shaded, self._shades = _backdrops(first.width, first.height, height)

    def image(self, camera: Camera, obstacles: Records[Obstacle], drones: Array, radius: float) -> Image.Image:
        """Return the background, with the shadows of the obstacles and of drones at the (drones, 3) positions.

        `radius` is that of a drone's shadow (m).
        """
        image = self._lit.copy()
        draw = ImageDraw.Draw(image)
        for ends in self._grid(camera).reshape(-1, 4).tolist():
            draw.line(ends, tuple(HAZE.tolist()))
        if len(obstacles):
            mask = Image.new("1", image.size)
            stencil = ImageDraw.Draw(mask)
            for corners in self._shadows(camera, obstacles).reshape(len(obstacles), -1).tolist():
                stencil.polygon(corners, 1)
            image.paste(self._shaded, mask=mask)
        ring = radius * np.column_stack([SHADOW.real, SHADOW.imag, np.zeros(len(SHADOW))])
        for spot in camera.pixels(camera.local(self._shadow_points(drones)[:, None] + ring)):
            if 0 <= (row := int(spot[0, 1])) < camera.height and 0 <= spot[0, 0] < camera.width:
                draw.polygon(spot.ravel().tolist(), tuple((0.8 * self._shades[row]).astype(int).tolist()))
        return image

    def _shadow_points(self, points: Array) -> Array:
        """Return the points on the ground at which the shadows of (..., 3) points fall."""
        return np.asarray(points - points[..., 2:] * self.sun / self.sun[2])

    def _grid(self, camera: Camera) -> Array:
        """Return the ends of the visible grid lines, as (lines, 2, 2) pixels."""
        half, cell = self._half, self._cell
        steps = cell * np.arange(-(half // cell), half // cell + 1)
        middle = cell * np.round((camera.eye + half / 2 * camera_axes(camera.yaw)[:, 1]) / cell) * [1, 1, 0]
        lines = np.stack(np.broadcast_arrays(steps[:, None], steps[[0, -1]], 0.0), axis=-1)
        ends = camera.local(middle + np.concatenate([lines, lines[..., [1, 0, 2]]]))
        ends = ends[ends[..., 1].max(axis=1) > camera.near]
        return camera.clipped(ends[:, 0], ends[:, 1])

    def _shadows(self, camera: Camera, obstacles: Records[Obstacle]) -> Array:
        """Return each obstacle's shadow as a polygon in pixels.

        The edges of a footprint that face the sun are projected from the obstacle's bottom, and the others from its
        top.
        """
        starts = footprints(obstacles)
        edges = np.stack([starts, np.roll(starts, -1, axis=1)], axis=2)
        outward = edges.mean(axis=2) - obstacles["position"][:, None, :2]  # used for a box's edges of zero length
        along = edges[:, :, 1] - starts
        sunny = np.where(along.any(axis=-1), along @ [-self.sun[1], self.sun[0]], outward @ self.sun[:2]) > 0
        half = obstacles["size"][:, 2:] * np.where(obstacles["kind"] == Kind.SPHERE, 0.45, 1)[:, None]
        heights = np.clip(
            obstacles["position"][:, 2:] + np.where(sunny, -half, half), 0, 4 * FAR_PLANE * camera.distance
        )
        corners = np.concatenate([edges, np.broadcast_to(heights[..., None, None], (*edges.shape[:3], 1))], axis=-1)
        ring = camera.local(self._shadow_points(corners)).reshape(len(obstacles), -1, 3)
        return np.clip(camera.clipped(ring, np.roll(ring, -1, axis=1)), -1e6, 1e6)
