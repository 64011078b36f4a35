"""A batch of flat observations, with the conversions between the actions that answer them and controls."""

from typing import NamedTuple

from ffmpcc_env.compiler import Array
from ffmpcc_env.core.records import Records
from ffmpcc_env.envs.flat import Floats, to_actions, to_control
from ffmpcc_env.envs.path_view import converted_in_frames
from ffmpcc_env.vehicle.onboard import Control, ControlRange


class FlatBatch(NamedTuple):
    """What an environment with `flat=True` or `flat="path"` would give some drones, with a row for each."""

    observations: Floats  # (rows, entries)
    ranges: Records[ControlRange]  # (rows, 1), because the conversions take each row as a world of one drone
    mode: Control
    frames: Array  # each drone's path frame, or empty for `flat=True`

    def to_controls(self, actions: Array) -> Array:
        """Return the controls for (rows, 4) flat actions."""
        if len(self.frames):
            return converted_in_frames(actions[:, None], self.ranges, self.mode, self.frames, are_actions=True)[:, 0]
        return to_control(actions[:, None], self.ranges)[:, 0]

    def to_actions(self, controls: Array) -> Array:
        """Return the flat actions for (rows, 4) controls."""
        if len(self.frames):
            return converted_in_frames(controls[:, None], self.ranges, self.mode, self.frames, are_actions=False)[:, 0]
        return to_actions(controls[:, None], self.ranges)[:, 0]
