"""Compare flights through the RotorPy adapter with RotorPy used directly."""

import numpy as np
import pytest
from rotorpy.vehicles import crazyflie_params, hummingbird_params
from rotorpy.vehicles.multirotor import Multirotor

from ffmpcc_env import Vehicle, parallel_env
from ffmpcc_env.simulators.airframes import bandwidth_of, gain_for

AIRFRAMES = {"hummingbird": hummingbird_params.quad_params, "crazyflie": crazyflie_params.quad_params}


@pytest.mark.parametrize("control", ["rotors", "rates"])
@pytest.mark.parametrize("name", AIRFRAMES)
def test_a_named_vehicle_flies_as_rotorpys_own_airframe_does_under_a_tight_tolerance(make_scenario, name, control):
    formation, airframe = {"keyframes": [{"offsets": [[0, 0, 0]]}]}, AIRFRAMES[name] | {"k_w": 20}
    scenario = make_scenario(vehicle=name, formation=formation, rules={"corridor": 50})
    env = parallel_env(scenario, control=control, simulator="rotorpy")
    env.reset(seed=0, options={"states": [[0, 0, 10, 1, 0, 0, 0, 8, 3, -1, 0, 0, 0]]})
    abstraction = {"rotors": "cmd_motor_thrusts", "rates": "cmd_ctbr"}[control]
    alone = Multirotor(airframe, control_abstraction=abstraction, integrator_kwargs={"rtol": 1e-7, "atol": 1e-7})
    hover = airframe["mass"] * 9.81 / 4
    state = {"x": [0, 0, 10], "v": [8, 3, -1], "q": [0, 0, 0, 1], "w": np.zeros(3), "wind": np.zeros(3)}
    state["rotor_speeds"] = np.full(4, np.sqrt(hover / airframe["k_eta"]))
    for draw in np.random.default_rng(0).uniform(-1, 1, (15, 4)):
        action = hover * (1 + 0.5 * draw) if control == "rotors" else draw * [2 * hover, 3, 3, 1] + [4 * hover, 0, 0, 0]
        env.step({"drone_0": action})
        for _ in range(2):
            state = alone.step(state, {"cmd_motor_thrusts": action, "cmd_thrust": action[0], "cmd_w": action[1:]}, 0.01)
    found = env.truth().states[0]
    tolerance = 1e-2 if name == "hummingbird" else 5e-4  # its motors take a quarter of a control period
    np.testing.assert_allclose(found, [*state["x"], *np.roll(state["q"], 1), *state["v"], *state["w"]], atol=tolerance)
    np.testing.assert_allclose(
        env.truth().thrusts[0], airframe["k_eta"] * state["rotor_speeds"] ** 2, atol=tolerance * hover
    )


def test_another_vehicle_is_converted_and_the_briefing_says_what_changed(make_scenario):
    scenario = make_scenario(vehicles=[{"motor_time_constant": 0}, "hummingbird", {"base": "hummingbird", "mass": 0.7}])
    told = parallel_env(scenario, simulator="rotorpy").briefing.vehicles
    assert told == (Vehicle(motor_time_constant=0.005, drag=(0.27, 0.27, 0.42)), *scenario.vehicles[1:])


def test_a_converted_vehicles_rate_gain_is_that_of_its_bandwidth():
    for bandwidth, lag in np.random.default_rng(0).uniform([5, 0.005], [100, 0.1], (50, 2)):
        assert bandwidth_of(gain_for(bandwidth, lag), 0, lag) == pytest.approx(bandwidth)
