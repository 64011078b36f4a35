"""The environment in PettingZoo's turn-by-turn form."""

from typing import Any

from pettingzoo.utils.conversions import parallel_to_aec

from ..world.source import Scenarios
from .parallel import FormationEnv


def env(scenario: Scenarios = "sine_triangle", **options: Any) -> Any:
    """`parallel_env` as an AEC environment: the agents act in turn, and the world steps after the last.

    Args:
        scenario: as for `parallel_env`; "sine_triangle" by default.
        **options: those of `parallel_env`. Its `truth`, `metrics` and `briefing` are on `unwrapped`.
    """
    return parallel_to_aec(FormationEnv(scenario, **options))
