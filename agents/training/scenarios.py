"""The generated scenarios that PPO and the search for gains use. The paper's nine are kept for testing."""

from ffmpcc_env import Scenario, generate_scenario
from ffmpcc_env.world.parameters import shortest_time

FIRST_SEED = (
    1_000_000  # training with seed s draws scenarios from (s + 1) times this. Those below 10,000 are for tests.
)
TEAM = 3  # drones


def training_scenarios(count: int, seed: int, conditions: tuple[str, ...] = ("paper", "field")) -> list[Scenario]:
    """Generate scenarios for teams of three: a third of medium difficulty, and the rest hard.

    The scenarios take the `conditions` in turn. Their time limit cuts a very slow flight short.
    """
    scenarios = []
    for index in range(count):
        scenario = generate_scenario(FIRST_SEED * (seed + 1) + index, "hard" if index % 3 else "medium", drones=TEAM)
        rules = {"time_limit": 6 + 3 * shortest_time(scenario)}
        scenarios.append(scenario.replace(conditions=conditions[index % len(conditions)], rules=rules))
    return scenarios
