"""A tree of bounding boxes, by which a search looks only at the obstacles near a point.

A tree is one run of `Obstacle` rows: its `count` obstacles, a spare row, and then its nodes, which are boxes with no
yaw. Node 1 is the root, the children of node n are 2n and 2n + 1, and the leaves share the obstacles evenly, in order.
Unlike a grid, it suits obstacles of any size and spread.
"""

import math

import numpy as np

from ..compiler import Array, Indices, kernel, subroutine
from ..core.geometry import Vector, add, lerp, norm, put, scale, subtract, vector
from ..core.records import Records, as_words
from .solids import OBSTACLE, Kind, Obstacle, outline, signed_distance, swept_distance

LEAF = 8  # the most obstacles in a leaf
PADDING = 1e-6  # metres around a node, for rounding


@subroutine
def _depth(count: int) -> int:
    depth = 0
    while count > LEAF << depth:
        depth += 1
    return depth


def tree_size(count: int) -> int:
    """The rows that a tree of this many obstacles takes."""
    return count + (2 << _depth(count))


@subroutine
def _enclose(rows: Records[Obstacle], first: int, last: int, solid: float) -> tuple[Vector, Vector]:
    """The centre and the half extents of the box around some rows; or with `solid` at 0, around their centres."""
    low, high = (math.inf, math.inf, math.inf), (-math.inf, -math.inf, -math.inf)
    for index in range(first, last):
        row = rows[index]
        size = scale(vector(row.size), solid)
        if row.yaw != 0:
            cosine, sine = abs(math.cos(row.yaw)), abs(math.sin(row.yaw))
            size = (cosine * size[0] + sine * size[1], sine * size[0] + cosine * size[1], size[2])
        least, most = subtract(vector(row.position), size), add(vector(row.position), size)
        low = (min(low[0], least[0]), min(low[1], least[1]), min(low[2], least[2]))
        high = (max(high[0], most[0]), max(high[1], most[1]), max(high[2], most[2]))
    return lerp(low, high, 0.5), scale(subtract(high, low), 0.5)


@subroutine
def _split(rows: Records[Obstacle], low: int, high: int, middle: int, axis: int, spare: int) -> None:
    """Hoare's selection: reorder the rows from `low` to `high` so that those before `middle` lie lower on an axis."""
    while low < high:
        pivot, left, right = rows[middle].position[axis], low, high
        while left <= right:
            while rows[left].position[axis] < pivot:
                left += 1
            while rows[right].position[axis] > pivot:
                right -= 1
            if left <= right:
                rows[spare] = rows[left]
                rows[left] = rows[right]
                rows[right] = rows[spare]
                left, right = left + 1, right - 1
        low, high = left if right < middle else low, right if middle < left else high


@subroutine
def build_tree_in_place(rows: Records[Obstacle], count: int) -> None:
    """Make a tree of the first `count` rows, in place, by halving them along their widest axis again and again."""
    depth = _depth(count)
    for level in range(depth):
        for part in range(1 << level):
            first, last = count * part >> level, count * (part + 1) >> level
            x, y, z = _enclose(rows, first, last, 0.0)[1]
            axis = 0 if x >= max(y, z) else 1 if y >= z else 2
            _split(rows, first, last - 1, count * (2 * part + 1) >> (level + 1), axis, count)
    for node in range((2 << depth) - 1 if count else 0, 0, -1):
        first, last = _leaf(count, node) if node >> depth else (count + 2 * node, count + 2 * node + 2)
        centre, size = _enclose(rows, first, last, 1.0)
        box = rows[count + node]
        box.kind, box.yaw = Kind.BOX.value, 0.0
        put(box.position, 0, centre)
        put(box.size, 0, add(size, (PADDING, PADDING, PADDING)))


@kernel
def _arrange(rows: Records[Obstacle], count: int) -> None:
    build_tree_in_place(rows, count)


def make_tree(obstacles: Records[Obstacle]) -> Records[Obstacle]:
    rows = np.zeros(tree_size(len(obstacles)), OBSTACLE)
    as_words(rows)[: len(obstacles)] = as_words(obstacles)
    _arrange(rows, len(obstacles))
    return rows


@subroutine
def _leaf(count: int, node: int) -> tuple[int, int]:
    """The run of obstacles in a leaf."""
    depth = _depth(count)
    part = node - (1 << depth)
    return count * part >> depth, count * (part + 1) >> depth


@subroutine
def _squared_gap(box: Obstacle, point: Vector, upward: float) -> float:
    x = max(abs(point[0] - box.position[0]) - box.size[0], 0.0)
    y = max(abs(point[1] - box.position[1]) - box.size[1], 0.0)
    z = max(abs(point[2] - box.position[2]) - box.size[2], 0.0)
    return float(x * x + y * y + upward * z * z)


@subroutine
def _next_leaf(
    rows: Records[Obstacle], count: int, point: Vector, reach: float, upward: float, place: tuple[int, int]
) -> tuple[int, int]:
    """One step of a walk over the leaves within `reach` of a point, the nearer first. Heights count `upward` times.

    A `place` is a node, and a bit for each level above it that says whether the sibling there is still to come. A
    walk begins at (0, 1), as if the root were the sibling of node 0, and has ended when the node is 0 again.
    """
    (node, waiting), limit = place, max(reach, 0.0) ** 2
    while waiting and count:
        while not waiting & 1:
            node, waiting = node >> 1, waiting >> 1
        node, waiting = node ^ 1, waiting ^ 1
        gap, leaves = _squared_gap(rows[count + node], point, upward), 1 << _depth(count)
        while gap <= limit and node < leaves:
            left = _squared_gap(rows[count + 2 * node], point, upward)
            right = _squared_gap(rows[count + 2 * node + 1], point, upward)
            node, waiting, gap = 2 * node + (right < left), 2 * waiting + (max(left, right) <= limit), min(left, right)
        if gap <= limit:
            return node, waiting
    return 0, 0


@subroutine
def least_distance(rows: Records[Obstacle], count: int, start: Vector, end: Vector, least: float) -> tuple[float, int]:
    """The least distance from a segment to any surface, and that obstacle's id; or `least` and -1 if none is nearer."""
    middle, half, found, place = lerp(start, end, 0.5), norm(subtract(end, start)) / 2, -1, (0, 1)
    while True:
        place = _next_leaf(rows, count, middle, least + half, 1.0, place)
        if not place[0]:
            return least, found
        first, last = _leaf(count, place[0])
        for index in range(first, last):
            distance = signed_distance(rows[index], middle)[0]
            if half > 0 and distance - half < least:
                distance = swept_distance(rows[index], start, end)
            if distance < least:
                least, found = distance, rows[index].id


@subroutine
def is_near_footprint(rows: Records[Obstacle], count: int, point: Vector, reach: float) -> bool:
    """Whether a point is within `reach` of an obstacle, seen from above. Well inside a box, such as a roof, is not."""
    place = (0, 1)
    while True:
        place = _next_leaf(rows, count, point, reach, 0.0, place)
        if not place[0]:
            return False
        first, last = _leaf(count, place[0])
        for index in range(first, last):
            distance = outline(rows[index], point)[0]
            if distance < reach and (distance > -reach or rows[index].kind != Kind.BOX):
                return True


@subroutine
def insert_sorted(found: Indices, distances: Array, filled: int, number: int, distance: float) -> int:
    """Put an entry into a list in the order of distance, and then of number. The last drops out of a full list."""
    slot = filled
    while slot and (distances[slot - 1] > distance or (distances[slot - 1] == distance and found[slot - 1] > number)):
        if slot < len(found):
            found[slot], distances[slot] = found[slot - 1], distances[slot - 1]
        slot -= 1
    if slot < len(found):
        found[slot], distances[slot] = number, distance
    return min(filled + 1, len(found))


@subroutine
def collect_nearest(
    rows: Records[Obstacle],
    count: int,
    point: Vector,
    ranges: tuple[float, float],
    offset: int,
    found: Indices,
    distances: Array,
    filled: int,
) -> int:
    """Add the nearest obstacles to a list, as their rows plus `offset`. Returns how long the list is then.

    `ranges` says how far off an unmapped and a mapped one may be.
    """
    place = (0, 1)
    while True:
        reach = max(ranges[0], ranges[1])
        place = _next_leaf(rows, count, point, min(reach, distances[-1]) if filled == len(found) else reach, 1.0, place)
        if not place[0]:
            return filled
        first, last = _leaf(count, place[0])
        for index in range(first, last):
            distance = signed_distance(rows[index], point)[0]
            if distance <= (ranges[1] if rows[index].mapped else ranges[0]):
                filled = insert_sorted(found, distances, filled, offset + index, distance)


@kernel
def segment_distances(tree: Records[Obstacle], count: int, starts: Array, ends: Array) -> tuple[Array, Indices]:
    """For each segment, the least distance to a surface, and that obstacle's id."""
    distances, ids = np.empty(len(starts)), np.empty(len(starts), np.int64)
    for index in range(len(starts)):
        distances[index], ids[index] = least_distance(tree, count, vector(starts[index]), vector(ends[index]), math.inf)
    return distances, ids
