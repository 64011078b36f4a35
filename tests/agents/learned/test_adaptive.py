"""`ffmpcc_adaptive`: each output of its map does what it says, and the shipped map improves the score."""

import copy

import numpy as np
import pytest

from ffmpcc_agents import fly, make
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_agents.learned.adaptive import drift
from ffmpcc_agents.learned.adaptive.policy import MAP_SHAPE, Adaptive
from ffmpcc_agents.learned.adaptive.settings import INPUTS, OUTPUTS
from ffmpcc_agents.learned.network import Mlp, NetworkSet
from ffmpcc_env import InputError, Scenario, Vehicle, generate_scenario, load_scenario, parallel_env, vector_env
from ffmpcc_env.core.schema import OWN_OBSERVATION

LINE = load_scenario("line_triangle")
TRUNK = LINE.replace(obstacles=[{"type": "cylinder", "position": [30, 0.1], "radius": 0.3}], conditions="ideal")


def adaptive(row="bias", options=(), **outputs):
    linear_map = np.zeros(MAP_SHAPE)
    linear_map[(*INPUTS, "bias").index(row), [OUTPUTS.index(name) for name in outputs]] = list(outputs.values())
    return Adaptive(linear_map, **dict(options))


def steps(policy, scenario, count, **settings):
    """Return the actions of a flight's first steps."""
    env, actions = parallel_env(scenario, **settings), []
    observations, _ = env.reset(seed=0)
    policy.reset(env.briefing)
    for _ in range(count):
        actions.append(policy.act(observations))
        observations = env.step(actions[-1])[0]
    return actions


def controls(*given, **settings):
    return np.array([[each["control"] for each in step.values()] for step in steps(*given, **settings)])


def test_a_map_of_zeros_is_ffmpcc():
    ours, plain = (controls(each, TRUNK, 70, conditions="harsh") for each in (adaptive(), make("ffmpcc")))
    assert ours == pytest.approx(plain, abs=1e-6)


def test_a_factor_at_every_stage_is_that_gain():
    factors = dict(zip(make("ffmpcc").gains, [0.5, 3.0, 0.25, 1.5, 2.0, 4.0, 0.125], strict=True))
    ours = adaptive(**{name: np.log(factor) for name, factor in factors.items()})
    plain = make("ffmpcc", gains={name: gain * factors[name] for name, gain in ours.gains.items()})
    assert controls(ours, LINE, 10) == pytest.approx(controls(plain, LINE, 10), abs=0.02)
    assert ours.solution().cost == pytest.approx(plain.solution().cost, rel=1e-3)
    assert controls(ours, LINE, 10) != pytest.approx(controls(make("ffmpcc"), LINE, 10), abs=0.5)


def test_each_stage_has_its_own_gain():
    off = dict.fromkeys(("lag", "contour", "formation", "progress_acceleration", "thrust_rate"), 0)
    policy = adaptive("later", {"gains": off}, body_rate=1.5)
    steps(policy, LINE, 3)
    states, later = policy.solution().states, np.linspace(-0.8, 1.2, 21)
    turning = policy.gains["body_rate"] * np.exp(1.5 * later) * np.square(states[..., 10:13]).sum(axis=-1)
    assert policy.solution().cost == pytest.approx((turning - policy.gains["progress"] * states[..., 18]).sum(axis=1))


def test_the_far_stages_keep_thrust_and_speed_in_hand():
    vehicle, policy = Vehicle(), adaptive(reserve=0.4, slack=0.1, progress=2.0)
    steps(policy, LINE, 8, conditions="ideal")
    thrust = policy.solution().states[:, 8:, 13:17].sum(axis=-1).max()
    assert thrust == pytest.approx(0.6 * vehicle.max_collective_thrust + 0.4 * vehicle.weight, abs=0.1)
    steps(policy, LINE, 80, conditions="ideal")
    assert policy.solution().states[..., 18].max() == pytest.approx(0.9 * vehicle.max_speed, abs=0.02)


def test_the_margin_and_the_swerve_shape_the_way_round_a_trunk():
    usual, wider, sharper = (fly(adaptive(**each), TRUNK).metrics for each in ({}, {"margin": 0.6}, {"swerve": 0.25}))
    assert wider["min_clearance"] > usual["min_clearance"] + 0.1
    assert sharper["path_error_mean"] < 0.9 * usual["path_error_mean"]
    given = fly(adaptive(options={"obstacle_margin": 0.3}, margin=0.6), TRUNK)
    assert given.metrics["min_clearance"] == usual["min_clearance"]
    assert set(given.channels["obstacle_margin"][:-1].ravel()) == {0.3}


def test_avoidance_grows_with_the_gains_that_hold_a_drone_to_its_lane():
    """Two lanes cross. Only the map also raises the weight of collision avoidance: equal constant gains do not."""
    frames = [{"at": 0.3, "offsets": [[0, 2, 0], [0, -2, 0]]}, {"at": 0.7, "offsets": [[0, -2, 0], [0, 2, 0]]}]
    swap = Scenario(path={"type": "line", "length": 40}, formation={"keyframes": frames}, conditions="ideal")
    stiff = adaptive(contour=4.0, formation=3.0, progress=2.0)
    constant = make(
        "ffmpcc",
        gains=dict(zip(stiff.gains, list(stiff.gains.values()) * np.exp(stiff.linear_map[-1, :7]), strict=True)),
    )
    assert fly(stiff, swap).metrics["min_separation"] > fly(constant, swap).metrics["min_separation"] + 0.3


def test_a_team_that_stalls_goes_on_with_ffmpccs_gains():
    short = LINE.replace(path={"length": 2}, rules={"time_limit": 3.5})
    trapped, freed = (adaptive(progress=-4.0, formation=4.0) for _ in range(2))
    trapped.stall_timeout = np.inf
    assert [fly(each, short).metrics["outcome"] for each in (trapped, freed)] == ["time_limit", "arrived"]


def test_shifted_clocks_remove_the_error_of_sensing_delays_that_differ():
    late = {"base": "ideal", "sensing_delay": 0.04, "delay_spread": 0.02}
    plain, shifted = (fly(adaptive(clock=share), LINE, conditions=late).metrics["sfte"] for share in (0.0, 1.0))
    assert shifted < plain / 4


@pytest.mark.parametrize(("teammate", "plans"), [("ffmpcc", True), ("ffmpcc", False), ("ffmpcc_adaptive", True)])
def test_clocks_are_shifted_only_if_the_whole_team_shifts_them(teammate, plans):
    env = parallel_env(LINE, conditions={"sensing_delay": 0.05})
    ours, other, (observations, _) = make("ffmpcc_adaptive"), make(teammate), env.reset(seed=0)
    for policy in (ours, other):
        policy.reset(env.briefing)
    while env.agents:
        action = other.act({"drone_1": observations.pop("drone_1")})["drone_1"]
        observations = env.step(ours.act(observations) | {"drone_1": action if plans else action["control"]})[0]
    shift = ours.linear_map[-1, OUTPUTS.index("clock")] * 0.05 * (teammate == "ffmpcc_adaptive")
    assert ours.diagnostics()["clock_shift"][[0, 2]] == pytest.approx([shift] * 2, abs=0.002)
    assert env.metrics()["sfte"] < 0.08  # a shift that one drone lacked would be 0.4 m at full speed


def corrections(errors, share=0.5):
    """Return the corrections for a drone that speeds up along x, and measures its position with these errors."""
    filters, own, moved = np.zeros(1, drift.DEAD_RECKONING), np.zeros(1, OWN_OBSERVATION), []
    for step, error in enumerate(errors):
        own["time"] = time = 0.02 * step
        own["state"][0, [0, 7]] = 100 + time**2 + error, 2 * time
        drift.remove_drift(np.arange(1), own, filters, np.array([share]), 0.02)
        moved.append(own["state"][0, 0] - (100 + time**2 + error))
    return np.array(moved)


def test_a_part_of_a_new_drift_is_removed_and_one_from_before_take_off_is_not():
    assert corrections([0.07] * 200) == pytest.approx(0, abs=1e-9)
    since = 0.02 * np.arange(1, 151)
    expected = -0.5 * 0.06 * (np.exp(-since / drift.SLOW_TIME) - np.exp(-since / drift.FAST_TIME))
    assert corrections([0.0] * 50 + [0.06] * 150)[50:] == pytest.approx(expected, abs=5e-4)
    assert corrections([0.0] * 50 + [3.0] * 150).min() == pytest.approx(-drift.MAX_CORRECTION)
    assert corrections([0.0] * 50 + [np.nan] + [0.06] * 50)[51:] == pytest.approx(0, abs=1e-9)


def test_with_exact_velocities_it_strays_less_for_a_drifting_position():
    drifting = {"base": "ideal", "drift": {"position": 0.05, "time": 1}}
    plain, ours = (
        fly(adaptive(drift=share), LINE, conditions=drifting).metrics["path_error_mean"] for share in (0, 0.6)
    )
    assert ours < 0.9 * plain


def test_a_flight_depends_neither_on_its_batch_nor_on_the_flight_before():
    forest = [{"type": "forest", "density": 0.03}]
    scenarios = [
        LINE.replace(path={"length": length}, conditions="harsh", obstacles=forest) for length in (20, 12, 16, 25)
    ]
    policy = make("ffmpcc_adaptive", threads=2)
    together = fly_many(policy, scenarios, range(4))
    assert fly_many(policy, scenarios[3:], [3]) == together[3:]

    env = vector_env(scenarios[3])
    policy.reset(env.briefings)
    for seed, count in ((7, 40), (3, 1000)):  # with no reset of the policy between the two
        observations, _ = env.reset(seed=seed)
        for step in range(count):
            policy = copy.deepcopy(policy) if step == 30 else policy
            observations, _, ended, _, _ = env.step(policy.act(observations))
            if ended.any():
                break
    assert env.metrics(0) == together[3]


def test_an_observation_that_is_not_finite_is_skipped():
    env, policy = parallel_env(LINE, conditions="harsh"), make("ffmpcc_adaptive")
    observations, _ = env.reset(seed=0)
    policy.reset(env.briefing)
    while env.agents:
        if 1.0 < observations["drone_0"]["time"] < 1.1:
            observations["drone_0"] = observations["drone_0"] | {"state": np.full(13, np.nan)}
        observations = env.step(policy.act(observations))[0]
    assert (env.metrics()["outcome"], env.metrics()["sfte"] < 0.3) == ("arrived", True)


def test_it_takes_another_solver_horizon_and_cost_term():
    def slow(problem):
        problem.add_cost("speed", weight=0.5, residual=problem.velocity)

    usual = controls(make("ffmpcc_adaptive"), LINE, 2)
    assert controls(make("ffmpcc_adaptive", solver="casadi"), LINE, 2) == pytest.approx(usual, abs=0.05)
    policy = make("ffmpcc_adaptive", solver="casadi", stages=12, stage_time=0.1, extend=slow)
    steps(policy, LINE, 3)
    assert policy.solution().solved.all()
    assert np.linalg.norm(policy.solution().states[..., 7:10], axis=-1).max() < 3


def test_what_it_cannot_use_is_refused_or_warned_of(tmp_path):
    with pytest.raises(InputError, match="reads its estimator"):
        make("ffmpcc_adaptive", estimator=False)
    with pytest.warns(UserWarning, match="trained at 50 Hz"):
        make("ffmpcc_adaptive").reset(parallel_env(LINE, control_rate=25).briefing)
    deep = Mlp.with_hard_swish(
        [np.zeros((len(INPUTS), 2)), np.zeros((2, len(OUTPUTS)))], [np.zeros(2), np.zeros(len(OUTPUTS))]
    )
    NetworkSet({"map": deep}, {"task": "adaptive"}).save(tmp_path / "deep.npz")
    with pytest.raises(InputError, match="is linear"):
        make(str(tmp_path / "deep.npz"))


@pytest.mark.parametrize(("conditions", "density", "control"), [("harsh", None, "rates"), ("paper", 0.02, "rotors")])
def test_the_shipped_map_costs_less_than_ffmpcc(conditions, density, control):
    forest = [{"type": "forest", "density": density}] if density else []
    scenarios = [
        generate_scenario(seed, "medium", 4).replace(conditions=conditions, obstacles=forest) for seed in (0, 1)
    ]
    ours, plain = (
        sum(each["cost"] for each in fly_many(make(name), scenarios, range(2), control))
        for name in ("ffmpcc_adaptive", "ffmpcc")
    )
    assert ours < 0.92 * plain
