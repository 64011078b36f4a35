"""What `ffmpcc_agents` may know of an environment beyond its public face."""

from gymnasium.vector import AutoresetMode

from ..world.world import World
from .vector import FormationVectorEnv
from .views import View

TASK_ATTRIBUTE = "_about"  # what an environment's actions are for, as plain data. Another process can ask by name.


def world_and_view(env: FormationVectorEnv) -> tuple[World, View]:
    return env._world, env._view


def stop_autoreset(env: FormationVectorEnv) -> None:
    """From here on, the caller resets the worlds whose flights have ended."""
    env._autoreset = env.metadata["autoreset_mode"] = AutoresetMode.DISABLED
