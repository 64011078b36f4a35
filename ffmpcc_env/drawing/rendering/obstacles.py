"""Drawing obstacles into a frame, by ray casting with a depth buffer.

All rays of one column of pixels meet a vertical surface at the same depth, and all rays of one row meet a horizontal
surface at the same depth. Almost all of the arithmetic is therefore done once per column or row, and not per pixel.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageColor

from ...compiler import Array, Indices
from ...core.records import Records
from ...obstacles.placing import Opening
from ...obstacles.solids import OBSTACLE, Kind, Obstacle
from ...scenario.scenario import Scenario, layout_of, size_factor_of
from ..scene import BLOCK, CROWN, HIT, OPENING, TRUNK, footprint_radii, openings_of, smallest_indices
from .camera import FAR_PLANE, Camera, camera_axes
from .ground import HAZE

Packed = NDArray[np.uint32]  # one integer per pixel, with red in the lowest byte, then green, then blue
PACKED = np.dtype("<u4")

MAX_SHOWN = 400  # obstacles in one frame: those nearest to the team
MATERIALS = (TRUNK, BLOCK, OPENING, HIT, CROWN)
WOOD, STONE, PAINT, STRUCK, NEEDLES = range(len(MATERIALS))  # indices into MATERIALS
LIGHTS, HAZES = np.linspace(0.55, 1.3, 11), np.linspace(0, 1, 33)  # the levels of brightness and of haze
# Opacity as a function of depth, given as (depths in multiples of the distance to the team, opacities). A broad
# obstacle could hide the whole team, so it starts to fade at a greater depth as it approaches.
SLIM_FADE = ((0.4, 0.6, 0.85 * FAR_PLANE, FAR_PLANE), (0, 1, 1, 0))
BROAD_FADE = ((0.4, 0.85, 1.2, 0.85 * FAR_PLANE, FAR_PLANE), (0, 0.4, 1, 1, 0))
DROOP = 0.08  # how far the tips of a tree's branches hang down, as a fraction of its crown's height
SHOW_THROUGH = 100  # how strongly a hidden drone or trail shows through an obstacle, in 256ths


def _colour_table() -> Packed:
    """Return a look-up table of packed colours, indexed by material, brightness level and haze level."""
    lit = np.minimum(np.array([ImageColor.getrgb(each) for each in MATERIALS])[:, None] * LIGHTS[:, None], 255)
    hazed = lit[:, :, None] + (HAZE - lit[:, :, None]) * HAZES[:, None]
    return np.asarray(hazed.round() @ [1, 1 << 8, 1 << 16], PACKED)


COLOUR_TABLE = _colour_table()


def _blend(under: Packed, over: Packed, share: Any) -> Packed:
    """Blend packed colours, with `share` 256ths of `over`. One multiplication handles both red and blue."""
    red_blue, green = (
        ((over & part) * share + (under & part) * (256 - share)) >> 8 & part for part in (0xFF00FF, 0xFF00)
    )
    return np.asarray(red_blue | green)


def _opening_bars(openings: Sequence[Opening]) -> Records[Obstacle]:
    """Return four coloured bars around each opening, which protrude slightly from the wall. Their id is -1."""
    rows = []
    for each in openings:
        bar = 0.03 * min(each.width, each.height)
        left = np.array([-math.sin(each.yaw), math.cos(each.yaw), 0])
        side = each.width / 2 + 0.95 * bar
        top = each.height / 2 + 0.95 * bar
        thick = 0.6 * each.thickness
        for sign in (1, -1):
            rows.append((Kind.BOX, -1, 0, each.position + sign * side * left, (thick, bar, top + bar), each.yaw))
            rows.append((Kind.BOX, -1, 0, np.add(each.position, (0, 0, sign * top)), (thick, side, bar), each.yaw))
    return np.array(rows, OBSTACLE)


def _intersect_cylinder(right: Array, x: float, y: float, radius: float, sun: Array) -> tuple[Array, Array, Array]:
    """Intersect the horizontal rays (right, 1) with a circle at (x, y) in camera coordinates.

    Return the depths at which each ray enters and leaves, which are NaN if it misses, and the sunlight at the entry.
    Each has one value for each column of pixels. `sun` is the direction to the sun, in camera coordinates.
    """
    square, middle = right * right + 1, right * x + y
    half = np.sqrt(middle * middle - square * (x * x + y * y - radius * radius))
    enter = (middle - half) / square
    sunlight = ((right * enter - x) * sun[0] + (enter - y) * sun[1]) / radius
    return enter, (middle + half) / square, np.round(2.5 * sunlight) / 2.5


def _intersect_box(
    right: Array, x: float, y: float, size: Array, yaw: float, sun: Array, board: float
) -> tuple[Array, ...]:
    """Intersect the horizontal rays (right, 1) with a rectangle, and return the same values as `_intersect_cylinder`.

    The rectangle has its centre at (x, y) in camera coordinates, and the half extents `size`.
    The faces have stripes `board` metres wide. Without them, a wall would show neither its angle nor its motion.
    """
    own = np.array([[math.cos(yaw), math.sin(yaw)], [-math.sin(yaw), math.cos(yaw)]])
    rays, centre = own[:, :1] * right + own[:, 1:], own @ [[x], [y]]
    half = np.copysign(size[:2, None], rays)
    enters = (centre - half) / rays
    leave = ((centre + half) / rays).min(axis=0)
    enter, first = enters.max(axis=0), enters[0] > enters[1]
    sunlight = -np.sign(rays) * (own @ sun[:2])[:, None]
    along = (rays * enter - centre) // board % 2
    lit = np.where(first, sunlight[0] - 0.17 * along[1], sunlight[1] - 0.17 * along[0])
    return np.where(enter < leave, enter, np.nan), leave, lit


class Patch(NamedTuple):
    """The pixels that one body covers."""

    area: tuple[slice, slice]  # the rows and the columns of its bounding rectangle
    depth: Any  # for each pixel of the area (m), or NaN where the ray misses the body
    colours: Packed
    opacity: Any  # in 256ths, or None if the body is opaque


class ObstacleRenderer:
    """Draws the obstacles of one flight. The trunks of a forest get crowns, above any drone's corridor.

    `sun` is the direction to the sun, in the world frame.

    Attributes:
        bodies: the obstacles, followed by the bars around the windows' openings.
    """

    def __init__(self, scenario: Scenario, obstacles: Records[Obstacle], sun: Array) -> None:
        layout = layout_of(scenario)
        self._sun = sun
        self._scale = size_factor_of(scenario)
        self._first_trunk = len(layout.placed.obstacles) if layout else len(obstacles)
        self.bodies = np.concatenate([obstacles, _opening_bars(openings_of(scenario))])
        trunks = self.bodies["id"] >= self._first_trunk
        growth = self.bodies["size"][trunks, 0] * (1 + 3.5 * (0.618 * self.bodies["id"][trunks] % 1))
        for name in ("position", "size"):  # vary the trunks' heights, or all crowns would start at one level
            self.bodies[name][trunks, 2] += growth
        self._positions = self.bodies["position"].copy()
        self._radii = footprint_radii(self.bodies)

    def around(self, camera: Camera) -> Indices:
        """Return the indices of the bodies that are in view, or close enough to it to cast a visible shadow."""
        (right, away, _), extent = camera.local(self._positions).T, self._radii
        beside = np.abs(right) - extent - (away + extent) * camera.width / 2 / camera.focal
        (seen,) = np.nonzero(
            (beside < camera.distance) & (away + extent > 0) & (away - extent < FAR_PLANE * camera.distance)
        )
        return seen[smallest_indices(np.hypot(right[seen], away[seen] - camera.distance) - extent[seen], MAX_SHOWN)]

    def paint(self, image: Image.Image, depths: Image.Image, camera: Camera, shown: Indices, struck: list[int]) -> None:
        """Draw the `shown` bodies over an image of the ground and the team, in place.

        `depths` is the depth buffer, which is finite where the team was drawn. `struck` lists the ids of the obstacles
        that were hit, which are drawn in red.
        """
        pixels = np.frombuffer(bytearray(image.tobytes("raw", "RGBX")), PACKED).reshape(camera.height, camera.width)
        buffer = np.array(depths)
        team = np.flatnonzero(buffer < np.inf)
        unhidden = pixels.ravel()[team]
        translucent = []
        bodies = self.bodies[shown]
        centres = camera.local(bodies["position"])
        sun = self._sun @ camera_axes(camera.yaw)
        with np.errstate(invalid="ignore", divide="ignore"):
            for index in np.argsort(-centres[:, 1]):
                body = bodies[index]
                crown = _crown(body, centres[index], camera, sun) if body["id"] >= self._first_trunk else None
                for patch in filter(
                    None, (self._ray_cast(body, centres[index], camera, sun, body["id"] in struck), crown)
                ):
                    area, depth, colours, opacity = patch
                    if opacity is None:
                        nearer = depth < buffer[area]
                        np.copyto(buffer[area], depth, where=nearer)
                        np.copyto(pixels[area], colours, where=nearer)
                    else:
                        translucent.append(patch)
        for area, depth, colours, opacity in translucent:
            np.copyto(pixels[area], _blend(pixels[area], colours, opacity), where=depth < buffer[area])
        pixels.ravel()[team] = _blend(pixels.ravel()[team], unhidden, SHOW_THROUGH)
        image.frombytes(pixels.tobytes(), "raw", "RGBX")

    def _ray_cast(self, body: Any, centre: Array, camera: Camera, sun: Array, struck: bool) -> Patch | None:
        """Cast rays at one body, whose `centre` is in camera coordinates. Return None if it is not visible.

        `body` is an `Obstacle` record, and `struck` says whether a drone has hit it.
        """
        (x, y, z), size, kind = centre.tolist(), body["size"], int(body["kind"])
        extent = math.hypot(size[0], size[1]) if kind == Kind.BOX else float(size[0])
        if y + extent <= camera.near:
            return None
        columns = _pixel_span(
            (x - extent, x + extent), (y - extent, y + extent), camera, camera.width / 2, camera.width
        )
        right = (np.arange(columns.start, columns.stop) + 0.5 - camera.width / 2) / camera.focal
        if kind == Kind.BOX:
            enter, leave, lit = _intersect_box(
                right, x, y, size, body["yaw"] - camera.yaw + math.pi / 2, sun, self._scale
            )
        else:
            enter, leave, lit = _intersect_cylinder(right, x, y, extent, sun)
        (met,) = np.nonzero((enter < FAR_PLANE * camera.distance) & (leave > camera.near))
        low, high = max(z - size[2], -camera.eye[2]), z + size[2]
        if not len(met) or high <= low:
            return None
        right, enter, leave, lit = (each[met[0] : met[-1] + 1] for each in (right, enter, leave, lit))
        rows = _pixel_span((-high, -low), (enter.min(), leave.max()), camera, camera.horizon, camera.height)
        up = (camera.horizon - np.arange(rows.start, rows.stop)[:, None] - 0.5) / camera.focal
        top = np.minimum(low / up, high / up)
        bottom = np.maximum(low / up, high / up)
        material = STRUCK if struck else PAINT if body["id"] < 0 else WOOD if kind == Kind.CYLINDER else STONE
        broad = material != PAINT and (kind == Kind.BOX or extent > self._scale)
        fade = BROAD_FADE if broad else SLIM_FADE

        def surface(depth: Array, sunlight: Any) -> Packed:
            """Return packed colours, with the opacity from 0 to 128 in the highest byte."""
            depth = np.fmax(depth, 0)
            light = np.fmax(5.5 + 6 * sunlight, 0).astype(int)
            colours = COLOUR_TABLE[material, np.minimum(light, 10), (32 * camera.haze(depth)).astype(int)]
            return np.asarray(colours | (128 * np.interp(depth / camera.distance, *fade)).astype(PACKED) << 24)

        if kind == Kind.SPHERE:
            square, middle = right * right + 1 + up * up, right * x + y + up * z
            depth = (middle - np.sqrt(middle * middle - square * (centre @ centre - extent * extent))) / square
            colours = surface(depth, (depth * (right * sun[0] + sun[1] + up * sun[2]) - centre @ sun) / extent)
            depth[depth > bottom] = np.nan  # hide the part below the ground
        elif low < 0 < high:  # the camera is level with the body, so neither its top nor its bottom is visible
            depth = np.where(enter <= bottom, enter.astype(np.float32), np.float32(np.nan))
            depth[:, enter < 0], colours = np.nan, surface(enter, lit)
        else:
            depth = np.maximum(enter, top, dtype=np.float32)
            depth[(enter > bottom) | (top > leave)] = np.nan
            colours = np.where(enter >= top, surface(enter, lit), surface(top, np.where(up < 0, sun[2], -sun[2])))
        area = rows, slice(columns.start + met[0], columns.start + met[-1] + 1)
        solid = np.interp(np.array([enter.min(), leave.max()]) / camera.distance, *fade).min() == 1
        return Patch(area, depth, colours, None if solid else colours >> 24 << 1)


def _crown(trunk: Any, centre: Array, camera: Camera, sun: Array) -> Patch | None:
    """Return a conifer's crown above a trunk, as a flat shape that faces the camera, or None if it has faded out."""
    (x, y, z), radius = centre.tolist(), 4.5 * float(trunk["size"][0])
    low = z + trunk["size"][2] - 0.1 * radius
    height = (3.4 + 0.15 * (trunk["id"] % 7)) * radius
    if not (opacity := float(np.interp(y / camera.distance, *SLIM_FADE))):
        return None
    columns = _pixel_span((x - radius, x + radius), (y, y), camera, camera.width / 2, camera.width)
    rows = _pixel_span((-low - height, DROOP * height - low), (y, y), camera, camera.horizon, camera.height)
    aside = ((np.arange(columns.start, columns.stop) + 0.5 - camera.width / 2) * y / camera.focal - x) / radius
    rise = ((camera.horizon - np.arange(rows.start, rows.stop)[:, None] - 0.5) * y / camera.focal - low) / height
    off = np.abs(aside, dtype=np.float32)
    rise = rise.astype(np.float32) + DROOP * off
    half = np.where(rise > 0, (1 - rise) * (1 - 0.4 * (4 * rise - np.floor(4 * rise))), 0)
    shaded, lit = COLOUR_TABLE[NEEDLES, [3, 7], int(32 * camera.haze(np.array(y)))]
    depth = np.where(off < half, np.float32(y), np.float32(np.nan))
    colours = np.where(aside * sun[0] > 0, lit, shaded)
    return Patch((rows, columns), depth, colours, None if opacity == 1 else np.uint32(256 * opacity))


def _pixel_span(
    sides: tuple[float, float], depths: tuple[float, float], camera: Camera, middle: float, count: int
) -> slice:
    """Return the columns or rows of pixels that cover everything between two lateral offsets and two depths.

    `sides` are the offsets from the optical axis (m), `middle` is the pixel on that axis, and `count` is the number of
    columns or rows in the image.
    """
    ends = [middle + camera.focal * side / max(depth, camera.near) for side in sides for depth in depths]
    return slice(int(min(max(min(ends), 0), count)), int(min(max(max(ends) + 1, 0), count)))
