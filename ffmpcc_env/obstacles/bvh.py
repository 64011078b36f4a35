"""A bounding volume hierarchy (BVH): a binary tree of boxes with which a query visits only nearby obstacles.

A tree is stored as one array of `Obstacle` rows: the `count` obstacles, one spare row, and then the nodes, which are
axis-aligned boxes. Node n is in row `count + n`. Node 1 is the root, and the children of node n are 2n and 2n + 1. The
obstacles are divided evenly among the leaves, in order. Unlike a uniform grid, a tree suits obstacles of any size and
distribution.
"""

import math

import numpy as np

from ..compiler import Array, Indices, kernel, subroutine
from ..core.geometry import Vector, add, lerp, norm, put, scale, subtract, vector
from ..core.records import Records, as_words
from .solids import OBSTACLE, Kind, Obstacle, footprint_distance, signed_distance, swept_distance

LEAF_SIZE = 8  # the largest number of obstacles in a leaf
PADDING = 1e-6  # margin around each node, against rounding errors (m)


@subroutine
def _depth(count: int) -> int:
    """Return the number of levels below the root in a tree of `count` obstacles."""
    depth = 0
    while count > LEAF_SIZE << depth:
        depth += 1
    return depth


def tree_size(count: int) -> int:
    """Return the number of rows that a tree of `count` obstacles needs."""
    return count + (2 << _depth(count))


@subroutine
def _bounding_box(rows: Records[Obstacle], first: int, last: int, size_factor: float) -> tuple[Vector, Vector]:
    """Return the centre and the half extents of the axis-aligned box around `rows[first:last]`.

    With `size_factor` 1 the box encloses the bodies, and with 0 only their centres.
    """
    low, high = (math.inf, math.inf, math.inf), (-math.inf, -math.inf, -math.inf)
    for index in range(first, last):
        row = rows[index]
        size = scale(vector(row.size), size_factor)
        if row.yaw != 0:
            cosine, sine = abs(math.cos(row.yaw)), abs(math.sin(row.yaw))
            size = (cosine * size[0] + sine * size[1], sine * size[0] + cosine * size[1], size[2])
        lower, upper = subtract(vector(row.position), size), add(vector(row.position), size)
        low = (min(low[0], lower[0]), min(low[1], lower[1]), min(low[2], lower[2]))
        high = (max(high[0], upper[0]), max(high[1], upper[1]), max(high[2], upper[2]))
    return lerp(low, high, 0.5), scale(subtract(high, low), 0.5)


@subroutine
def _partition(rows: Records[Obstacle], low: int, high: int, middle: int, axis: int, spare: int) -> None:
    """Partition the rows from `low` to `high` so that those before `middle` lie lower along `axis` (quickselect).

    `high` is included. `spare` is the index of an unused row, through which two rows are swapped.
    """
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
    """Reorder the first `count` rows and fill in the nodes, by repeated median splits along the widest axis."""
    depth = _depth(count)
    for level in range(depth):
        for part in range(1 << level):
            first, last = count * part >> level, count * (part + 1) >> level
            x, y, z = _bounding_box(rows, first, last, 0.0)[1]
            axis = 0 if x >= max(y, z) else 1 if y >= z else 2
            _partition(rows, first, last - 1, count * (2 * part + 1) >> (level + 1), axis, count)
    for node in range((2 << depth) - 1 if count else 0, 0, -1):
        first, last = _leaf_rows(count, node) if node >> depth else (count + 2 * node, count + 2 * node + 2)
        centre, size = _bounding_box(rows, first, last, 1.0)
        box = rows[count + node]
        box.kind, box.yaw = Kind.BOX.value, 0.0
        put(box.position, 0, centre)
        put(box.size, 0, add(size, (PADDING, PADDING, PADDING)))


@kernel
def _build_tree(rows: Records[Obstacle], count: int) -> None:
    """Call `build_tree_in_place` from Python. That subroutine is also called by the world's kernels."""
    build_tree_in_place(rows, count)


def make_tree(obstacles: Records[Obstacle]) -> Records[Obstacle]:
    """Return a new array that holds a tree of the obstacles."""
    rows = np.zeros(tree_size(len(obstacles)), OBSTACLE)
    as_words(rows)[: len(obstacles)] = as_words(obstacles)
    _build_tree(rows, len(obstacles))
    return rows


@subroutine
def _leaf_rows(count: int, node: int) -> tuple[int, int]:
    """Return the first row of a leaf's obstacles and the row after its last, in a tree of `count` obstacles."""
    depth = _depth(count)
    part = node - (1 << depth)
    return count * part >> depth, count * (part + 1) >> depth


@subroutine
def _squared_distance(box: Obstacle, point: Vector, z_weight: float) -> float:
    """Return the squared distance from a point to an axis-aligned box. A `z_weight` of 0 ignores the height."""
    x = max(abs(point[0] - box.position[0]) - box.size[0], 0.0)
    y = max(abs(point[1] - box.position[1]) - box.size[1], 0.0)
    z = max(abs(point[2] - box.position[2]) - box.size[2], 0.0)
    return float(x * x + y * y + z_weight * z * z)


@subroutine
def _next_leaf(
    rows: Records[Obstacle], count: int, point: Vector, reach: float, z_weight: float, cursor: tuple[int, int]
) -> tuple[int, int]:
    """Advance a depth-first traversal to the next leaf within `reach` of a point, visiting nearer children first.

    A `cursor` holds the current node and a bit stack, with one bit for each level that tells whether the sibling at
    that level is still to be visited. A traversal starts at (0, 1), as if the root were the sibling of node 0, and has
    ended when the node is 0 again. A `z_weight` of 0 measures distances as seen from above.
    """
    (node, pending), limit = cursor, max(reach, 0.0) ** 2
    while pending and count:
        while not pending & 1:
            node, pending = node >> 1, pending >> 1
        node, pending = node ^ 1, pending ^ 1
        gap, leaves = _squared_distance(rows[count + node], point, z_weight), 1 << _depth(count)
        while gap <= limit and node < leaves:
            left = _squared_distance(rows[count + 2 * node], point, z_weight)
            right = _squared_distance(rows[count + 2 * node + 1], point, z_weight)
            node, pending, gap = 2 * node + (right < left), 2 * pending + (max(left, right) <= limit), min(left, right)
        if gap <= limit:
            return node, pending
    return 0, 0


@subroutine
def least_distance(rows: Records[Obstacle], count: int, start: Vector, end: Vector, best: float) -> tuple[float, int]:
    """Return the smallest signed distance from a segment to any obstacle, and that obstacle's id.

    `rows` is a tree of `count` obstacles. If none is closer than the upper bound `best`, return `best` and -1.
    """
    middle, half, found, cursor = lerp(start, end, 0.5), norm(subtract(end, start)) / 2, -1, (0, 1)
    while True:
        cursor = _next_leaf(rows, count, middle, best + half, 1.0, cursor)
        if not cursor[0]:
            return best, found
        first, last = _leaf_rows(count, cursor[0])
        for index in range(first, last):
            distance = signed_distance(rows[index], middle)[0]
            if half > 0 and distance - half < best:
                distance = swept_distance(rows[index], start, end)
            if distance < best:
                best, found = distance, rows[index].id


@subroutine
def is_near_footprint(rows: Records[Obstacle], count: int, point: Vector, reach: float) -> bool:
    """Return whether a point is within `reach` of an obstacle's footprint, as seen from above.

    `rows` is a tree of `count` obstacles. A point deep inside the footprint of a box does not count, because the box
    may be a roof.
    """
    cursor = (0, 1)
    while True:
        cursor = _next_leaf(rows, count, point, reach, 0.0, cursor)
        if not cursor[0]:
            return False
        first, last = _leaf_rows(count, cursor[0])
        for index in range(first, last):
            distance = footprint_distance(rows[index], point)[0]
            if distance < reach and (distance > -reach or rows[index].kind != Kind.BOX):
                return True


@subroutine
def insert_sorted(found: Indices, distances: Array, filled: int, number: int, distance: float) -> int:
    """Insert an obstacle's `number` into a list sorted by distance and then by number, and return its new length.

    The list is the first `filled` elements of `found` and `distances`. If it is full, its last entry is dropped.
    """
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
    """Add a tree's nearest obstacles to a sorted list (see `insert_sorted`), and return the list's new length.

    `rows` is a tree of `count` obstacles, and the list is the first `filled` elements of `found` and `distances`. An
    obstacle is listed as its row plus `offset`. `ranges` gives the greatest distance (m) from `point` of an unmapped
    obstacle and of a mapped one.
    """
    cursor = (0, 1)
    while True:
        reach = max(ranges[0], ranges[1])
        cursor = _next_leaf(
            rows, count, point, min(reach, distances[-1]) if filled == len(found) else reach, 1.0, cursor
        )
        if not cursor[0]:
            return filled
        first, last = _leaf_rows(count, cursor[0])
        for index in range(first, last):
            distance = signed_distance(rows[index], point)[0]
            if distance <= (ranges[1] if rows[index].mapped else ranges[0]):
                filled = insert_sorted(found, distances, filled, offset + index, distance)


@kernel
def segment_distances(tree: Records[Obstacle], count: int, starts: Array, ends: Array) -> tuple[Array, Indices]:
    """Return, for each of the (n, 3) segments, the smallest signed distance to any obstacle and that obstacle's id.

    `tree` is the result of `make_tree` for `count` obstacles.
    """
    distances, ids = np.empty(len(starts)), np.empty(len(starts), np.int64)
    for index in range(len(starts)):
        distances[index], ids[index] = least_distance(tree, count, vector(starts[index]), vector(ends[index]), math.inf)
    return distances, ids
