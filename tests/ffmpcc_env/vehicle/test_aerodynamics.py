"""The aerodynamics and the named vehicles, against RotorPy itself and against closed forms."""

import numpy as np
import pytest
from rotorpy.vehicles import crazyflie_params, hummingbird_params
from rotorpy.vehicles.multirotor import Multirotor
from scipy.spatial.transform import Rotation

from ffmpcc_env import parallel_env
from ffmpcc_env.world.world import World

ROTORPY = {"crazyflie": crazyflie_params.quad_params, "hummingbird": hummingbird_params.quad_params}
ALONE = {"drones": 1, "keyframes": [{"shape": "line", "size": 1}]}
WEIGHT = 1.2 * 9.81


def aerodynamics_of(parameters):
    """RotorPy's coefficients in our terms, as docs/conditions.md gives them."""
    half_rho_area = 1.225 / 2 * np.sum(parameters["rotor_pos"]["r1"] ** 2)
    return {
        "rotor_drag": 1,
        "inflow": 1,
        "quadratic_drag": [parameters[f"c_D{axis}"] / half_rho_area for axis in "xyz"],
        "translational_lift": 4 * parameters["k_h"] / half_rho_area,
        "rotor_speed_lag": True,
    }


def gap_to_rotorpy(make_scenario, vehicle, parameters, aerodynamics, seed):
    """The largest difference in the state or a thrust over 0.5 s of tumbling at speed, in wind."""
    random, wind = np.random.default_rng(seed), np.array([3.0, -2.0, 1.0])
    scenario = make_scenario(
        path={"type": "line", "altitude": 50},
        formation=ALONE,
        vehicle=vehicle,
        conditions={"base": "ideal", "aerodynamics": aerodynamics},
        events=[{"type": "gust", "velocity": wind}],
        rules={"corridor": 100},
    )
    hover, attitude = scenario.vehicle.weight / 4, Rotation.from_rotvec(random.normal(0, 0.6, 3)).as_quat()
    state = {"x": np.array([0, 0, 50.0]), "q": attitude, "v": random.normal(0, 6, 3), "w": random.normal(0, 2, 3)}
    state |= {"wind": wind, "rotor_speeds": np.full(4, np.sqrt(hover / parameters["k_eta"]))}
    exact = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-10}
    theirs = Multirotor(parameters, control_abstraction="cmd_motor_thrusts", integrator_kwargs=exact)

    def as_ours(state):
        return np.concatenate([state["x"], np.roll(state["q"], 1), state["v"], state["w"]])

    env, gaps = parallel_env(scenario), []
    env.reset(seed=0, options={"states": [as_ours(state)]})
    for _ in range(25):
        command = hover * (random.uniform(0.6, 1.6) + random.uniform(-0.25, 0.25, 4))
        env.step({"drone_0": command})
        state, truth = theirs.step(state, {"cmd_motor_thrusts": command}, 0.02), env.truth()
        thrusts = parameters["k_eta"] * state["rotor_speeds"] ** 2
        gaps += [*(truth.states[0] - as_ours(state)), *(truth.thrusts[0] - thrusts)]
    return np.abs(gaps).max()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", ROTORPY)
def test_a_named_vehicle_flies_as_in_rotorpy(make_scenario, name, seed):
    assert gap_to_rotorpy(make_scenario, name, ROTORPY[name], aerodynamics_of(ROTORPY[name]), seed) < 1e-5


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"k_d": 0}, {"hover_drag": [0, 0, 1]}),
        ({"k_z": 3 * 2.32e-4}, {"hover_drag": [1, 1, 3]}),
        ({"c_Dx": 0.02, "c_Dy": 0.0, "k_h": 0.0}, {}),
    ],
)
def test_other_coefficients_match_rotorpy_too(make_scenario, theirs, ours):
    parameters = ROTORPY["hummingbird"] | {"tau_m": 0.03, **theirs}
    vehicle = {"base": "hummingbird", "motor_time_constant": 0.03}
    assert gap_to_rotorpy(make_scenario, vehicle, parameters, aerodynamics_of(parameters) | ours, 2) < 1e-5


@pytest.mark.parametrize(
    "without",
    [{"rotor_drag": 0}, {"inflow": 0}, {"quadratic_drag": [0] * 3}, {"translational_lift": 0}, {"rotor_speed_lag": 0}],
    ids=lambda table: next(iter(table)),
)
def test_the_comparison_notices_each_effect(make_scenario, without):
    parameters = ROTORPY["hummingbird"] | {"tau_m": 0.05}
    vehicle = {"base": "hummingbird", "motor_time_constant": 0.05}
    assert gap_to_rotorpy(make_scenario, vehicle, parameters, aerodynamics_of(parameters) | without, 0) > 1e-2


@pytest.mark.parametrize("name", ROTORPY)
def test_a_named_vehicle_has_rotorpys_thrust_limits(make_scenario, name):
    vehicle, parameters = make_scenario(vehicle=name).vehicle, ROTORPY[name]
    lowest, highest = (parameters["k_eta"] * parameters[f"rotor_speed_{end}"] ** 2 for end in ("min", "max"))
    assert (vehicle.min_rotor_thrust, vehicle.thrust_limit) == pytest.approx((lowest, 4 * highest))


def started(scenarios, control="rotors"):
    world = World(scenarios, control)
    world.reset(seeds=range(len(scenarios)))
    return world


@pytest.mark.parametrize("control", ["rotors", "rates", "velocity"])
def test_with_no_effect_the_detailed_physics_is_the_plain_one(make_scenario, control):
    field = {"base": "field", "actuation_delay": 0.03, "delay_spread": 0.02}
    worlds = [
        started([make_scenario(conditions=field | more)], control)
        for more in ({}, {"aerodynamics": {"buffeting_time": 1}})
    ]
    assert [world.parameters["has_detailed_physics"][0] for world in worlds] == [0, 1]
    for change in np.random.default_rng(0).normal(0, 0.3, (25, 1, 3, 4)):
        for world in worlds:
            world.forces = lambda _: np.full((1, 3, 3), 0.5)
            world.step(world.ranges["hover"] + change)
    for name in ("state", "thrusts", "control"):
        np.testing.assert_allclose(worlds[0].drones[name], worlds[1].drones[name], atol=1e-9)


def test_a_battery_loses_its_share_in_each_minute_and_tells_nobody(make_scenario):
    conditions, rules = {"base": "ideal", "battery_sag": 0.1}, {"time_limit": 200, "corridor": 1e5}
    scenario = make_scenario(vehicle={"motor_time_constant": 0}, conditions=conditions, rules=rules)
    world = World([scenario], "rotors", control_rate=10)
    world.reset(seeds=[0])
    for left in (0.9, 0.81):
        for _ in range(600):
            world.step(np.full((1, 3, 4), 5.0))
        np.testing.assert_allclose(world.drones["thrusts"], 5 * left, rtol=1e-5)
    assert (world.own["control"] == 5).all() and (world.own["thrust_limit"] == 48).all()


def test_buffeting_has_its_share_of_the_thrust_and_its_correlation_time(make_scenario):
    conditions = {"base": "ideal", "aerodynamics": {"buffeting": [0.01, 0.02, 0.04], "buffeting_time": 0.1}}
    world = started([make_scenario(vehicle={"drag": [0, 0, 0], "motor_time_constant": 0}, conditions=conditions)] * 600)
    velocities = [np.zeros((1800, 3))]
    for _ in range(6):
        world.step(np.full((600, 3, 4), WEIGHT / 2))
        velocities.append(world.drones["state"][..., 7:10].reshape(-1, 3).copy())
    pushes = (np.diff(velocities, axis=0) / 0.02 - [0, 0, 9.81]) / (2 * 9.81 * np.array([0.01, 0.02, 0.04]))
    np.testing.assert_allclose(pushes.std(axis=1), 1, atol=0.06)
    assert (pushes[0] * pushes[5]).mean() == pytest.approx(np.exp(-1), abs=0.04)
