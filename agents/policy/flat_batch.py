"""A batch of flat observations, with the conversions between the actions that answer them and controls."""

from typing import NamedTuple

import numpy as np

from ffmpcc_env.compiler import Array
from ffmpcc_env.core.records import Records
from ffmpcc_env.envs.flat import Floats, to_actions, to_control
from ffmpcc_env.envs.messages import ReceivedMessages, split_actions
from ffmpcc_env.envs.path_view import converted_in_frames
from ffmpcc_env.vehicle.onboard import Control, ControlRange

from .observations import ObservationBatch


class BatchWithMessages(ObservationBatch):
    """An `ObservationBatch` with the drones' learned `messages`, for a policy that has a `message_size`.

    The messages are not a field of the tuple, because the other policies pass that tuple whole to their kernels.
    """

    messages: ReceivedMessages


def add_messages(seen: ObservationBatch, messages: ReceivedMessages | None) -> ObservationBatch:
    """Return a batch with its learned messages, or as it is if there are none."""
    if messages is None:
        return seen
    batch = BatchWithMessages(*seen)
    batch.messages = messages
    return batch


class FlatBatch(NamedTuple):
    """What an environment with `flat=True` or `flat="path"` would give some drones, with a row for each."""

    observations: Floats  # (rows, entries), without any learned messages
    ranges: Records[ControlRange]  # (rows, 1), because the conversions take each row as a world of one drone
    mode: Control
    frames: Array  # each drone's path frame, or empty for `flat=True`
    messages: ReceivedMessages | None

    def to_controls(self, actions: Array) -> Array:
        """Return the controls for (rows, 4) flat actions. A learned message after them is clipped, and kept there."""
        if actions.shape[1] > 4:
            flat_controls, messages = split_actions(actions[None], actions.shape[1] - 4)
            return np.hstack([self.to_controls(flat_controls[0]), messages[0]])
        if len(self.frames):
            return converted_in_frames(actions[:, None], self.ranges, self.mode, self.frames, are_actions=True)[:, 0]
        return to_control(actions[:, None], self.ranges)[:, 0]

    def to_actions(self, controls: Array) -> Array:
        """Return the flat actions for (rows, 4) controls."""
        if len(self.frames):
            return converted_in_frames(controls[:, None], self.ranges, self.mode, self.frames, are_actions=False)[:, 0]
        return to_actions(controls[:, None], self.ranges)[:, 0]
