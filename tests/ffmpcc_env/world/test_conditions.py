import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ffmpcc_env import load_scenario, parallel_env
from ffmpcc_env.world.world import World

WEIGHT = 1.2 * 9.81


def started(scenario, conditions, worlds=1, control="rotors"):
    world = World([load_scenario(scenario, {"base": "ideal", **conditions})] * worlds, control)
    world.reset(seeds=range(worlds))
    return world


def step(world, control, count=1):
    for _ in range(count):
        world.step(np.broadcast_to(np.asarray(control, float), (*world.own.shape, 4)).copy())


@pytest.mark.parametrize(("name", "factor", "offset"), [("paper", 1, 0.05), ("field", 2, 0.3)])
def test_noise_and_start_offset_have_their_sigma(name, factor, offset):
    world = started("line_triangle", {"base": name}, 2000)
    true, seen = world.drones["state"].reshape(-1, 13), world.own["state"].reshape(-1, 13)
    turn = (
        Rotation.from_quat(true[:, 3:7], scalar_first=True).inv() * Rotation.from_quat(seen[:, 3:7], scalar_first=True)
    ).as_rotvec()
    errors = np.hstack([(seen - true)[:, :3], turn, (seen - true)[:, 7:]])
    np.testing.assert_allclose(
        errors.std(axis=0), factor * np.repeat([0.02, np.radians(0.5), 0.05, 0.02], 3), rtol=0.04
    )
    assert np.abs(np.corrcoef(errors.T) - np.eye(12)).max() < 0.05
    np.testing.assert_allclose(
        (world.drones["state"][..., :3] - world.briefings[0].course.places(0.0)).std(axis=0), offset, rtol=0.06
    )


def test_each_vehicle_differs_evenly_within_its_spread():
    bodies = started("line_triangle", {"base": "field"}, 2000).bodies.reshape(-1)
    nominal = load_scenario("line_triangle").vehicle
    for name, spread in {"mass": 0.1, "inertia": 0.2, "drag": 0.3, "motor_time_constant": 0.3}.items():
        change = bodies[name] / getattr(nominal, name) - 1
        assert 0.99 * spread < np.abs(change).max() <= spread
        assert change.std() == pytest.approx(spread / 3**0.5, rel=0.03)


def test_steady_wind_comes_from_any_side_and_carries_the_drone_off():
    world = started("line_triangle", {"air": {"wind": 4}}, 500)
    step(world, WEIGHT / 4, 25)
    wind = world.flights["wind"]
    np.testing.assert_allclose(np.linalg.norm(wind[:, :2], axis=1), 4)
    assert np.abs(wind.mean(axis=0)).max() < 0.4
    expected = wind * (1 - np.exp(-0.5 * np.array([0.26, 0.28, 0.42]) / 1.2))
    np.testing.assert_allclose(world.drones["state"][:, 0, 7:10], expected, atol=1e-6)


def test_gusts_have_their_sigma_and_their_correlation_time():
    world = started("line_triangle", {"air": {"gust": 1.5, "gust_time": 0.5}}, 600, "velocity")
    step(world, 0)
    first = world.drones["wind"].ravel()
    step(world, 0, 25)
    later = world.drones["wind"].ravel()
    assert (first.std(), later.std()) == pytest.approx((1.5, 1.5), rel=0.04)
    assert np.corrcoef(first, later)[0, 1] == pytest.approx(np.exp(-1), abs=0.04)


def test_downwash_blows_on_the_drone_below_only(make_scenario):
    stack = make_scenario(
        formation={"keyframes": [{"offsets": [[0, 0, 0], [0, 0, -1.5], [0.3, 0, -1.5 + 1e-9], [0, 4, -1.5]]}]},
        rules={"collision_distance": 0},
    )
    world = started(stack, {"air": {"downwash": 1}})
    step(world, WEIGHT / 4)
    core = np.sqrt(WEIGHT / (2 * 1.225 * np.pi * 0.15**2)) / 2  # the jet is twice as wide after 1.5 m
    np.testing.assert_allclose(world.drones["wind"][0, [0, 2, 3], 2], [0, -core * np.exp(-0.5), 0], atol=1e-6)


@pytest.mark.parametrize("delay", [0.0, 0.01, 0.013, 0.02, 0.047, 0.1])
def test_a_control_acts_after_the_actuation_delay(make_scenario, delay):
    world = started(make_scenario(vehicle={"drag": [0, 0, 0], "motor_time_constant": 0}), {"actuation_delay": delay})
    step(world, WEIGHT / 4 + 3, 10)
    np.testing.assert_allclose(world.drones["state"][..., 9], 10 * (0.2 - delay), atol=1e-9)


def test_a_gust_event_pushes_one_drone_for_its_duration(make_scenario):
    world = started(
        make_scenario(events=[{"type": "gust", "drone": 2, "start": 0.1, "duration": 0.2, "velocity": [6, 0, 0]}]), {}
    )
    step(world, WEIGHT / 4, 25)
    rate = 0.26 / 1.2
    np.testing.assert_allclose(
        world.drones["state"][0, :, 7], [0, 0, 6 * (1 - np.exp(-0.2 * rate)) * np.exp(-0.2 * rate)], atol=1e-9
    )


def test_a_capped_drone_knows_its_cap_and_the_others_do_not(make_scenario):
    scenario = make_scenario(events=[{"type": "thrust_cap", "drone": 1, "fraction": 0.6, "start": 0.1}])
    env = parallel_env(scenario, record=True)
    assert env.reset(seed=0)[0]["drone_1"]["thrust_limit"] == 48
    for _ in range(25):
        seen = env.step(dict.fromkeys(env.agents, np.full(4, 17.0)))[0]
    np.testing.assert_allclose([each["thrust_limit"] for each in seen.values()], [48, 28.8, 48])
    np.testing.assert_allclose(env.recording().thrusts[-1].sum(axis=1), [48, 28.8, 48], atol=0.02)
    assert env.briefing.vehicle.thrust_limit == 48


def test_switching_one_effect_on_leaves_the_other_draws_alone():
    calm, windy = (started("line_triangle", {"base": "paper", **air}) for air in ({}, {"air": {"wind": 3, "gust": 1}}))
    np.testing.assert_array_equal(calm.own["state"], windy.own["state"])
