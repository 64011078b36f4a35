"""How fast a drone may fly among obstacles, and how much thrust it keeps in hand."""

import math

from ffmpcc_env.internal import GRAVITY, subroutine

from ..layout import ContouringStage

BRAKING_SHARE = 0.5  # of the spare level acceleration: what a drone counts on to stop, or to swerve
REACTION = 0.3  # seconds before braking starts, beside the latency
CRAWL, SWERVING = 0.5, 3.0  # m/s, which are allowed however little is seen, and however sharp the detour
UNHURRIED = 0.7  # of a detour's width times its bandwidth squared: the acceleration that it takes at any speed
RESERVE = 0.35  # of the thrust beyond hovering, which a plan leaves for swerves that it does not yet know of
RESERVE_FROM = 0.4  # seconds ahead, by which it is kept in full
CROWD = 20  # obstacles in sight, from which it is kept in full


@subroutine
def safe_speed(
    thrust: float, sight: float, latency: float, speed: float, swerve: float, width: float, bandwidth: float
) -> float:
    """The speed at which a drone can stop within `sight` metres, and follow its detour.

    `thrust` is the most that it has, and `swerve` the most that the detour takes at its present `speed`, in m/s². A
    detour of some `width` (m) takes a certain acceleration however slowly it is flown, and only more calls for braking.
    """
    braking = BRAKING_SHARE * math.sqrt(max(thrust**2 - GRAVITY**2, 1.0))
    lost = braking * (REACTION + latency)
    safe = max(math.sqrt(lost**2 + 2 * braking * max(sight, 0.0)) - lost, CRAWL)
    calm = max(braking, UNHURRIED * bandwidth**2 * width)
    return min(safe, max(speed * math.sqrt(calm / swerve), SWERVING)) if swerve > calm else safe


@subroutine
def keep_reserve(stage: ContouringStage, ahead: float, mass: float, obstacles: int) -> None:
    """Lower the thrust limit of a stage that is `ahead` seconds off, so that the team brakes earlier for a bend."""
    share = RESERVE * min(1.0, obstacles / CROWD) * min(1.0, ahead / RESERVE_FROM)
    stage.max_collective_thrust -= share * max(stage.max_collective_thrust - mass * GRAVITY, 0.0)
