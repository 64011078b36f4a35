"""Frames of a flight from a camera that follows the team. It draws with Pillow and NumPy, and needs no display."""

from itertools import cycle

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageColor, ImageDraw, ImageFont

from ...compiler import Array
from ...core.records import Records
from ...core.schema import POSITION, VELOCITY, agent_name
from ...obstacles.solids import Kind, Obstacle, no_obstacles
from ...scenario.scenario import Scenario, size_factor_of
from ..scene import BLOCK, HIT, TRUNK, Moment, footprints
from .camera import Lens, Rig, axes
from .ground import Ground
from .obstacles import Scenery
from .team import DARK, GREY, INKS, WHITE, Pen, Team, tints

Frame = NDArray[np.uint8]

SIZE = (640, 400)
FINE = 2  # frames are drawn this much larger, and then reduced, which smooths the edges
GRID, SMALL_GRID = 10.0, 1.0  # metres. The second is for vehicles of less than half the paper's size.
FARTHEST = 1e9  # metres: physics that diverges still gets a frame


MAP = (92, 124)  # its width and height, in 400ths of the image's height
MARGIN = 10
SMALLEST = (240, 150)  # pixels of a frame that has room for a map


class Renderer:
    """Of one flight, with its obstacles."""

    def __init__(self, scenario: Scenario, obstacles: Records[Obstacle], size: tuple[int, int] = SIZE) -> None:
        self.scenario, course, scale = scenario, scenario.course, size_factor_of(scenario)
        self._rig = rig = Rig(course, scale, (FINE * size[0], FINE * size[1]), chasing=bool(len(obstacles)))
        first = rig.lens(course.places(0.0), np.zeros(course.drones))
        self._ground = Ground(first, rig.altitude, GRID if scale >= 0.5 else SMALL_GRID)
        self._team = Team(course, rig.distance)
        self._scenery = Scenery(scenario, obstacles, self._ground.sun) if len(obstacles) else None
        self._readout = Readout(size, max(scenario.vehicle_of(drone).max_speed for drone in range(course.drones)))
        self._has_map = size[0] >= SMALLEST[0] and size[1] >= SMALLEST[1]

    def frame(self, moment: Moment) -> Frame:
        """(height, width, 3) bytes."""
        positions = np.clip(np.nan_to_num(moment.state[:, POSITION]), -FARTHEST, FARTHEST)
        lens, scenery = self._rig.lens(positions, moment.progress), self._scenery
        if scenery is None:
            image = self._ground.image(lens, no_obstacles(), positions, self._team.arm)
            self._team.draw(Pen(image, None, lens), moment, positions)
        else:
            shown = scenery.around(lens)
            obstacles = scenery.bodies[shown][scenery.bodies["id"][shown] >= 0]
            image = self._ground.image(lens, obstacles, positions, self._team.arm)
            depths = Image.new("F", image.size, np.inf)
            edges = self._team.draw(pen := Pen(image, depths, lens), moment, positions)
            scenery.paint(image, depths, lens, shown, [hit.obstacle for hit in moment.hits])
            mark_hits(pen, moment)
            if self._has_map:
                draw_map(image, lens, self._rig.heading(moment.progress), moment, edges, obstacles)
        image = image.reduce(FINE)
        self._readout.write(image, moment)
        return np.array(image)


def mark_hits(pen: Pen, moment: Moment) -> None:
    for hit in moment.hits:
        (x, y), radius = pen.project(hit.position)[0].tolist(), 24 * pen.unit
        for ink, more, width in ((WHITE, pen.unit, 5), (HIT, 0, 3)):
            box = (x - radius - more, y - radius - more, x + radius + more, y + radius + more)
            pen.draw.ellipse(box, None, ink, max(1, round(width * pen.unit)))


def draw_map(
    image: Image.Image, lens: Lens, heading: float, moment: Moment, edges: Array, obstacles: Records[Obstacle]
) -> None:
    """The team from above, flying upwards, and the obstacles at its height. `edges` are the fitted shape's."""
    unit, positions = lens.height / 400, np.nan_to_num(moment.trail[-1])
    inset = Image.new("RGB", (round(MAP[0] * unit), round(MAP[1] * unit)), WHITE)
    draw, centre = ImageDraw.Draw(inset), positions.mean(axis=0)
    turn = axes(heading)[:2, :2] * [1, -1] * inset.width / (1.15 * lens.distance)

    def project(points: Array) -> list[list[float]]:
        pixels = np.nan_to_num(points[..., :2] - centre[:2]) @ turn + [inset.width / 2, 0.58 * inset.height]
        return list(np.clip(pixels, -1e6, 1e6).reshape(len(points), -1).tolist()) if len(points) else []

    level = obstacles[np.abs(obstacles["position"][:, 2] - centre[2]) <= obstacles["size"][:, 2]]
    for corners, kind in zip(project(footprints(level)), level["kind"], strict=True):
        ink = TRUNK if kind == Kind.CYLINDER else BLOCK
        draw.polygon(corners, ink)
        draw.line(corners + corners[:2], ink, round(unit if kind == Kind.CYLINDER else 2 * unit))
    for trail, tint in zip(project(moment.trail.swapaxes(0, 1)), tints(0.55), strict=False):
        draw.line(trail, tint, round(unit))
    for ends in project(edges):
        draw.line(ends, GREY, round(unit / 2))
    for (x, y), tint in zip(project(positions), cycle(INKS), strict=False):
        draw.ellipse((x - 2.7 * unit, y - 2.7 * unit, x + 2.7 * unit, y + 2.7 * unit), tint)
    draw.rectangle((0, 0, inset.width - 1, inset.height - 1), None, ImageColor.getrgb(BLOCK), round(unit))
    image.paste(inset, (image.width - inset.width - round(MARGIN * unit), round(MARGIN * unit)))


class Readout:
    """The speed of the fastest drone, with a bar that is full at `top_speed`, and the time."""

    def __init__(self, size: tuple[int, int], top_speed: float) -> None:
        self._unit, self._top_speed = max(min(size[0] / 640, size[1] / 400), 0.55), top_speed
        self._large, self._small = (ImageFont.load_default(round(points * self._unit)) for points in (20, 12))

    def write(self, image: Image.Image, moment: Moment) -> None:
        draw, speed = ImageDraw.Draw(image), np.linalg.norm(moment.state[:, VELOCITY], axis=1).max()

        def at(*places: float) -> list[float]:
            return [round((MARGIN + place) * self._unit) for place in places]

        draw.rounded_rectangle(at(0, 0, 152, 40), 4 * self._unit, WHITE)
        draw.text(tuple(at(88, 24)), f"{speed:.1f} m/s", DARK, self._large, "rs")  # type: ignore[arg-type]
        draw.text(tuple(at(144, 24)), f"{moment.time:.2f} s", GREY, self._small, "rs")  # type: ignore[arg-type]
        draw.rectangle(at(8, 30, 144, 33), (222, 226, 230))
        draw.rectangle(at(8, 30, 8 + 136 * np.fmin(speed / self._top_speed, 1), 33), DARK)
        if moment.hits:
            text = f"{', '.join(agent_name(hit.drone) for hit in moment.hits)} hit an obstacle"
            draw.rounded_rectangle(at(0, 44, 16 + self._small.getlength(text) / self._unit, 64), 4 * self._unit, HIT)
            draw.text(tuple(at(8, 58)), text, WHITE, self._small, "ls")  # type: ignore[arg-type]
