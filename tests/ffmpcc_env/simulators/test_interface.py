"""Test a user's own simulator together with the built-in radio, sensors, delays and evaluation."""

import copy
import importlib.util
import subprocess
import sys
import threading
from pathlib import Path

import gymnasium
import numpy as np
import pytest

from ffmpcc_agents import fly
from ffmpcc_env import InputError, Recording, Simulator, parallel_env, rollout, vector_env
from ffmpcc_env.files.storage import load_archive

NO_LAG = {"motor_time_constant": 0}  # so that the state is all that `rollout` needs


class Rollouts(Simulator):
    """The built-in dynamics, wrapped as an external simulator."""

    def reset(self, briefing, states, seed):
        self.briefing, self.states, self.seed = briefing, states, seed
        return states

    def step(self, controls, duration):
        vehicles = map(self.briefing.vehicle_of, range(len(controls)))
        each = zip(vehicles, self.states, controls, strict=True)
        self.states = np.array([rollout(vehicle, state, [own], duration)[-1] for vehicle, state, own in each])
        return self.states


class Room(Simulator):
    """A simulator whose drones stay in place beside the start, and which logs its calls."""

    control_modes, real_time, loop_period = ("rates",), True, 0.02

    def __init__(self):
        self.log, self.socket = [], threading.Lock()

    def reset(self, briefing, states, seed):
        self.log.append(briefing.control)
        self.states = states + 0.25 * np.eye(13)[1]
        return self.states

    def step(self, controls, duration):
        self.log.append((duration, controls))
        return self.states

    def close(self):
        self.log.append("close")


@pytest.fixture(scope="module")
def short(make_scenario):
    return make_scenario(vehicle=NO_LAG, conditions="paper", rules={"time_limit": 0.3})


def flown(scenario, simulator, control, **options):
    """Fly with random controls around hover."""
    env = parallel_env(scenario, control=control, simulator=simulator, flat=True, record=True, **options)
    rng, seen = np.random.default_rng(0), [env.reset(seed=3)[0]]
    while env.agents:
        seen.append(env.step({agent: rng.uniform(-0.3, 0.4, 4) for agent in env.agents})[0])
    return env.recording(), np.array([list(each.values()) for each in seen])


@pytest.mark.parametrize("control", ["rotors", "rates", "velocity"])
@pytest.mark.parametrize("rate", [50, 30])
def test_our_equations_from_outside_give_our_flight_with_its_delays_loops_and_limits(short, control, rate):
    scenario = short.replace(
        vehicle={"base": "paper"},
        vehicles=[NO_LAG, NO_LAG | {"mass": 1.5}, NO_LAG],
        conditions={"actuation_delay": 0.033, "sensing_delay": 0.03, "delay_spread": 0.01, "radio": {"loss": 0.3}},
        events=[{"type": "thrust_cap", "drone": 1, "start": 0.1, "fraction": 0.25}],
    )
    (ours, seen), (theirs, seen_there) = (
        flown(scenario, each, control, control_rate=rate) for each in (None, Rollouts)
    )
    np.testing.assert_allclose(theirs.state, ours.state, atol=2e-5)
    np.testing.assert_allclose(theirs.thrusts, ours.thrusts, atol=1e-4)
    np.testing.assert_allclose(seen_there, seen, atol=1e-4)
    assert theirs.metrics == pytest.approx(ours.metrics, abs=1e-4)


def test_a_sagging_battery_takes_its_share_of_the_commands(short):
    sagging = short.replace(conditions={"battery_sag": 0.9})
    ours, theirs, full = (flown(*each, "rates")[0] for each in ((sagging, None), (sagging, Rollouts), (short, None)))
    assert np.abs(theirs.state - ours.state)[..., :3].max() < 0.01 * np.abs(full.state - ours.state)[..., :3].max()


def test_a_room_is_reset_once_stepped_once_a_period_and_closed_and_the_flight_starts_where_it_is(short):
    room = Room()
    flight = fly("ffmpcc", short, simulator=room, conditions="ideal")
    assert (room.log[0], [duration for duration, _ in room.log[1:-1]], room.log[-1]) == ("rates", [0.02] * 15, "close")
    np.testing.assert_allclose(flight.path_error[0], 0.25)
    assert (flight.control, flight.simulator) == ("rates", "Room")


def test_a_room_is_closed_when_a_policy_raises(short):
    class Broken:
        control_modes = ("rates",)

        def reset(self, briefing):
            pass

        def act(self, observations):
            raise KeyError

    with pytest.raises(KeyError):
        fly(Broken(), short, simulator=(room := Room()))
    assert room.log == ["rates", "close"]


def test_our_velocity_loop_serves_above_a_simulators_rate_loop_which_gets_the_capped_thrust(short):
    scenario = short.replace(events=[{"type": "thrust_cap", "drone": 1, "fraction": 0.2}])
    env = parallel_env(scenario, control="velocity", simulator=(room := Room()))
    env.reset(seed=0)
    env.step(dict.fromkeys(env.agents, np.array([0.5, 0, 0, 0.7])))
    tilt = 9 * np.sin(np.arctan(3 * 0.5 / 9.81))
    np.testing.assert_allclose(room.log[1][1][0], [1.2 * 9.81, 0, tilt, 0.7], atol=1e-9)
    assert room.log[1][1][1, 0] == pytest.approx(0.2 * 48)


def test_what_a_simulator_cannot_take_is_warned_of_and_is_not_in_the_recording(short):
    scenario = short.replace(conditions="harsh", events=[{"type": "gust", "velocity": [1, 0, 0]}, {"type": "blackout"}])
    with pytest.warns(match="conditions.aerodynamics, conditions.air, conditions.mismatch, gust events") as said:
        flight = fly("geometric", scenario, simulator=Rollouts)
    kept = flight.scenario.conditions
    assert (len(said), kept.air.wind, kept.mismatch.mass, kept.aerodynamics.inflow) == (1, 0, 0, 0)
    assert (kept.sensing_delay, kept.battery_sag, [each.type for each in flight.scenario.events]) == (
        0.03,
        0.1,
        ["blackout"],
    )
    capped = short.replace(conditions={"battery_sag": 0.1}, events=[{"type": "thrust_cap", "fraction": 0.5}])
    with pytest.warns(match="conditions.battery_sag, thrust_cap events"):
        parallel_env(capped, control="velocity", simulator=type("Guided", (Room,), {"control_modes": ("velocity",)}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulator": "rotorpi"}, "Did you mean 'rotorpy'"),
        ({"simulator": "nowhere:Sim"}, "cannot import nowhere"),
        ({"simulator": "json:Sim"}, "has nothing called 'Sim'"),
        ({"simulator": 3}, "subclass of ffmpcc_env.Simulator"),
        ({"simulator": dict}, "this is a dict"),
        ({"simulator": Simulator}, "lacks reset and step"),
        ({"simulator": Room}, "Fly in rates control"),
        ({"simulator": Rollouts, "forces": print}, "takes no forces"),
        ({"simulator": type("Sim", (Rollouts,), {"effects": ("wnd",)})}, "Did you mean 'wind'"),
        ({"simulator": type("Sim", (Rollouts,), {"control_modes": "rates"})}, "needs a comma"),
        ({"simulator": type("Sim", (Rollouts,), {"loop_period": 0})}, "loop_period"),
        ({"simulator": type("Sim", (Rollouts,), {"describe": lambda *_: None})}, "must return a Vehicle"),
    ],
)
def test_what_cannot_be_flown_is_refused_with_the_fix(short, options, message):
    with pytest.raises(InputError, match=message):
        parallel_env(short, **options)


@pytest.mark.parametrize("method", ["reset", "step"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda states: None, r"must return \(3, 13\) states.*gave None"),
        (lambda states: states[:2], r"gave shape \(2, 13\)"),
        (lambda states: [states[0], states[1, :3]], "must return"),
        (lambda states: states * [[1], [1], [np.nan]], "gave NaN.* for drone_2"),
        (lambda states: states * [[1], [0], [1]], "drone_1 a quaternion of length 0"),
    ],
)
def test_a_simulators_answers_are_checked(short, method, spoil, message):
    spoilt = type("Sim", (Rollouts,), {method: lambda *given: spoil(getattr(Rollouts, method)(*given))})
    with pytest.raises(InputError, match=f"the simulator Sim: {method}.*{message}"):
        flown(short, spoilt, "rotors")


@pytest.mark.parametrize("name", ["rotorpy", "crazyflow"])
def test_without_its_extra_the_error_says_how_to_install_it(name, cli, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(importlib.util, "find_spec", lambda each, *more: None if each == name else find(each, *more))
    for command in ("run", "bench"):
        status, _, error = cli(command, "line_triangle", "--simulator", name)
        assert (status, f'pip install ".[{name}]"' in error, list(Path().iterdir())) == (2, True, [])


def test_importing_the_environment_loads_no_simulator():
    code = "import sys, ffmpcc_env; sys.exit(bool({'rotorpy', 'crazyflow', 'jax', 'torch'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("given", [Rollouts, Rollouts()], ids=["class", "object"])
def test_each_world_has_a_simulator_of_its_own_through_resets_and_copies(short, given):
    scenarios = [short, short.replace(rules={"time_limit": 0.1})]
    ours, theirs = (vector_env(scenarios, flat=True, simulator=each) for each in (None, given))
    for env in (ours, theirs):
        env.reset(seed=0)
    for step, actions in enumerate(np.random.default_rng(0).uniform(-0.2, 0.2, (20, 2, 3, 4))):
        theirs = copy.deepcopy(theirs) if step == 8 else theirs
        np.testing.assert_allclose(theirs.step(actions)[0], ours.step(actions)[0], atol=1e-4)


def test_one_object_never_flies_two_flights_at_once(short):
    with pytest.raises(InputError, match="serves one world"):
        vector_env(short, 2, control="rates", simulator=Room())
    with pytest.raises(InputError, match="cannot be copied"):
        vector_env(short, 2, control="rates", simulator=type("Wired", (Room,), {"real_time": False})())
    shared = Rollouts()
    with pytest.raises(InputError, match="gives the same"):
        vector_env(short, 2, simulator=lambda: shared)
    first, second = (gymnasium.make("ffmpcc/Formation-v0", scenario=short, simulator=shared) for _ in range(2))
    first.reset(seed=0), second.reset(seed=1), second.step(np.zeros(12, np.float32))
    with pytest.raises(InputError, match="another environment has reset"):
        first.step(np.zeros(12, np.float32))


def test_a_simulator_gets_a_seed_that_follows_the_flights(short):
    env, seeds = parallel_env(short, simulator=(simulator := Rollouts())), []
    for seed in (1, None, 2, 1):
        env.reset(seed=seed)
        seeds.append(simulator.seed)
    assert (len(set(seeds)), seeds[0]) == (3, seeds[3])


def test_a_recording_names_its_simulator_and_only_then_is_of_version_2(short, tmp_path, data):
    for simulator, name, version in ((None, None, 1), (Rollouts, "Rollouts", 2)):
        flown(short, simulator, "rates")[0].save(file := tmp_path / f"{version}.npz")
        header = load_archive(file, "recording", 2)[0]
        assert (Recording.load(file).simulator, header["version"], "simulator" in header) == (name, version, bool(name))
    stored = Recording.load(data / "formats/2/rotorpy_recording.npz")
    assert (stored.simulator, stored.versions["rotorpy"], stored.scenario.vehicle.mass) == ("rotorpy", "3.0.0", 0.5)


class Pushed(Rollouts):
    effects = ("forces",)

    def step(self, controls, duration, forces):
        each = zip(self.states, controls, forces, strict=True)
        vehicle = self.briefing.vehicle
        self.states = np.array([rollout(vehicle, state, [own], duration, forces=push)[-1] for state, own, push in each])
        return self.states


def test_downwash_by_momentum_reaches_a_simulator_as_forces_or_is_warned_of(make_scenario, recwarn):
    stack = make_scenario(
        formation={"keyframes": [{"offsets": [[0, 0, 1], [0, 0, 0]]}]},
        vehicle=NO_LAG,
        conditions={"base": "ideal", "air": {"downwash": 1, "downwash_model": "momentum"}},
    )

    def sinking(simulator):
        env = parallel_env(stack, simulator=simulator)
        env.reset(seed=0)
        env.step(dict.fromkeys(env.agents, np.full(4, stack.vehicle.weight / 4)))
        return -env.truth().states[1, 9]

    assert sinking(Pushed) == pytest.approx(sinking(None))
    assert sinking(None) > 0.04 and not recwarn
    with pytest.warns(match="cannot take conditions.air,"):
        assert sinking(Rollouts) == pytest.approx(0)
    with pytest.warns(match="cannot take conditions.air.downwash,"):
        windy = stack.replace(conditions={"air": {"wind": 3}})
        flown = parallel_env(windy, simulator=type("Windy", (Rollouts,), {"effects": ("wind",)})).scenario
    assert (flown.conditions.air.wind, flown.conditions.air.downwash, flown.version) == (3, 0, 1)


def test_a_simulator_cannot_start_from_given_rotor_thrusts(short):
    env = parallel_env(short, simulator=Rollouts)
    env.reset(seed=0)
    with pytest.raises(InputError, match="starts its rotors itself"):
        env.reset(options={"states": np.hstack([env.truth().states, env.truth().thrusts])})
