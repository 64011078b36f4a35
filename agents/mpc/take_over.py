"""Telling a start in mid-course, or at speed, from a take-off."""

from ffmpcc_env.internal import Array, Own, norm, subroutine, velocity_of

START_ZONE = 1.5  # metres of lane: five standard deviations of where `field` puts a drone
START_SPEED = 2.0  # m/s


@subroutine
def has_left_start(progress: float, state: Array) -> bool:
    return progress > START_ZONE or norm(velocity_of(state)) > START_SPEED


@subroutine
def is_under_way(own: Own) -> bool:
    """If not, the drone belongs at the start of its lane, wherever it stands."""
    return bool(has_left_start(own["progress"], own["state"]))
