"""The scenarios that everything is trained and tuned on. The paper's nine are never among them."""

from ffmpcc_env import Scenario, generate_scenario
from ffmpcc_env.world.parameters import shortest_time

FIRST_SEED = 1_000_000  # seeds below 10,000 are kept for testing
TEAM = 3


def training_scenarios(count: int, seed: int, conditions: tuple[str, ...] = ("paper", "field")) -> list[Scenario]:
    """Teams of three, a third of them medium and the rest hard. A flight that dawdles is cut short."""
    scenarios = []
    for index in range(count):
        scenario = generate_scenario(FIRST_SEED * (seed + 1) + index, "hard" if index % 3 else "medium", drones=TEAM)
        limit = 6 + 3 * shortest_time(scenario)
        scenarios.append(scenario.replace(conditions=conditions[index % len(conditions)], rules={"time_limit": limit}))
    return scenarios
