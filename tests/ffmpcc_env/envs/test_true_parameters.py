"""`true_parameters()` is compared with what the drones then do."""

import gymnasium
import numpy as np
import pytest

import ffmpcc_agents
import ffmpcc_env

MISMATCH = {"mass": 0.3, "inertia": 0.4, "drag": 0.5, "motor_lag": 0.5}
SHAPES = {"mass": (), "inertia": (3,), "drag": (3,), "motor_lag": ()}
SHAPES |= {"actuation_delay": (), "sensing_delay": (), "clock_offset": (), "wind": (3,)}


def started(make_scenario, conditions, worlds=4, **options):
    env = ffmpcc_env.vector_env(make_scenario(), worlds, conditions={"base": "ideal", **conditions}, **options)
    env.reset(seed=5)
    return env, env.true_parameters()


def test_a_vehicle_with_these_parameters_in_this_wind_repeats_the_flight(make_scenario):
    env, drawn = started(make_scenario, {"mismatch": MISMATCH, "air": {"wind": 6}})
    starts = np.concatenate([env.truth().states, env.truth().thrusts], axis=-1)
    controls = np.random.default_rng(0).uniform(2.5, 4, (15, 4, 3, 4))
    for control in controls:
        env.step(control)

    def error(index, wind, **vehicle):
        vehicle["motor_time_constant"] = vehicle.pop("motor_lag")
        vehicle = ffmpcc_env.Vehicle(**{name: value.tolist() for name, value in vehicle.items()})
        end = ffmpcc_env.rollout(vehicle, starts[index], controls[:, *index], 0.02, wind=wind)[-1]
        return np.abs(end[:13] - env.truth().states[index]).max()

    for index in np.ndindex(4, 3):
        own = {name: drawn[name][index] for name in (*MISMATCH, "wind")}
        assert error(index, **own) < 1e-9
    for name in own:  # each of them matters: with another drone's value, the flight differs
        assert error(index, **own | {name: drawn[name][0, 0]}) > 1e-4


def test_the_rotors_answer_a_command_after_the_actuation_delay(make_scenario):
    env, drawn = started(make_scenario, {"actuation_delay": 0.05, "delay_spread": 0.04}, control_rate=200)
    hover, waited = env.truth().thrusts, np.zeros((4, 3))
    for _ in range(20):
        env.step(hover + 1)
        waited += 0.005 * (np.abs(env.truth().thrusts - hover).max(axis=-1) < 1e-9)
    assert np.ptp(waited) > 0.03
    np.testing.assert_allclose(waited + 0.0025, drawn["actuation_delay"], atol=0.0025)


def test_a_drone_at_a_steady_speed_observes_the_position_of_one_sensing_delay_ago(make_scenario):
    env, drawn = started(make_scenario, {"sensing_delay": 0.05, "delay_spread": 0.04}, control="velocity")
    for _ in range(100):
        observed = env.step(np.tile([2.0, 0, 0, 0], (4, 3, 1)))[0]
    states = env.truth().states
    delays = (states[..., 0] - observed["state"][..., 0]) / states[..., 7]
    assert np.ptp(delays) > 0.03
    np.testing.assert_allclose(delays, drawn["sensing_delay"], atol=1e-4)


def test_an_observed_age_is_wrong_by_the_difference_between_two_clock_offsets(make_scenario):
    env, drawn = started(make_scenario, {"clock_offset": 0.003}, control="velocity")
    heard, offsets = env.step(np.zeros((4, 3, 4)))[0]["neighbours"], drawn["clock_offset"]
    senders = np.take_along_axis(offsets[:, None], heard["id"], axis=-1)
    assert np.ptp(offsets) > 0.003
    np.testing.assert_allclose(heard["age"], 0.02 + offsets[..., None] - senders)


def test_the_values_hold_for_a_flight_and_change_when_its_world_resets(make_scenario):
    env, first = started(make_scenario, {"base": "harsh"}, control="velocity")
    for values in env.true_parameters().values():
        values[:] = 0  # a copy
    env.step(np.ones((4, 3, 4)))
    env.reset(options={"reset_mask": np.array([False, True, False, False])})
    for name, values in env.true_parameters().items():
        assert [(values[world] == first[name][world]).all() for world in range(4)] == [True, False, True, True], name


def test_every_environment_gives_the_same_values_for_a_seed(make_scenario):
    scenario, teammates = make_scenario(conditions="harsh"), ffmpcc_agents.make("geometric")
    batch = ffmpcc_env.vector_env(scenario, 2)
    batch.reset(seed=6)
    expected = batch.true_parameters()
    assert {name: values.shape for name, values in expected.items()} == {
        name: (2, 3, *shape) for name, shape in SHAPES.items()
    }
    for env in (
        ffmpcc_env.parallel_env(scenario),
        ffmpcc_env.env(scenario),
        gymnasium.make("ffmpcc/Formation-v0", scenario=scenario),
        gymnasium.make("ffmpcc/Formation-v0", scenario=scenario, drone=1, teammates=teammates, control="rates"),
    ):
        with pytest.raises(RuntimeError, match="Call reset"):
            env.unwrapped.true_parameters()
        env.reset(seed=7)
        given = env.unwrapped.true_parameters()
        assert given.keys() == expected.keys()
        assert all(np.array_equal(given[name], expected[name][1]) for name in given)


class Still(ffmpcc_env.Simulator):
    """A simulator with a heavier airframe, which remembers the factors that it was given."""

    def describe(self, vehicle):
        return vehicle.replace(mass=1.5)

    def reset(self, briefing, states, seed, **effects):
        self.states, self.factors = states, effects.get("mismatch")
        return states

    def step(self, controls, duration, **effects):
        return self.states


def test_another_simulator_gives_its_own_vehicle_times_the_factors_that_it_takes(make_scenario):
    scenario, taking = make_scenario(conditions={"mismatch": MISMATCH, "air": {"wind": 3}}), Still()
    taking.effects = ("mismatch", "wind")
    env = ffmpcc_env.parallel_env(scenario, simulator=taking)
    env.reset(seed=0)
    assert np.ptp(taking.factors["mass"]) > 0.01
    np.testing.assert_allclose(env.true_parameters()["mass"], 1.5 * taking.factors["mass"])

    with pytest.warns(UserWarning, match="cannot take"):
        env = ffmpcc_env.parallel_env(scenario, simulator=Still)
    env.reset(seed=0)
    assert (env.true_parameters()["mass"] == 1.5).all()
    assert not env.true_parameters()["wind"].any()
