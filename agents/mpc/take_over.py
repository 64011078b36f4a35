"""Telling a start in mid-course, or at speed, from a take-off."""

from ffmpcc_env.internal import Own, norm, subroutine, velocity_of

START_ZONE = 1.5  # metres of lane: five standard deviations of where `field` puts a drone
START_SPEED = 2.0  # m/s


@subroutine
def is_under_way(own: Own) -> bool:
    """If not, the drone belongs at the start of its lane, wherever it stands."""
    return bool(own["progress"] > START_ZONE or norm(velocity_of(own["state"])) > START_SPEED)
