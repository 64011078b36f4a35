"""The truth, forces, vehicles, the control rate, broadcasting at will, and the forms that other libraries want."""

import gymnasium
import numpy as np
import pettingzoo
import pytest
import supersuit
from pettingzoo.test import api_test, max_cycles_test, parallel_api_test

import ffmpcc_env
from ffmpcc_env import InputError, Recording, load_scenario, measure, parallel_env, rollout, save_scenario, vector_env
from ffmpcc_env.world.radio.messages import MESSAGE_BYTES

HOVER = np.full(4, 1.2 * 9.81 / 4)
FREE = {"drag": [0, 0, 0], "motor_time_constant": 0}


def flown(env, action, seconds):
    env.reset(seed=0)
    steps = round(seconds / env.briefing.control_period)
    return [env.step(dict.fromkeys(env.agents, action)) for _ in range(steps)]


def test_the_truth_is_what_the_recording_keeps_and_cannot_be_changed():
    env = parallel_env("line_triangle", conditions="field", record=True)
    env.reset(seed=0)
    truths = [(env.step(dict.fromkeys(env.agents, HOVER + [0, 0, 0.1, 0.1])), env.truth())[1] for _ in range(20)]
    flight = env.recording()
    for name in ("time", "states", "thrusts", "progress", "path_error", "formation_error"):
        kept = getattr(flight, {"states": "state"}.get(name, name))[1:]
        np.testing.assert_array_equal([getattr(truth, name) for truth in truths], kept)
    assert 2 < np.linalg.norm(truths[-1].wind.mean(axis=0)) < 7
    for values in truths[-1]:
        with pytest.raises(ValueError, match="read-only"):
            values[...] = 0


def test_a_force_gives_each_vehicle_newtons_acceleration(make_scenario):
    scenario = make_scenario(vehicles=[FREE, FREE | {"mass": 2.0}, FREE])
    env = vector_env(scenario, 2, flat=True, forces=lambda truth: np.multiply.outer([[1, 1, 0], [2, 0, 0]], [3, 0, -1]))
    env.reset(seed=0)
    for _ in range(25):
        env.step(np.zeros((2, 3, 4)))  # zero hovers, whatever the vehicle
    expected = 0.5 * np.multiply.outer([[1 / 1.2, 1 / 2, 0], [2 / 1.2, 0, 0]], [3, 0, -1])
    np.testing.assert_allclose(env.truth().states[..., 7:10], expected, atol=1e-9)


def test_a_spring_swings_at_its_frequency(make_scenario):
    scenario = make_scenario(vehicle=FREE)
    rest = scenario.course.places(0.0) + [0, 0, 1]
    env = parallel_env(scenario, control_rate=200, forces=lambda truth: 1.2 * np.pi**2 * (rest - truth.states[:, :3]))
    flown(env, HOVER, 1)
    np.testing.assert_allclose(env.truth().states[:, 2], 12, atol=0.02)


@pytest.mark.parametrize(("answer", "complaint"), [(np.zeros(3), r"shape \(3, 3\)"), (np.full((3, 3), np.nan), "NaN")])
def test_a_bad_force_is_named_and_moves_nothing(answer, complaint):
    def push(truth):
        return answer

    env = parallel_env(forces=push)
    env.reset(seed=0)
    before = env.truth()
    with pytest.raises(InputError, match=f"forces=push.*{complaint}"):
        env.step(dict.fromkeys(env.agents, HOVER))
    np.testing.assert_equal(tuple(env.truth()), tuple(before))


def test_each_drone_of_a_mixed_team_flies_as_in_a_team_of_its_own_kind(make_scenario, tmp_path):
    kinds = [{}, {"mass": 1.6, "max_rates": [1, 1, 1]}, {"motor_time_constant": 0.1, "max_collective_thrust": 20}]
    save_scenario(make_scenario(vehicles=["paper", *kinds[1:]]), tmp_path / "mixed.yaml")
    mixed = parallel_env(tmp_path / "mixed.yaml", control="rates")
    flown(mixed, [30, 0.5, 2, 0], 0.3)
    assert (mixed.scenario.version, mixed.briefing.vehicle_of(1).mass) == (2, 1.6)
    for drone, kind in enumerate(kinds):
        alike = parallel_env(make_scenario(vehicle=kind), control="rates")
        flown(alike, [30, 0.5, 2, 0], 0.3)
        np.testing.assert_array_equal(mixed.truth().states[drone], alike.truth().states[drone])
        assert mixed.action_space(f"drone_{drone}") == alike.action_space("drone_0")


def test_the_score_holds_each_drone_to_its_own_cap(make_scenario):
    scenario = make_scenario(vehicles=[{}, {"max_speed": 5}, {}])
    metrics = measure(scenario, scenario.course.places(np.arange(0, 16, 0.2)))
    assert metrics["cost"] == pytest.approx(3 * metrics["completion_time"] / 3)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"vehicles": [{}, {}]}, "2 entries for 3 drones"),
        ({"vehicles": [{}] * 3, "vehicle": {"mass": 1}}, "both `vehicle` and `vehicles`"),
        ({"vehicles": [{}, "papr", {}]}, r"vehicles\[1\].*Did you mean 'paper'"),
    ],
)
def test_bad_vehicles_are_named(make_scenario, changes, complaint):
    with pytest.raises(InputError, match=complaint):
        make_scenario(**changes)


@pytest.mark.parametrize("rate", [10, 30, 100, 200])
def test_physics_delays_and_rewards_are_the_same_at_any_rate(make_scenario, rate):
    env = parallel_env(make_scenario(vehicle={"motor_time_constant": 0}), control_rate=rate)
    start, thrusts = np.r_[env.briefing.course.lane(0, 0), 1, np.zeros(9)], HOVER + [0.5, 0.5, 0.55, 0.55]
    flown(env, thrusts, 0.5)
    np.testing.assert_allclose(
        env.truth().states[0], rollout(env.briefing.vehicle, start, [thrusts], 0.5)[-1], atol=1e-7
    )

    late = make_scenario(
        vehicle=FREE, conditions={"base": "ideal", "actuation_delay": 0.1, "radio": {"rate": 5, "delay": 0.3}}
    )
    env = parallel_env(late, control_rate=rate, reward_weights={"time": 1})
    steps = flown(env, HOVER + 3, 0.6)
    assert env.truth().states[0, 9] == pytest.approx(10 * 0.5)
    assert sum(step[4]["drone_0"]["reward_terms"]["time"] for step in steps) == pytest.approx(-0.6)
    assert sum(step[4]["drone_0"]["bytes_sent"] for step in steps) == 3 * MESSAGE_BYTES
    assert (steps[-1][0]["drone_0"]["time"], *steps[-1][0]["drone_0"]["neighbours"]["age"]) == pytest.approx(
        (0.6, 0.4, 0.4)
    )


def test_a_recording_carries_its_time_base(make_scenario, tmp_path, data):
    env = parallel_env(make_scenario(), control="velocity", control_rate=80, record=True)
    env.reset(seed=0)
    while env.agents:
        env.step(dict.fromkeys(env.agents, [8, 0, 0, 0]))
    env.recording().save(tmp_path / "flight.npz")
    for flight in (Recording.load(tmp_path / "flight.npz"), Recording.load(data / "formats" / "2" / "recording.npz")):
        assert flight.time[-1] == pytest.approx(flight.metrics["completion_time"])
        again = measure(flight.scenario, flight.state[..., :3], control_rate=1 / flight.control_period)
        assert again["cost"] == pytest.approx(flight.metrics["cost"])
    flight.to_csv(tmp_path / "flight.csv")
    assert (tmp_path / "flight.csv").read_text().splitlines()[4].startswith("0.012500,")


@pytest.mark.parametrize(
    "options", [{"control_rate": 9}, {"control_rate": "fast"}, {"max_cycles": 0}, {"infos": "flat"}, {"forces": 3}]
)
def test_a_bad_argument_is_named_before_take_off(options):
    for make in (parallel_env, vector_env):
        with pytest.raises(InputError, match=next(iter(options))):
            make(**options)


def test_a_drone_broadcasts_when_it_says_so_and_pays_for_it(make_scenario):
    env = parallel_env(make_scenario(conditions={"base": "ideal", "radio": {"rate": 10, "delay": 0.1}}), record=True)
    env.reset(seed=0)
    sent, ages = [], []
    for step in range(30):
        actions = dict.fromkeys(env.agents, HOVER)
        if step >= 2:  # the first broadcasts are in the air by now
            actions["drone_1"] = {"control": HOVER, "broadcast": step in (7, 8, 9, 21)}
        seen, *_, infos = env.step(actions)
        sent.append([info["bytes_sent"] for info in infos.values()])
        ages.append(seen["drone_0"]["neighbours"]["age"])
    assert [np.flatnonzero(each).tolist() for each in np.transpose(sent)[:2]] == [
        [0, 5, 10, 15, 20, 25],
        [0, 7, 8, 9, 21],
    ]
    assert np.unique(sent).tolist() == [0, MESSAGE_BYTES]
    sent_at = (np.arange(1, 31)[:, None] - np.array(ages) / 0.02).round()[4:]
    assert [np.unique(each).tolist() for each in sent_at.T] == [[0, 7, 8, 9, 21], [0, 5, 10, 15, 20, 25]]
    assert np.isfinite(env.recording().plan[1:]).all()
    with pytest.raises(InputError, match="drone_1: 'broadcast' must be True or False"):
        env.step(actions | {"drone_1": {"control": HOVER, "broadcast": 0.5}})


def test_silence_in_one_world_leaves_the_others_as_they_were():
    plain, asked = (vector_env("line_triangle", 2, conditions="field", flat=True) for _ in range(2))
    plain.reset(seed=0), asked.reset(seed=0)
    for _ in range(20):
        usual = plain.step(np.zeros((2, 3, 4)))[0]
        seen, *_, infos = asked.step({"control": np.zeros((2, 3, 4)), "broadcast": [[0, 0, 0], [-1, -1, -1]]})
        assert not infos["bytes_sent"][0].any()
    np.testing.assert_array_equal(seen[1], usual[1])
    assert (seen[0, :, 52].any(), usual[0, :, 52].any()) == (False, True)


@pytest.mark.parametrize("kind", ["parallel", "single", "vector"])
def test_numeric_infos_always_have_the_same_keys_and_types_and_end_with_the_metrics(kind):
    options = {"scenario": "line_triangle", "infos": "numeric", "max_cycles": 3, "flat": True}
    if kind == "parallel":
        env = parallel_env(**options)
        infos = [env.reset(seed=0)[1]["drone_1"]]
        infos += [env.step(dict.fromkeys(env.agents, np.zeros(4)))[4]["drone_1"] for _ in range(3)]
    else:
        env = vector_env(**options) if kind == "vector" else gymnasium.make("ffmpcc/Formation-v0", **options).unwrapped
        infos = [env.reset(seed=0)[1]] + [env.step(0 * env.action_space.sample())[4] for _ in range(3)]
    forms = [
        {key: (np.shape(value), np.asarray(value).dtype, type(value)) for key, value in info.items()} for info in infos
    ]
    assert all(form == forms[0] for form in forms)
    assert {dtype.kind for _, dtype, _ in forms[0].values()} <= set("bif")
    metrics = env.metrics(0) if kind == "vector" else env.metrics()
    assert [infos[-1][name] for name in ("outcome", "cost", "sfte")] == [5, metrics["cost"], metrics["sfte"]]
    assert (infos[-2]["cost"], np.all(infos[-2]["reward_formation"] < 0)) == (0, True)


def test_numeric_infos_after_a_same_step_reset_are_the_resets():
    env = vector_env("line_triangle", 2, flat=True, infos="numeric", max_cycles=1, autoreset_mode="SameStep")
    env.reset(seed=0)
    at_reset = env.reset()[1]  # of the seed's second flight
    env.reset(seed=0)
    infos = env.step(np.zeros((2, 3, 4)))[4]
    np.testing.assert_equal({key: infos[key] for key in at_reset}, at_reset)
    assert (infos["final_info"]["cost"] > 100).all()


def test_make_vec_takes_gymnasiums_keywords():
    env = gymnasium.make_vec("ffmpcc/Formation-v0", 2, max_episode_steps=2, render_mode="rgb_array", flat=True)
    env.reset(seed=0)
    assert [env.step(np.zeros((2, 12)))[3].tolist() for _ in range(2)] == [[False, False], [True, True]]
    first = env.render()
    env.reset(options={"scenario": ["sine_triangle", "spiral_triangle"]}, seed=0)
    alone = parallel_env(load_scenario("spiral_triangle"), render_mode="rgb_array")
    alone.reset(seed=1)
    assert [frame.shape for frame in first] == [(400, 640, 3)] * 2
    np.testing.assert_array_equal(env.render()[1], alone.render())


@pytest.mark.filterwarnings("ignore")
def test_pettingzoos_and_supersuits_checks_pass_on_both_forms():
    max_cycles_test(ffmpcc_env)
    api_test(ffmpcc_env.env(flat=True, max_cycles=5), num_cycles=10)
    parallel_api_test(supersuit.frame_skip_v0(parallel_env(flat=True, max_cycles=9, infos="numeric"), 4), 10)
    api_test(supersuit.frame_skip_v0(ffmpcc_env.env(flat=True, max_cycles=9), 2), num_cycles=10)


def test_the_aec_form_is_registered():
    env = pettingzoo.make("aec", "ffmpcc/formation-v0", scenario="swap")
    env.reset(seed=0)
    assert (env.agent_selection, env.unwrapped.truth().states.shape) == ("drone_0", (2, 13))
