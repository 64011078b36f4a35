"""The one number by which gains are tuned and policies are ranked."""

from collections.abc import Mapping
from typing import Any

from ffmpcc_env import Briefing, Scenario

SFTE_UNIT = 0.1  # metres of SFTE that cost as much as the shortest time that the speed cap allows
FAILURE_COST = 30.0


def shortest_time(scenario: Scenario | Briefing) -> float:
    """The longest lane at the speed cap."""
    return float(scenario.course.lane_lengths.max()) / scenario.vehicle.max_speed


def flight_cost(metrics: Mapping[str, Any], scenario: Scenario | Briefing) -> float:
    """Time over the shortest time, plus SFTE over 0.1 m. Lower is better, and no arrival costs more than a failure."""
    if not metrics["success"]:
        return FAILURE_COST
    return min(
        float(metrics["completion_time"] / shortest_time(scenario) + (metrics["sfte"] or 0.0) / SFTE_UNIT), FAILURE_COST
    )
