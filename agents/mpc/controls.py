"""A drone's last controls, some of which have not yet shown in its observations."""

import math

from ffmpcc_env.internal import Array, Control, Four, four, lerp_four, put, subroutine

MAX_LATENCY = 0.4  # seconds


def history_length(period: float) -> int:
    return math.ceil(MAX_LATENCY / period) + 3


@subroutine
def scaling(factor: float, mode: int) -> Four:
    """The factors on a control that scale its forces."""
    return (factor, factor, factor, factor) if mode == Control.ROTORS else (factor, 1.0, 1.0, 1.0)


@subroutine
def remember(history: Array, control: Four, afresh: bool) -> None:
    """Put a control at the front of a history. One that starts `afresh` holds nothing else."""
    for done in range(len(history)):
        age = len(history) - 1 - done
        put(history[age], 0, four(history[age - 1]) if age and not afresh else control)


@subroutine
def given_at(history: Array, ago: float, step: float, period: float) -> Four:
    """The mean of the controls that were given in the `step` seconds from `ago` seconds ago. No step spans three."""
    age = min(max(math.ceil(ago / period - 1e-9) - 1, 0), len(history) - 1)
    newer_share = max(0.0, 1 - (ago - age * period) / step) if age else 0.0
    return lerp_four(four(history[age]), four(history[max(age - 1, 0)]), newer_share)
