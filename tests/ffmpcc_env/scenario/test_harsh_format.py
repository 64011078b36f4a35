"""A stored scenario that uses every key of the `harsh` conditions loads without losing any."""

import yaml

from ffmpcc_env import load_scenario
from ffmpcc_env.files.settings import version_2_keys
from ffmpcc_env.scenario.loading import scenario_to_dict


def test_each_value_is_read_back(data):
    file = data / "formats/2/harsh_scenario.yaml"
    scenario = load_scenario(file)
    assert scenario_to_dict(scenario) == yaml.safe_load(file.read_text())
    assert (scenario.version, scenario.vehicle.span, scenario.conditions.drift.position) == (2, 0.13, 0.01625)
    assert sum(used for _, used in version_2_keys(scenario)) == 10
