"""Okabe and Ito's colours, which readers with any common colour blindness can tell apart."""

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

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
TRUNK, BLOCK, OPENING, HIT = "#75655A", "#98A2AE", "#F5C518", "#E0102F"  # obstacles
CROWN = "#4F7A5B"


PIECES = 200  # of a step, in the search for the point of a hit
CORNERS = 12  # of an outline
CIRCLE = np.exp(2j * np.pi * np.arange(CORNERS) / CORNERS)
SQUARE = np.repeat([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j], CORNERS // 4)

TRAIL = 1.5  # seconds


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


class Hit(NamedTuple):
    drone: int
    obstacle: int  # its id
    position: Array  # of the drone, as it first touched (m)


class Moment(NamedTuple):
    time: float
    state: Array  # (drones, 13)
    progress: Array  # (drones,)
    plan: Array  # (drones, points, 3), or NaN
    trail: Array  # (steps, drones, 3)
    hits: tuple[Hit, ...] = ()


def lane_points(course: Course, drone: int, most: int = 2000) -> Array:
    length = course.lane_lengths[drone]
    return course.lane(drone, np.linspace(0, length, int(np.clip(4 * length, min(200, most), most))))


def shape_edges(places: Array) -> NDArray[np.int64]:
    """Pairs of drones that show a shape: each is joined to its two nearest."""
    distances = np.linalg.norm(places[:, None] - places[None], axis=-1)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, 1:3]
    pairs = {tuple(sorted((drone, int(other)))) for drone, row in enumerate(nearest) for other in row}
    return np.array(sorted(pairs), np.int64).reshape(-1, 2)


def fitted_shape(course: Course, positions: Array, progress: Array) -> Array:
    """The shape at the team's progress, moved and turned about the vertical to fit (..., drones, 3) positions."""
    shape = course.shape(np.median([course.tau(drone, progress[..., drone]) for drone in range(course.drones)], axis=0))
    shape, centre = shape - shape.mean(axis=-2, keepdims=True), positions.mean(axis=-2, keepdims=True)
    wanted, actual = shape @ [1, 1j, 0], (positions - centre) @ [1, 1j, 0]
    turned = wanted * np.exp(1j * np.angle((actual * wanted.conj()).sum(axis=-1, keepdims=True)))
    return np.asarray(centre + np.stack([turned.real, turned.imag, shape[..., 2]], axis=-1))


def body_axes(attitudes: Array) -> Array:
    """(..., 3, 3): the body's x, y and z axes in the world, as rows."""
    w, axis, unit = attitudes[..., None, :1], attitudes[..., None, 1:], np.eye(3)
    twice = 2 * np.cross(axis, unit)
    return np.asarray(unit + w * twice + np.cross(axis, twice))


def openings_of(scenario: Scenario) -> tuple[Opening, ...]:
    layout = layout_of(scenario)
    return layout.placed.openings if layout else ()


def footprints(obstacles: Records[Obstacle]) -> Array:
    """Outlines from above, anticlockwise, as (obstacles, `CORNERS`, 2). A box repeats each of its corners."""
    ring, size = np.where(obstacles["kind"][:, None] == Kind.BOX, SQUARE, CIRCLE), obstacles["size"]
    turned = (ring.real * size[:, :1] + 1j * ring.imag * size[:, 1:2]) * np.exp(1j * obstacles["yaw"][:, None])
    return np.asarray(obstacles["position"][:, None, :2] + np.stack([turned.real, turned.imag], axis=-1))


def reach(obstacles: Records[Obstacle]) -> Array:
    """How far each one extends from its centre, seen from above (m)."""
    size = obstacles["size"]
    return np.asarray(np.where(obstacles["kind"] == Kind.BOX, np.hypot(size[:, 0], size[:, 1]), size[:, 0]))


def least(distances: Array, most: int) -> Indices:
    """Where the `most` least distances are, in no order."""
    return np.argpartition(distances, most)[:most] if len(distances) > most else np.arange(len(distances))


def nearest_obstacles(obstacles: Records[Obstacle], points: Array, most: int) -> Records[Obstacle]:
    """The `most` that come nearest to any of the (..., 3) points, seen from above."""
    if len(obstacles) <= most:
        return obstacles
    from scipy.spatial import KDTree

    flat = points[..., :2].reshape(-1, 2)
    distances = KDTree(flat[np.isfinite(flat).all(axis=1)]).query(obstacles["position"][:, :2])[0]
    return obstacles[np.sort(least(distances - reach(obstacles), most))]


def _distances(tree: Records[Obstacle], count: int, track: Array) -> tuple[Array, Indices]:
    """As the referee finds them: on the straight line to each of the (samples, drones, 3) from the one before."""
    starts, ends = np.concatenate([track[:1], track[:-1]]).reshape(-1, 3), track.reshape(-1, 3)
    known = np.isfinite(ends - starts).all(axis=1)
    distances, ids = np.full(len(ends), np.nan), np.full(len(ends), -1)
    distances[known], ids[known] = segment_distances(tree, count, starts[known], ends[known])
    return distances.reshape(track.shape[:2]), ids.reshape(track.shape[:2])


def clearances(recording: Recording) -> Array:
    """Each drone's least gap to any obstacle over each step, (samples, drones) in metres."""
    distances, _ = _distances(make_tree(recording.obstacles), len(recording.obstacles), recording.state[..., POSITION])
    return distances - recording.scenario.rules.collision_distance / 2


def hits_in_step(scenario: Scenario, obstacles: Records[Obstacle], track: Array) -> tuple[Hit, ...]:
    """Those in the last step of a (samples, drones, 3) track."""
    points = np.linspace(track[-2:][0], track[-1], PIECES + 1)
    distances, ids = _distances(make_tree(obstacles), len(obstacles), points)
    touching = distances <= scenario.rules.collision_distance / 2
    firsts = [(int(touching[:, drone].argmax()), int(drone)) for drone in np.flatnonzero(touching.any(axis=0))]
    return tuple(Hit(first[1], int(ids[first]), points[first]) for first in firsts)


def hits_of(recording: Recording) -> tuple[Hit, ...]:
    """A hit ends a flight, so all are in its last step."""
    clearance = recording.metrics.get("min_clearance")
    if clearance is None or clearance > 0:
        return ()
    return hits_in_step(recording.scenario, recording.obstacles, recording.state[..., POSITION])
