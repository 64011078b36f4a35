"""FF-MPCC on the named vehicles, and the aerodynamics of `harsh` along its flights."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from ffmpcc_agents import make
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_env import load_scenario
from ffmpcc_env.scenario.conditions import PRESETS

STUDIES = Path(__file__).parents[3] / "studies"
INDOOR = ("indoor_circuit", "indoor_figure_eight", "indoor_spiral")


@pytest.mark.parametrize(
    ("vehicle", "names"),
    [
        ("crazyflie", INDOOR),
        ("crazyflie_brushless", INDOOR[:1]),
        ("hummingbird", ["sine_triangle_line_triangle"]),
        ("x500", ["spiral_triangle_line_triangle"]),
    ],
)
def test_a_named_vehicle_flies_the_scenarios_of_its_size(vehicle, names):
    scenarios = [load_scenario(name).replace(vehicle=vehicle) for name in names]
    for metrics in fly_many(make("ffmpcc"), scenarios, [0] * len(names)):
        assert metrics["success"] and metrics["sfte"] < 0.1


def test_harsh_leaves_linear_drag_as_much_unexplained_as_real_flights_do():
    fit = runpy.run_path(STUDIES / "calibrate_harsh.py")["fit"]
    drag, unexplained = fit(PRESETS["harsh"]["aerodynamics"], seeds=[0])
    np.testing.assert_allclose(drag, np.array([0.26, 0.28, 0.42]) / 1.2, rtol=0.12)
    np.testing.assert_allclose(unexplained, [0.69, 0.55, 1.17], rtol=0.12)
