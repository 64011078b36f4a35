"""The sky and the ground of a frame, with the shadows on it."""

import functools

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from ...compiler import Array
from ...core.records import Records
from ...obstacles.solids import Kind, Obstacle
from ..scene import footprints
from .camera import DEPTH, SLOPE, Lens, axes

SKY, HAZE, GRASS, SHADE = np.array([[196, 219, 240], [240, 244, 245], [192, 209, 170], [156, 178, 146]])
SUN = np.array([0.62, -0.42, 0.66])  # towards it, as (right, away, up) in the first view
MOST_LINES = 60  # of the grid, each way
SHADOW = np.exp(2j * np.pi * np.arange(12) / 12)


@functools.lru_cache(maxsize=4)  # the worlds of a vector environment share them
def _backdrops(columns: int, rows: int, height: float) -> tuple[Image.Image, Image.Image, NDArray[np.uint8]]:
    """In the sun, in the shade, and each row's colour in the shade. The eye's height is in the camera's distances."""
    lens = Lens(np.zeros(3), 0.0, 1.0, columns, rows)
    below = (np.arange(rows) + 0.5 - lens.horizon) / lens.focal
    haze = lens.haze(height / np.maximum(below, 1e-9))[:, None]
    air = HAZE + (SKY - HAZE) * np.clip(-5 * below, 0, 1)[:, None]
    colours = [(ground + (air - ground) * haze).round().astype(np.uint8) for ground in (GRASS, SHADE)]
    lit, shaded = (Image.fromarray(each[:, None]).resize((columns, rows), Image.Resampling.NEAREST) for each in colours)
    return lit, shaded, colours[1]


class Ground:
    """Its squares have a side of `cell` metres, which doubles until they are few enough.

    Attributes:
        sun: the direction to it, in the world.
    """

    def __init__(self, first: Lens, altitude: float, cell: float) -> None:
        self.sun, self._cell = axes(first.yaw) @ SUN, cell
        self._half = max(DEPTH * first.distance, 4 * altitude, cell)  # of the grid's side
        while 2 * self._half > MOST_LINES * self._cell:
            self._cell *= 2
        height = SLOPE + round(min(altitude / first.distance, 0.5), 2)  # from higher up it would all be haze
        self._lit, self._shaded, self._shades = _backdrops(first.width, first.height, height)

    def image(self, lens: Lens, obstacles: Records[Obstacle], drones: Array, radius: float) -> Image.Image:
        """With the shadows of the obstacles, and of drones of that radius at those positions."""
        image = self._lit.copy()
        draw = ImageDraw.Draw(image)
        for ends in self._grid(lens).reshape(-1, 4).tolist():
            draw.line(ends, tuple(HAZE.tolist()))
        if len(obstacles):
            mask = Image.new("1", image.size)
            stencil = ImageDraw.Draw(mask)
            for corners in self._shadows(lens, obstacles).reshape(len(obstacles), -1).tolist():
                stencil.polygon(corners, 1)
            image.paste(self._shaded, mask=mask)
        ring = radius * np.column_stack([SHADOW.real, SHADOW.imag, np.zeros(len(SHADOW))])
        for spot in lens.pixels(lens.local(self._cast(drones)[:, None] + ring)):
            if 0 <= (row := int(spot[0, 1])) < lens.height and 0 <= spot[0, 0] < lens.width:
                draw.polygon(spot.ravel().tolist(), tuple((0.8 * self._shades[row]).astype(int).tolist()))
        return image

    def _cast(self, points: Array) -> Array:
        """Where their shadows fall."""
        return np.asarray(points - points[..., 2:] * self.sun / self.sun[2])

    def _grid(self, lens: Lens) -> Array:
        half, cell = self._half, self._cell
        steps = cell * np.arange(-(half // cell), half // cell + 1)
        middle = cell * np.round((lens.eye + half / 2 * axes(lens.yaw)[:, 1]) / cell) * [1, 1, 0]
        lines = np.stack(np.broadcast_arrays(steps[:, None], steps[[0, -1]], 0.0), axis=-1)
        ends = lens.local(middle + np.concatenate([lines, lines[..., [1, 0, 2]]]))
        ends = ends[ends[..., 1].max(axis=1) > lens.near]
        return lens.clipped(ends[:, 0], ends[:, 1])

    def _shadows(self, lens: Lens, obstacles: Records[Obstacle]) -> Array:
        """The edges of an outline that face the sun cast from the obstacle's foot, and the others from its top."""
        starts = footprints(obstacles)
        edges = np.stack([starts, np.roll(starts, -1, axis=1)], axis=2)
        outward = edges.mean(axis=2) - obstacles["position"][:, None, :2]  # where a corner is repeated
        along = edges[:, :, 1] - starts
        sunny = np.where(along.any(axis=-1), along @ [-self.sun[1], self.sun[0]], outward @ self.sun[:2]) > 0
        half = obstacles["size"][:, 2:] * np.where(obstacles["kind"] == Kind.SPHERE, 0.45, 1)[:, None]
        heights = np.clip(obstacles["position"][:, 2:] + np.where(sunny, -half, half), 0, 4 * DEPTH * lens.distance)
        corners = np.concatenate([edges, np.broadcast_to(heights[..., None, None], (*edges.shape[:3], 1))], axis=-1)
        ring = lens.local(self._cast(corners)).reshape(len(obstacles), -1, 3)
        return np.clip(lens.clipped(ring, np.roll(ring, -1, axis=1)), -1e6, 1e6)
