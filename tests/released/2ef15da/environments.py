"""The three environments and their recordings, as a user of the release stepped them."""

from pathlib import Path

import gymnasium
import numpy as np
import pettingzoo

import ffmpcc_agents
import ffmpcc_env

short = ffmpcc_env.Scenario(
    path={"type": "line", "length": 4}, formation={"keyframes": [{"shape": "triangle", "size": 4}]}
)
brief = short.replace(rules={"time_limit": 0.1})
AGENTS = ["drone_0", "drone_1", "drone_2"]

env = ffmpcc_env.parallel_env(
    short,
    conditions="ideal",
    control="velocity",
    flat=False,
    reward_weights={"time": 1.0},
    record=True,
    render_mode="rgb_array",
)
assert env.possible_agents == env.briefing.agents == AGENTS and env.scenario.conditions.start_offset == 0
assert env.render_mode == "rgb_array" and {"rgb_array", "human"} <= set(env.metadata["render_modes"])
observations, infos = env.reset(seed=3, options={})
assert env.agents == AGENTS and infos["drone_0"]["outcome"] == "flying"
assert env.observation_space("drone_0") == env.observation_spaces["drone_0"]
assert env.action_space("drone_0") == env.action_spaces["drone_0"]
plan = np.ones((21, 3))
while env.agents:
    actions = {"drone_0": {"control": [3, 0, 0, 0], "plan": plan}, "drone_1": [3, 0, 0, 0], "drone_2": [3, 0, 0, 0]}
    observations, rewards, terminations, truncations, infos = env.step(actions)
assert terminations == dict.fromkeys(AGENTS, True) and not any(truncations.values())
assert env.state() in env.state_space and env.render().shape == (400, 640, 3)

seen = observations["drone_1"]
heard = seen["neighbours"]
assert seen in env.observation_space("drone_1") and seen["state"].shape == (13,)
assert list(seen["control"]) == [3, 0, 0, 0] and seen["thrust_limit"] == 48 and 3 < seen["progress"] <= 4
assert list(heard["id"]) == [0, 2] and heard["heard"].all() and np.allclose(heard["age"], 0.02)
assert heard["state"].shape == (2, 13) and heard["progress"].shape == (2,) and (heard["plan"][0] == plan).all()

terms = infos["drone_0"]["reward_terms"]
assert np.isclose(sum(terms.values()), rewards["drone_0"]) and np.isclose(terms["time"], -0.02)
assert (terms["arrival"], terms["failure"]) == (5, 0) and terms["progress"] > 0
assert max(terms["formation"], terms["lane"], terms["spin"]) <= 0

metrics = env.metrics()
assert metrics["success"] and metrics["outcome"] == infos["drone_0"]["outcome"] == "arrived"
assert np.isclose(metrics["completion_time"], seen["time"]) and 2 < metrics["max_speed"] < 4
assert max(metrics["mapde"], metrics["sfte"]) < 1e-6 and np.isclose(metrics["min_separation"], 4)
assert metrics["path_error_mean"] <= metrics["path_error_max"] < 0.5

flight = env.recording()
env.close()
samples = round(metrics["completion_time"] / 0.02) + 1
assert np.allclose(flight.time, 0.02 * np.arange(samples)) and flight.metrics == metrics
assert (flight.control, flight.seed, flight.episode, flight.policy, flight.channels) == ("velocity", 3, 0, "", {})
assert flight.scenario == env.scenario and "numpy" in flight.versions
assert [each.shape[2:] for each in (flight.state, flight.thrusts, flight.plan)] == [(13,), (4,), (21, 3)]
scalars = flight.progress, flight.path_error, flight.formation_error, flight.thrust_limit, flight.message_age
assert {each.shape for each in scalars} == {(samples, 3)}
assert ffmpcc_env.measure(short, flight.state[..., :3])["completion_time"] == metrics["completion_time"]

arrays = [each[:3] for each in (flight.state, flight.thrusts, *scalars, flight.plan)]
cut = ffmpcc_env.Recording(short, "velocity", 3, 0, metrics, *arrays, "mine", {"mood": np.ones((3, 3))}, {"mine": "1"})
for overwrite in (False, True):
    cut.save("cut.npz", overwrite=overwrite)
    cut.to_csv("cut.csv", overwrite=overwrite)
cut.to_video("cut.gif", size=(160, 100), overwrite=True)
loaded = ffmpcc_env.Recording.load("cut.npz")
assert (loaded.policy, list(loaded.channels), loaded.versions) == ("mine", ["mood"], {"mine": "1"})
assert (loaded.state == flight.state[:3]).all() and flight.plot().axes
assert len(Path("cut.csv").read_text().splitlines()) == 1 + 3 * 3 and Path("cut.gif").read_bytes()[:3] == b"GIF"

env = pettingzoo.make("parallel", "ffmpcc/formation-v0", scenario=brief, flat=True)
assert env.reset(seed=0)[0]["drone_0"].shape == (52 + 2 * 11,)
while env.agents:
    *_, truncations, infos = env.step(dict.fromkeys(AGENTS, np.zeros(4, np.float32)))
assert all(truncations.values()) and infos["drone_0"]["outcome"] == "time_limit"

many = ffmpcc_env.vector_env(
    [brief, short],
    4,
    conditions="paper",
    control="rotors",
    flat=True,
    reward_weights={"spin": 0},
    autoreset_mode=gymnasium.vector.AutoresetMode.DISABLED,
)
assert many.num_envs == len(many.briefings) == 4
assert many.metadata["autoreset_mode"] == gymnasium.vector.AutoresetMode.DISABLED
assert (many.single_action_space.shape, many.single_observation_space.shape) == ((3, 4), (3, 74))
assert many.reset(seed=[5, 6, 7, 8])[0] in many.observation_space
for _ in range(5):
    observations, rewards, terminated, truncated, infos = many.step(np.zeros(many.action_space.shape))
assert list(truncated) == [True, False, True, False] and not terminated.any()
assert np.allclose(infos["rewards"].mean(axis=1), rewards) and not infos["reward_terms"]["spin"].any()
assert many.metrics(2)["outcome"] == infos["outcome"][2] == "time_limit" and len(many.state()) == 4
assert list(many.reset(options={"reset_mask": truncated})[1]["outcome"]) == ["flying"] * 4

one = gymnasium.make(
    "ffmpcc/Formation-v0",
    scenario=brief,
    drone=1,
    teammates=ffmpcc_agents.make("geometric"),
    conditions="field",
    control="rates",
    reward_weights={"lane": 0},
    record=True,
    render_mode="rgb_array",
)
assert one.reset(seed=0)[0].shape == (74,)
for _ in range(5):
    observation, reward, terminated, truncated, info = one.step(np.zeros(4, np.float32))
assert truncated and info["metrics"]["outcome"] == "time_limit" and info["reward_terms"]["lane"] == 0

assert gymnasium.make("ffmpcc/Formation-v0").action_space.shape == (12,)
teams = gymnasium.make_vec("ffmpcc/Formation-v0", 2, scenario=short)
assert teams.reset(seed=0)[0].shape == teams.step(np.zeros((2, 12)))[0].shape == (2, 3 * 74)
