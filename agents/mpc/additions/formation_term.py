"""Three changes to the formation term: the options `discount_stale`, `heading="fit"` and `formation_fade`."""

from ffmpcc_env.compiler import subroutine
from ffmpcc_env.core.geometry import put, vector
from ffmpcc_env.course.tables import heading_at

from ..controller import Ego, formation_share
from ..formation import Team, ego_target, find_centres, least_squares_heading, read_shape

STALE_AFTER = 0.7  # s: the age at which a message has half the weight
MIN_WEIGHT = 1e-3  # A message with no more weight than this is dropped, which happens at an age of 1.7 s.


@subroutine
def discount_stale(team: Team) -> Team:
    """Return the team with each neighbour weighted by the age of its message, and without those that are too old."""
    members, positions, size = team.members, team.positions, 1
    for member in range(1, team.size):
        staleness = (((members[member].age / STALE_AFTER) ** 2) ** 2) ** 2  # `vectorize` has no power but the square
        members[member].weight = 1 / (1 + staleness)
        if members[member].weight > MIN_WEIGHT:
            if size < member:  # close the gap that a dropped member has left
                members[size] = members[member]
                for k in range(len(positions)):
                    put(positions[k, size], 0, vector(positions[k, member]))
            size += 1
    return Team(size, members, positions, team.shape)


@subroutine
def set_least_squares_targets(ego: Ego, team: Team) -> None:
    """Set the formation targets as the paper does, but always with the least-squares heading of all known drones.

    That heading is defined for every shape, and does not rest on the position of a single drone.
    """
    share = formation_share(team)
    for k in range(len(team.positions)):
        read_shape(team, ego.courses, ego.world, ego.taus[k])
        centres, path_heading = find_centres(team, k), heading_at(ego.courses.knots, ego.path, ego.taus[k])
        heading = least_squares_heading(team, k, centres, path_heading, ego.options.heading_prior)
        put(ego.stages[k].target, 0, ego_target(team, centres, heading))
        ego.stages[k].formation_share = share


@subroutine
def fade_formation_gain(ego: Ego, team: Team, fade: float) -> None:
    """Lower the formation gain linearly along the horizon, by the fraction `fade` at the last stage with a target.

    The neighbours' plans are old. At full weight they hold every drone to what was planned before, and the team can
    neither speed up nor brake.
    """
    last = len(team.positions) - 1
    for k in range(last + 1):
        ego.stages[k].formation_share *= max(0.0, 1 - fade * k / last)
