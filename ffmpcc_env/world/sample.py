"""One moment of one world, as a recording or a frame needs it."""

import numpy as np

from ..numerics.compiling import Array
from .world import World


def sample(world: World, index: int = 0) -> dict[str, Array]:
    """One row of each of a recording's arrays."""
    drones, standings, inbox = world.drones[index], world.standings[index], world.channels.inbox[index]
    broadcasts, outbox = world.flights["broadcasts"][index], world.channels.outbox[index]
    plan = outbox[(broadcasts - 1) % len(outbox)]["plan"]
    ages = np.where(inbox["heard"], inbox["age"], np.nan)
    return {
        **{name: drones[name].copy() for name in ("state", "thrusts", "thrust_limit")},
        **{name: standings[name].copy() for name in ("progress", "path_error", "formation_error")},
        "message_age": np.fmax.reduce(ages, axis=1, initial=np.nan),
        "plan": plan.copy() if broadcasts else np.full_like(plan, np.nan),
    }
