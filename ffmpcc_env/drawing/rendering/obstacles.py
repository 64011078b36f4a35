"""Obstacles in a frame: a ray through each pixel, and a depth buffer.

An upright body meets the rays of one column of pixels at one depth, and its top those of one row. So nearly all the
arithmetic is for a column or a row, and little for a pixel.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageColor

from ...compiler import Array, Indices
from ...core.records import Records
from ...obstacles.placing import Opening
from ...obstacles.solids import OBSTACLE, Kind, Obstacle
from ...scenario.scenario import Scenario, layout_of, size_factor_of
from ..scene import BLOCK, CROWN, HIT, OPENING, TRUNK, least, openings_of, reach
from .camera import DEPTH, Lens, axes
from .ground import HAZE

Packed = NDArray[np.uint32]  # a pixel's red, green and blue, from the lowest byte up
PACKED = np.dtype("<u4")

MOST_SHOWN = 400  # in one frame: the nearest to the team
MATERIALS = (TRUNK, BLOCK, OPENING, HIT, CROWN)
WOOD, STONE, PAINT, STRUCK, NEEDLES = range(len(MATERIALS))
LIGHTS, HAZES = np.linspace(0.55, 1.3, 11), np.linspace(0, 1, 33)
# Opacity against depth, in the camera's distances. What is broad would hide the whole team, so it fades sooner.
SLIM_FADE = ((0.4, 0.6, 0.85 * DEPTH, DEPTH), (0, 1, 1, 0))
BROAD_FADE = ((0.4, 0.85, 1.2, 0.85 * DEPTH, DEPTH), (0, 0.4, 1, 1, 0))
DROOP = 0.08  # of a crown's height, at the tips of its lowest branches
GHOST = 100  # of 256: how much a drone or a trail shows through what hides it


def _colours() -> Packed:
    """By material, light and haze."""
    lit = np.minimum(np.array([ImageColor.getrgb(each) for each in MATERIALS])[:, None] * LIGHTS[:, None], 255)
    hazed = lit[:, :, None] + (HAZE - lit[:, :, None]) * HAZES[:, None]
    return np.asarray(hazed.round() @ [1, 1 << 8, 1 << 16], PACKED)


COLOURS = _colours()


def _mixed(under: Packed, over: Packed, share: Any) -> Packed:
    """With `share` 256ths of `over`. Red and blue are far enough apart to be multiplied at once."""
    red_blue, green = (
        ((over & part) * share + (under & part) * (256 - share)) >> 8 & part for part in (0xFF00FF, 0xFF00)
    )
    return np.asarray(red_blue | green)


def _frames(openings: Sequence[Opening]) -> Records[Obstacle]:
    """Four painted bars around each opening, which all but lie within its wall."""
    rows = []
    for each in openings:
        bar, left = 0.03 * min(each.width, each.height), np.array([-math.sin(each.yaw), math.cos(each.yaw), 0])
        side, top, thick = each.width / 2 + 0.95 * bar, each.height / 2 + 0.95 * bar, 0.6 * each.thickness
        for sign in (1, -1):
            rows.append((Kind.BOX, -1, 0, each.position + sign * side * left, (thick, bar, top + bar), each.yaw))
            rows.append((Kind.BOX, -1, 0, np.add(each.position, (0, 0, sign * top)), (thick, side, bar), each.yaw))
    return np.array(rows, OBSTACLE)


def _cylinder(right: Array, x: float, y: float, radius: float, sun: Array) -> tuple[Array, Array, Array]:
    """For rays along (right, 1): the depths at which they enter and leave, NaN if they miss, and the sunlight."""
    square, middle = right * right + 1, right * x + y
    half = np.sqrt(middle * middle - square * (x * x + y * y - radius * radius))
    enter = (middle - half) / square
    sunlight = ((right * enter - x) * sun[0] + (enter - y) * sun[1]) / radius
    return enter, (middle + half) / square, np.round(2.5 * sunlight) / 2.5


def _box(right: Array, x: float, y: float, size: Array, yaw: float, sun: Array, board: float) -> tuple[Array, ...]:
    """As `_cylinder`. Its faces are striped with boards, or a wall would show neither its slant nor its motion."""
    own = np.array([[math.cos(yaw), math.sin(yaw)], [-math.sin(yaw), math.cos(yaw)]])
    rays, centre = own[:, :1] * right + own[:, 1:], own @ [[x], [y]]
    half = np.copysign(size[:2, None], rays)
    enters, leave = (centre - half) / rays, ((centre + half) / rays).min(axis=0)
    enter, first = enters.max(axis=0), enters[0] > enters[1]
    sunlight, along = -np.sign(rays) * (own @ sun[:2])[:, None], (rays * enter - centre) // board % 2
    lit = np.where(first, sunlight[0] - 0.17 * along[1], sunlight[1] - 0.17 * along[0])
    return np.where(enter < leave, enter, np.nan), leave, lit


class Scenery:
    """One flight's obstacles. The forest's trunks grow on into crowns, above any drone's corridor."""

    def __init__(self, scenario: Scenario, obstacles: Records[Obstacle], sun: Array) -> None:
        layout, self._sun, self._scale = layout_of(scenario), sun, size_factor_of(scenario)
        self._first_trunk = len(layout.placed.obstacles) if layout else len(obstacles)
        self.bodies = np.concatenate([obstacles, _frames(openings_of(scenario))])
        trunks = self.bodies["id"] >= self._first_trunk
        growth = self.bodies["size"][trunks, 0] * (1 + 3.5 * (0.618 * self.bodies["id"][trunks] % 1))
        for name in ("position", "size"):  # or all the crowns would begin on one line
            self.bodies[name][trunks, 2] += growth
        self._positions, self._reach = self.bodies["position"].copy(), reach(self.bodies)

    def around(self, lens: Lens) -> Indices:
        """The bodies that are in view, or near enough to it for their shadows to be."""
        (right, away, _), extent = lens.local(self._positions).T, self._reach
        beside = np.abs(right) - extent - (away + extent) * lens.width / 2 / lens.focal
        (seen,) = np.nonzero((beside < lens.distance) & (away + extent > 0) & (away - extent < DEPTH * lens.distance))
        return seen[least(np.hypot(right[seen], away[seen] - lens.distance) - extent[seen], MOST_SHOWN)]

    def paint(self, image: Image.Image, depths: Image.Image, lens: Lens, shown: Indices, struck: list[int]) -> None:
        """Over an image of the ground and the team. `depths` is finite where the team is."""
        pixels = np.frombuffer(bytearray(image.tobytes("raw", "RGBX")), PACKED).reshape(lens.height, lens.width)
        buffer = np.array(depths)
        team = np.flatnonzero(buffer < np.inf)
        unhidden, veils, bodies = pixels.ravel()[team], [], self.bodies[shown]
        centres, sun = lens.local(bodies["position"]), self._sun @ axes(lens.yaw)
        with np.errstate(invalid="ignore", divide="ignore"):
            for index in np.argsort(-centres[:, 1]):
                body = bodies[index]
                crown = _crown(body, centres[index], lens, sun) if body["id"] >= self._first_trunk else None
                for cast in filter(None, (self._cast(body, centres[index], lens, sun, body["id"] in struck), crown)):
                    area, depth, colours, opacity = cast
                    if opacity is None:
                        nearer = depth < buffer[area]
                        np.copyto(buffer[area], depth, where=nearer)
                        np.copyto(pixels[area], colours, where=nearer)
                    else:
                        veils.append(cast)
        for area, depth, colours, opacity in veils:
            np.copyto(pixels[area], _mixed(pixels[area], colours, opacity), where=depth < buffer[area])
        pixels.ravel()[team] = _mixed(pixels.ravel()[team], unhidden, GHOST)
        image.frombytes(pixels.tobytes(), "raw", "RGBX")

    def _cast(self, body: Any, centre: Array, lens: Lens, sun: Array, struck: bool) -> tuple[Any, ...] | None:
        """The area that a body covers, and there its depth (NaN where it is not), its colour and any opacity."""
        (x, y, z), size, kind = centre.tolist(), body["size"], int(body["kind"])
        extent = math.hypot(size[0], size[1]) if kind == Kind.BOX else float(size[0])
        if y + extent <= lens.near:
            return None
        columns = _span((x - extent, x + extent), (y - extent, y + extent), lens, lens.width / 2, lens.width)
        right = (np.arange(columns.start, columns.stop) + 0.5 - lens.width / 2) / lens.focal
        if kind == Kind.BOX:
            enter, leave, lit = _box(right, x, y, size, body["yaw"] - lens.yaw + math.pi / 2, sun, self._scale)
        else:
            enter, leave, lit = _cylinder(right, x, y, extent, sun)
        (met,) = np.nonzero((enter < DEPTH * lens.distance) & (leave > lens.near))
        low, high = max(z - size[2], -lens.eye[2]), z + size[2]
        if not len(met) or high <= low:
            return None
        right, enter, leave, lit = (each[met[0] : met[-1] + 1] for each in (right, enter, leave, lit))
        rows = _span((-high, -low), (enter.min(), leave.max()), lens, lens.horizon, lens.height)
        up = (lens.horizon - np.arange(rows.start, rows.stop)[:, None] - 0.5) / lens.focal
        top, bottom = np.minimum(low / up, high / up), np.maximum(low / up, high / up)
        material = STRUCK if struck else PAINT if body["id"] < 0 else WOOD if kind == Kind.CYLINDER else STONE
        broad = material != PAINT and (kind == Kind.BOX or extent > self._scale)
        fade = BROAD_FADE if broad else SLIM_FADE

        def surface(depth: Array, sunlight: Any) -> Packed:
            """With the opacity, up to 128, in the highest byte."""
            depth, light = np.fmax(depth, 0), np.fmax(5.5 + 6 * sunlight, 0).astype(int)
            colours = COLOURS[material, np.minimum(light, 10), (32 * lens.haze(depth)).astype(int)]
            return np.asarray(colours | (128 * np.interp(depth / lens.distance, *fade)).astype(PACKED) << 24)

        if kind == Kind.SPHERE:
            square, middle = right * right + 1 + up * up, right * x + y + up * z
            depth = (middle - np.sqrt(middle * middle - square * (centre @ centre - extent * extent))) / square
            colours = surface(depth, (depth * (right * sun[0] + sun[1] + up * sun[2]) - centre @ sun) / extent)
            depth[depth > bottom] = np.nan  # underground
        elif low < 0 < high:  # neither its top nor its underside can be seen
            depth = np.where(enter <= bottom, enter.astype(np.float32), np.float32(np.nan))
            depth[:, enter < 0], colours = np.nan, surface(enter, lit)
        else:
            depth = np.maximum(enter, top, dtype=np.float32)
            depth[(enter > bottom) | (top > leave)] = np.nan
            colours = np.where(enter >= top, surface(enter, lit), surface(top, np.where(up < 0, sun[2], -sun[2])))
        area = rows, slice(columns.start + met[0], columns.start + met[-1] + 1)
        solid = np.interp(np.array([enter.min(), leave.max()]) / lens.distance, *fade).min() == 1
        return area, depth, colours, None if solid else colours >> 24 << 1


def _crown(trunk: Any, centre: Array, lens: Lens, sun: Array) -> tuple[Any, ...] | None:
    """A conifer's, flat and facing the camera, as `Scenery._cast` gives a body."""
    (x, y, z), radius = centre.tolist(), 4.5 * float(trunk["size"][0])
    low, height = z + trunk["size"][2] - 0.1 * radius, (3.4 + 0.15 * (trunk["id"] % 7)) * radius
    if not (opacity := float(np.interp(y / lens.distance, *SLIM_FADE))):
        return None
    columns = _span((x - radius, x + radius), (y, y), lens, lens.width / 2, lens.width)
    rows = _span((-low - height, DROOP * height - low), (y, y), lens, lens.horizon, lens.height)
    aside = ((np.arange(columns.start, columns.stop) + 0.5 - lens.width / 2) * y / lens.focal - x) / radius
    rise = ((lens.horizon - np.arange(rows.start, rows.stop)[:, None] - 0.5) * y / lens.focal - low) / height
    off = np.abs(aside, dtype=np.float32)
    rise = rise.astype(np.float32) + DROOP * off
    half = np.where(rise > 0, (1 - rise) * (1 - 0.4 * (4 * rise - np.floor(4 * rise))), 0)
    shaded, lit = COLOURS[NEEDLES, [3, 7], int(32 * lens.haze(np.array(y)))]
    depth = np.where(off < half, np.float32(y), np.float32(np.nan))
    colours = np.where(aside * sun[0] > 0, lit, shaded)
    return (rows, columns), depth, colours, None if opacity == 1 else np.uint32(256 * opacity)


def _span(sides: tuple[float, float], depths: tuple[float, float], lens: Lens, middle: float, count: int) -> slice:
    """The columns or rows of all that lies between two sides and two depths."""
    ends = [middle + lens.focal * side / max(depth, lens.near) for side in sides for depth in depths]
    return slice(int(min(max(min(ends), 0), count)), int(min(max(max(ends) + 1, 0), count)))
