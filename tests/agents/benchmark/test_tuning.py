import itertools
import math
import runpy
from pathlib import Path

import pytest

from ffmpcc_agents import make, policy_names
from ffmpcc_agents.benchmark.leaderboard import tuning
from ffmpcc_agents.benchmark.leaderboard.parts import PARTS
from ffmpcc_agents.benchmark.trials import PolicyEntry
from ffmpcc_env import load_scenario


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(Path(__file__).parents[3] / "studies" / "leaderboard_settings.py"))


def test_the_search_finds_the_least_of_a_known_function_within_its_budget(script):
    best, flown = {"thrust_share": 0.2, "waypoint_spacing": 1.5, "lag": 300}, []

    def evaluate(choice):
        flown.append(choice)
        distance = sum(math.log((defaults | choice.settings)[name] / value) ** 2 for name, value in best.items())
        return 1 + distance + {"rotors": 0.5, "rates": 0, "velocity": 1}[choice.control]

    defaults = {"thrust_share": 0.7, "waypoint_spacing": 10, "lag": 100}
    found, count = script["coordinate_search"](evaluate, ("rotors", "velocity", "rates"), defaults)
    assert [each.control for each in found] == ["rates", "rotors"]
    assert found[0].settings == pytest.approx(best, rel=0.1)
    assert count == len(flown) <= script["CANDIDATES"]


def test_no_tuning_flight_has_a_seed_of_the_leaderboard_or_of_the_other_stage(script):
    screening, final = tuning.screening_flights(), script["final_flights"]()
    assert set(final) == set(PARTS) - {"px4"} == {*screening, *tuning.NOT_SCREENED}
    seeds = [trial.seed for flights in (screening, final) for trial in itertools.chain(*flights.values())]
    assert min(seeds) >= 10_000
    assert len(set(seeds)) == len(seeds)
    assert {trial.scenario.name.partition("_")[0] for trial in screening["harsh"]} == {"line", "spiral", "sine"}
    assert screening["harsh"][0].scenario.conditions == load_scenario("line_triangle", "harsh").conditions
    assert len({trial.scenario.name for trial in final["paper"]}) == 9


@pytest.mark.parametrize("name", policy_names())
def test_every_policy_that_ships_enters_with_what_its_search_found(name):
    choice = tuning.searched_choice(PolicyEntry.parse(name))
    policy = tuning.with_settings(PolicyEntry.parse(name), choice.settings).make()
    assert choice.control in policy.control_modes
    flown = dict(getattr(policy, "options", {})) | getattr(policy, "gains", {})
    assert choice.settings.items() <= flown.items()


def test_an_ablation_starts_from_the_searched_settings_and_changes_one_thing():
    whole, ablation = (PolicyEntry.parse(text) for text in ("pmm_nmpc", "pmm_nmpc,thrust_share=0.5"))
    options = [
        tuning.with_settings(each, tuning.searched_choice(each).settings).make().describe()
        for each in (whole, ablation)
    ]
    assert options[1] == options[0] | {"thrust_share": 0.5}
    assert options[0]["waypoint_spacing"] != make("pmm_nmpc").options.waypoint_spacing == 10
