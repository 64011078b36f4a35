"""The formation's heading along the centre path."""

import numpy as np

from ..numerics.compiling import Array

STEEPEST = 0.15  # a tangent with less of a horizontal part than this has no heading
SHARPEST = 4.0  # rad/m; a faster turn is a corner
MARGIN = 2.0  # metres on either side of a corner or a climb over which the formation turns


def tangent_heading(slopes: Array, spacing: float) -> Array:
    """The direction of the tangent at each knot, unwrapped.

    Where the path climbs vertically or turns back on the spot, the tangent's heading is undefined or jumps, and the
    lanes would jump with it. There the heading turns evenly from the last good value to the next.
    """
    index = np.arange(len(slopes))
    defined = np.hypot(slopes[:, 0], slopes[:, 1]) > STEEPEST
    if not defined.any():
        return np.zeros(len(slopes))
    heading = np.interp(index, index[defined], np.unwrap(np.arctan2(slopes[defined, 1], slopes[defined, 0])))
    trouble = ~defined | (np.abs(np.gradient(heading, spacing)) > SHARPEST)
    reach = max(1, min(round(MARGIN / spacing), len(slopes) // 10))
    good = np.convolve(trouble, np.ones(2 * reach + 1), mode="same") == 0
    return np.asarray(np.interp(index, index[good], heading[good]) if good.any() else heading)
