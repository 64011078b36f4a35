"""Composition of a video frame: the 3-D view, overlaid with the speed, the time, a map and markers for hits."""

from itertools import cycle

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageColor, ImageDraw, ImageFont

from ...compiler import Array
from ...core.records import Records
from ...core.schema import POSITION, VELOCITY, agent_name
from ...obstacles.solids import Kind, Obstacle, no_obstacles
from ...scenario.scenario import Scenario, size_factor_of
from ..scene import BLOCK, HIT, TRUNK, Snapshot, footprints
from .camera import Camera, CameraRig, camera_axes
from .ground import Ground
from .obstacles import ObstacleRenderer
from .team import DARK, GREY, RGB_COLOURS, WHITE, Pen, TeamRenderer, tints

Frame = NDArray[np.uint8]  # (height, width, 3): red, green and blue

SIZE = (640, 400)  # the default width and height (pixels)
SUPERSAMPLING = 2  # frames are drawn this many times larger and then reduced, for anti-aliasing
GRID, SMALL_GRID = 10.0, 1.0  # the ground's squares (m). The small ones are for vehicles under half the paper's size.
MAX_COORDINATE = 1e9  # positions are clamped to this (m), so that a diverged simulation can still be drawn

MAP_SIZE = (92, 124)  # the width and height of the inset map, in 1/400 of the image's height
MARGIN = 10  # between an overlay and the image's edge, in the same unit
MIN_SIZE_FOR_MAP = (240, 150)  # a smaller frame (pixels) has no map


class Renderer:
    """Renders the frames of one flight, among that flight's obstacles, at `size` (width, height) in pixels."""

    def __init__(self, scenario: Scenario, obstacles: Records[Obstacle], size: tuple[int, int] = SIZE) -> None:
        self.scenario = scenario
        course = scenario.course
        scale = size_factor_of(scenario)
        self._rig = rig = CameraRig(
            course, scale, (SUPERSAMPLING * size[0], SUPERSAMPLING * size[1]), chasing=bool(len(obstacles))
        )
        first = rig.camera(course.places(0.0), np.zeros(course.drones))
        self._ground = Ground(first, rig.altitude, GRID if scale >= 0.5 else SMALL_GRID)
        self._team = TeamRenderer(course, rig.distance)
        self._obstacle_renderer = ObstacleRenderer(scenario, obstacles, self._ground.sun) if len(obstacles) else None
        self._readout = Readout(size, max(scenario.vehicle_of(drone).max_speed for drone in range(course.drones)))
        self._has_map = size[0] >= MIN_SIZE_FOR_MAP[0] and size[1] >= MIN_SIZE_FOR_MAP[1]

    def frame(self, snapshot: Snapshot) -> Frame:
        """Render one instant of the flight, as (height, width, 3) bytes."""
        positions = np.clip(np.nan_to_num(snapshot.state[:, POSITION]), -MAX_COORDINATE, MAX_COORDINATE)
        camera = self._rig.camera(positions, snapshot.progress)
        obstacle_renderer = self._obstacle_renderer
        if obstacle_renderer is None:
            image = self._ground.image(camera, no_obstacles(), positions, self._team.arm)
            self._team.draw(Pen(image, None, camera), snapshot, positions)
        else:
            shown = obstacle_renderer.around(camera)
            obstacles = obstacle_renderer.bodies[shown][obstacle_renderer.bodies["id"][shown] >= 0]
            image = self._ground.image(camera, obstacles, positions, self._team.arm)
            depths = Image.new("F", image.size, np.inf)
            edges = self._team.draw(pen := Pen(image, depths, camera), snapshot, positions)
            obstacle_renderer.paint(image, depths, camera, shown, [hit.obstacle for hit in snapshot.hits])
            _mark_hits(pen, snapshot)
            if self._has_map:
                _draw_map(image, camera, self._rig.heading(snapshot.progress), snapshot, edges, obstacles)
        image = image.reduce(SUPERSAMPLING)
        self._readout.write(image, snapshot)
        return np.array(image)


def _mark_hits(pen: Pen, snapshot: Snapshot) -> None:
    """Draw a ring around each hit."""
    for hit in snapshot.hits:
        (x, y), radius = pen.project(hit.position)[0].tolist(), 24 * pen.unit
        for colour, more, width in ((WHITE, pen.unit, 5), (HIT, 0, 3)):
            box = (x - radius - more, y - radius - more, x + radius + more, y + radius + more)
            pen.draw.ellipse(box, None, colour, max(1, round(width * pen.unit)))


def _draw_map(
    image: Image.Image, camera: Camera, heading: float, snapshot: Snapshot, edges: Array, obstacles: Records[Obstacle]
) -> None:
    """Draw an inset top view of the team, with its heading pointing up, and the obstacles at the team's height.

    `edges` are the edges of the desired shape fitted to the drones' positions, as (edges, 2, 3) world points.
    """
    unit, positions = camera.height / 400, np.nan_to_num(snapshot.trail[-1])
    inset = Image.new("RGB", (round(MAP_SIZE[0] * unit), round(MAP_SIZE[1] * unit)), WHITE)
    draw, centre = ImageDraw.Draw(inset), positions.mean(axis=0)
    turn = camera_axes(heading)[:2, :2] * [1, -1] * inset.width / (1.15 * camera.distance)

    def project(points: Array) -> list[list[float]]:
        pixels = np.nan_to_num(points[..., :2] - centre[:2]) @ turn + [inset.width / 2, 0.58 * inset.height]
        return list(np.clip(pixels, -1e6, 1e6).reshape(len(points), -1).tolist()) if len(points) else []

    level = obstacles[np.abs(obstacles["position"][:, 2] - centre[2]) <= obstacles["size"][:, 2]]
    for corners, kind in zip(project(footprints(level)), level["kind"], strict=True):
        colour = TRUNK if kind == Kind.CYLINDER else BLOCK
        draw.polygon(corners, colour)
        draw.line(corners + corners[:2], colour, round(unit if kind == Kind.CYLINDER else 2 * unit))
    for trail, tint in zip(project(snapshot.trail.swapaxes(0, 1)), tints(0.55), strict=False):
        draw.line(trail, tint, round(unit))
    for ends in project(edges):
        draw.line(ends, GREY, round(unit / 2))
    for (x, y), tint in zip(project(positions), cycle(RGB_COLOURS), strict=False):
        draw.ellipse((x - 2.7 * unit, y - 2.7 * unit, x + 2.7 * unit, y + 2.7 * unit), tint)
    draw.rectangle((0, 0, inset.width - 1, inset.height - 1), None, ImageColor.getrgb(BLOCK), round(unit))
    image.paste(inset, (image.width - inset.width - round(MARGIN * unit), round(MARGIN * unit)))


class Readout:
    """The overlay with the time and the speed of the fastest drone. Its bar is full at `top_speed` (m/s)."""

    def __init__(self, size: tuple[int, int], top_speed: float) -> None:
        self._unit = max(min(size[0] / 640, size[1] / 400), 0.55)
        self._top_speed = top_speed
        self._large, self._small = (ImageFont.load_default(round(points * self._unit)) for points in (20, 12))

    def write(self, image: Image.Image, snapshot: Snapshot) -> None:
        """Draw the overlay into the top left corner of an image, and name any drone that has hit an obstacle."""
        draw = ImageDraw.Draw(image)
        speed = np.linalg.norm(snapshot.state[:, VELOCITY], axis=1).max()

        def at(*places: float) -> list[float]:
            return [round((MARGIN + place) * self._unit) for place in places]

        draw.rounded_rectangle(at(0, 0, 152, 40), 4 * self._unit, WHITE)
        draw.text(tuple(at(88, 24)), f"{speed:.1f} m/s", DARK, self._large, "rs")  # type: ignore[arg-type]
        draw.text(tuple(at(144, 24)), f"{snapshot.time:.2f} s", GREY, self._small, "rs")  # type: ignore[arg-type]
        draw.rectangle(at(8, 30, 144, 33), (222, 226, 230))
        draw.rectangle(at(8, 30, 8 + 136 * np.fmin(speed / self._top_speed, 1), 33), DARK)
        if snapshot.hits:
            text = f"{', '.join(agent_name(hit.drone) for hit in snapshot.hits)} hit an obstacle"
            draw.rounded_rectangle(at(0, 44, 16 + self._small.getlength(text) / self._unit, 64), 4 * self._unit, HIT)
            draw.text(tuple(at(8, 58)), text, WHITE, self._small, "ls")  # type: ignore[arg-type]
