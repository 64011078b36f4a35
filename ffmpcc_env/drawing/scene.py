"""The colours and the geometry that all pictures of a flight share, as plain arrays. No plotting library is needed."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..compiler import Array, Indices
from ..core.records import Records
from ..core.schema import POSITION
from ..course.course import Course
from ..obstacles.bvh import make_tree, segment_distances
from ..obstacles.placing import Opening
from ..obstacles.solids import Kind, Obstacle
from ..recording.recording import Recording
from ..scenario.scenario import Scenario, layout_of

# Okabe and Ito's palette, which readers with any common form of colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
TRUNK, BLOCK, OPENING, HIT = "#75655A", "#98A2AE", "#F5C518", "#E0102F"  # cylinders, other solids, windows, hits
CROWN = "#4F7A5B"  # tree tops

HIT_SEGMENTS = 200  # segments into which a step is divided to find the point of a hit
CORNERS = 12  # vertices of a footprint
CIRCLE = np.exp(2j * np.pi * np.arange(CORNERS) / CORNERS)
SQUARE = np.repeat([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j], CORNERS // 4)

TRAIL_DURATION = 1.5  # the duration of the trail drawn behind a drone (s)


def colour(index: int) -> str:
    """Return the colour of the drone or the series with this index. The palette repeats after seven."""
    return COLOURS[index % len(COLOURS)]


class Hit(NamedTuple):
    """A collision of a drone with an obstacle."""

    drone: int
    obstacle: int  # the obstacle's id
    position: Array  # the drone's position at first contact (m)


class Snapshot(NamedTuple):
    """Everything about one instant of a flight that a video frame shows."""

    time: float  # s
    state: Array  # (drones, 13)
    progress: Array  # (drones,): along each lane (m)
    plan: Array  # (drones, points, 3): the broadcast plans, or NaN where there is none
    trail: Array  # (steps, drones, 3): the recent positions, oldest first
    hits: tuple[Hit, ...] = ()


def lane_points(course: Course, drone: int, max_points: int = 2000) -> Array:
    """Sample a drone's lane for drawing, and return at most `max_points` points with the shape (points, 3)."""
    length = course.lane_lengths[drone]
    return course.lane(drone, np.linspace(0, length, int(np.clip(4 * length, min(200, max_points), max_points))))


def shape_edges(places: Array) -> NDArray[np.int64]:
    """Return the (edges, 2) pairs of drones to connect when drawing a shape: each drone and its two nearest."""
    distances = np.linalg.norm(places[:, None] - places[None], axis=-1)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, 1:3]
    pairs = {tuple(sorted((drone, int(other)))) for drone, row in enumerate(nearest) for other in row}
    return np.array(sorted(pairs), np.int64).reshape(-1, 2)


def fitted_shape(course: Course, positions: Array, progress: Array) -> Array:
    """Return the desired shape at the team's median τ, fitted to (..., drones, 3) positions by translation and yaw."""
    shape = course.shape(np.median([course.tau(drone, progress[..., drone]) for drone in range(course.drones)], axis=0))
    shape = shape - shape.mean(axis=-2, keepdims=True)
    centre = positions.mean(axis=-2, keepdims=True)
    wanted, actual = shape @ [1, 1j, 0], (positions - centre) @ [1, 1j, 0]
    turned = wanted * np.exp(1j * np.angle((actual * wanted.conj()).sum(axis=-1, keepdims=True)))
    return np.asarray(centre + np.stack([turned.real, turned.imag, shape[..., 2]], axis=-1))


def body_axes(attitudes: Array) -> Array:
    """Convert (..., 4) quaternions to (..., 3, 3) matrices whose rows are the body's axes in the world frame."""
    w = attitudes[..., None, :1]
    axis = attitudes[..., None, 1:]
    unit = np.eye(3)
    twice = 2 * np.cross(axis, unit)
    return np.asarray(unit + w * twice + np.cross(axis, twice))


def openings_of(scenario: Scenario) -> tuple[Opening, ...]:
    """Return the openings of a scenario's windows."""
    layout = layout_of(scenario)
    return layout.placed.openings if layout else ()


def footprints(obstacles: Records[Obstacle]) -> Array:
    """Return the obstacles' outlines from above, as anticlockwise polygons with the shape (obstacles, CORNERS, 2).

    A box repeats each of its four corners, so that all polygons have the same number of vertices.
    """
    ring = np.where(obstacles["kind"][:, None] == Kind.BOX, SQUARE, CIRCLE)
    size = obstacles["size"]
    turned = (ring.real * size[:, :1] + 1j * ring.imag * size[:, 1:2]) * np.exp(1j * obstacles["yaw"][:, None])
    return np.asarray(obstacles["position"][:, None, :2] + np.stack([turned.real, turned.imag], axis=-1))


def footprint_radii(obstacles: Records[Obstacle]) -> Array:
    """Return the radius (m) of the circle around each obstacle's footprint."""
    size = obstacles["size"]
    return np.asarray(np.where(obstacles["kind"] == Kind.BOX, np.hypot(size[:, 0], size[:, 1]), size[:, 0]))


def smallest_indices(distances: Array, count: int) -> Indices:
    """Return the indices of the `count` smallest distances, in no particular order."""
    return np.argpartition(distances, count)[:count] if len(distances) > count else np.arange(len(distances))


def nearest_obstacles(obstacles: Records[Obstacle], points: Array, count: int) -> Records[Obstacle]:
    """Return the `count` obstacles that come closest to any of the (..., 3) points, as seen from above."""
    if len(obstacles) <= count:
        return obstacles
    from scipy.spatial import KDTree

    flat = points[..., :2].reshape(-1, 2)
    distances = KDTree(flat[np.isfinite(flat).all(axis=1)]).query(obstacles["position"][:, :2])[0]
    return obstacles[np.sort(smallest_indices(distances - footprint_radii(obstacles), count))]


def _distances(tree: Records[Obstacle], count: int, track: Array) -> tuple[Array, Indices]:
    """Return the distance to the nearest obstacle and that obstacle's id, for (samples, drones, 3) positions.

    Both results are (samples, drones). `tree` is the result of `make_tree` for `count` obstacles. As in the
    environment's own collision check, each distance is the minimum along the straight line from the previous sample.
    """
    starts = np.concatenate([track[:1], track[:-1]]).reshape(-1, 3)
    ends = track.reshape(-1, 3)
    known = np.isfinite(ends - starts).all(axis=1)
    distances, ids = np.full(len(ends), np.nan), np.full(len(ends), -1)
    distances[known], ids[known] = segment_distances(tree, count, starts[known], ends[known])
    return distances.reshape(track.shape[:2]), ids.reshape(track.shape[:2])


def clearances(recording: Recording) -> Array:
    """Return each drone's smallest clearance from any obstacle during each step (m), as (samples, drones)."""
    distances, _ = _distances(make_tree(recording.obstacles), len(recording.obstacles), recording.state[..., POSITION])
    return distances - recording.scenario.rules.collision_distance / 2


def hits_in_step(scenario: Scenario, obstacles: Records[Obstacle], track: Array) -> tuple[Hit, ...]:
    """Return the hits that occur between the last two samples of (samples, drones, 3) positions."""
    points = np.linspace(track[-2:][0], track[-1], HIT_SEGMENTS + 1)
    distances, ids = _distances(make_tree(obstacles), len(obstacles), points)
    touching = distances <= scenario.rules.collision_distance / 2
    firsts = [(int(touching[:, drone].argmax()), int(drone)) for drone in np.flatnonzero(touching.any(axis=0))]
    return tuple(Hit(first[1], int(ids[first]), points[first]) for first in firsts)


def hits_of(recording: Recording) -> tuple[Hit, ...]:
    """Return the hits of a recorded flight. A hit ends the flight, so all of them are in its last step."""
    clearance = recording.metrics.get("min_clearance")
    if clearance is None or clearance > 0:
        return ()
    return hits_in_step(recording.scenario, recording.obstacles, recording.state[..., POSITION])
