"""The environments' hooks, obstacles, simulators and logs, as a user of the release used them."""

from pathlib import Path

import gymnasium
import numpy as np
import pettingzoo

import ffmpcc_agents
import ffmpcc_env

short = ffmpcc_env.Scenario(
    path={"type": "line", "length": 4}, formation={"keyframes": [{"shape": "triangle", "size": 4}]}, conditions="ideal"
)
brief = short.replace(rules={"time_limit": 0.1})
AGENTS = ["drone_0", "drone_1", "drone_2"]
CRUISE = dict.fromkeys(AGENTS, [3, 0, 0, 0])


def lift(truth):
    return np.broadcast_to([0, 0, 5.0], truth.states[..., :3].shape)


# One team: the true state, forces, broadcasts, numeric infos and the score as a reward.
env = ffmpcc_env.parallel_env(
    short, control="velocity", reward_weights="score", infos="nested", control_rate=100, max_cycles=4, forces=lift
)
states = np.zeros((3, 13))
states[:, :3], states[:, 3], states[:, 7] = short.course.places(1.0), 1, 3
env.reset(seed=7, options={"states": states})
assert env.np_random_seed == 7 and env.np_random.random() == np.random.default_rng(7).random()
assert len(env.briefings) == 1 and env.briefings[0].control_period == 0.01
actions = {agent: {"control": control} for agent, control in CRUISE.items()}
actions["drone_0"]["broadcast"], actions["drone_1"]["broadcast"] = True, False
returned = 0
while env.agents:
    _, rewards, _, truncations, infos = env.step(actions)
    returned += rewards["drone_0"]
    assert infos["drone_0"]["bytes_sent"] > infos["drone_1"]["bytes_sent"] == 0
terms = infos["drone_0"]["reward_terms"]
assert all(truncations.values()) and terms["cost"] < 0 < terms["course"]
assert infos["drone_0"]["metrics"]["cost"] == env.metrics()["cost"] > 100 and returned < -50

truth = env.truth()
assert isinstance(truth, ffmpcc_env.Truth) and np.isclose(truth.time, 0.04) and (truth.states[:, 9] > 0.1).all()
assert truth.thrusts.shape == (3, 4) and np.allclose(truth.progress, 1.12, atol=0.01) and not truth.wind.any()
assert truth.path_error.max() < 0.01 and truth.formation_error.max() < 1e-6
assert lift(ffmpcc_env.Truth(truth.time, states, *truth[2:])).shape == (3, 3)

for turns in (
    ffmpcc_env.env(brief, flat=True),
    pettingzoo.make("aec", "ffmpcc/formation-v0", scenario=brief, flat=True),
):
    turns.reset(seed=0)
    order = []
    for agent in turns.agent_iter():
        order.append(agent)
        turns.step(None if any(turns.last()[2:4]) else np.zeros(4, np.float32))
    assert order[: 5 * 3] == 5 * AGENTS

# Many teams, with a new scenario at each reset.
many = ffmpcc_env.vector_env(
    lambda rng: short.replace(name=f"drawn_{rng.integers(10**6)}"),
    2,
    flat=True,
    infos="numeric",
    control_rate=25,
    max_cycles=2,
    forces=lift,
    threads=2,
    render_mode="rgb_array",
)
many.reset(seed=3)
assert many.np_random_seed == 3 and 0 <= many.np_random.random() < 1 and many.scenario[0].name != many.scenario[1].name
for _ in range(2):
    *_, truncated, infos = many.step(np.zeros((2, 3, 4), np.float32))
assert truncated.all() and list(infos["outcome"]) == [5, 5] and np.allclose(many.truth().time, 0.08)
assert infos["reward_progress"].dtype.kind == infos["reward_formation"].dtype.kind == "f"
assert many.render_mode == "rgb_array" and [frame.shape for frame in many.render()] == [(400, 640, 3)] * 2
many.scenario = [brief.replace(name="next")]
many.reset()
assert [scenario.name for scenario in many.scenario] == ["next"] * 2
many.reset(options={"scenario": "line_triangle"})
assert many.briefings[0].course.length == 60
many.close_extras(timeout=None)

# Obstacles.
ball = short.replace(obstacles=[{"type": "sphere", "position": [4, 0, 11.5], "radius": 1}])
env = ffmpcc_env.parallel_env(ball, control="velocity", record=True)
seen = env.reset(seed=0)[0]["drone_0"]["obstacles"]
assert list(seen["kind"][:2]) == [2, 0] and list(seen["id"][:2]) == [0, -1] and not seen["mapped"].any()
assert np.allclose(seen["position"][0], [4, 0, 11.5]) and np.allclose(seen["size"][0], 1) and seen["yaw"][0] == 0
charged = 0
while env.agents:
    charged += env.step(CRUISE)[4]["drone_0"]["reward_terms"]["clearance"]
metrics, flight = env.metrics(), env.recording()
assert charged < 0 < metrics["min_clearance"] < 1 and metrics["shape_error"] < 1e-6 and metrics["success"]
assert (len(flight.obstacles), flight.control_period, flight.simulator) == (1, 0.02, None)
assert ffmpcc_env.parallel_env(ball, flat=True).reset(seed=0)[0]["drone_0"].shape == (74 + 50,)

names = "state", "thrusts", "progress", "path_error", "formation_error", "thrust_limit", "message_age", "plan"
arrays = [getattr(flight, name)[::2] for name in names]
ffmpcc_env.Recording(ball, "velocity", 0, 0, metrics, *arrays, "", {}, {}, 0.04, "mine", flight.obstacles).save("a.npz")
loaded = ffmpcc_env.Recording.load("a.npz")
assert (loaded.time[1], loaded.simulator, len(loaded.obstacles)) == (0.04, "mine", 1)

# Positions and logs from elsewhere.
positions = flight.state[..., :3]
assert ffmpcc_env.measure(ball, positions, control_rate=50)["cost"] == metrics["cost"]
wooded = short.replace(obstacles=[{"type": "forest", "density": 0.2}])
first, second = (ffmpcc_env.measure(wooded, positions, seed=0, episode=episode) for episode in (0, 1))
assert first["min_clearance"] != second["min_clearance"]
assert np.isclose(ffmpcc_env.measure(ball, positions, times=flight.time)["min_clearance"], metrics["min_clearance"])

rows = [
    f"{1000 * time:.0f};cf{drone};{100 * y:.3f};{100 * (x + 1):.3f};{-100 * z:.3f}\n".replace(".", ",")
    for time, team in zip(flight.time, positions, strict=True)
    for drone, (x, y, z) in enumerate(team)
]
Path("log.csv").write_text("".join(rows))
logged = ffmpcc_env.score_log(
    wooded,
    "log.csv",
    columns=["t", "drone", "x", "y", "z"],
    decimal=",",
    drones=["cf0", "cf1", "cf2"],
    time_unit="ms",
    clock_offsets=[0, 0, 0],
    frame="ned",
    scale=0.01,
    origin=[1, 0, 0],
    yaw=0,
    as_is=True,
    seed=0,
)
assert logged.metrics["success"] and abs(logged.metrics["completion_time"] - metrics["completion_time"]) < 0.1
assert (logged.control, logged.simulator) == ("log", "a log") and not logged.channels["bridged"].any()


# Other simulators.
class Glide(ffmpcc_env.Simulator):
    """Drones that take up any velocity at once."""

    control_modes, effects = ("velocity",), ("wind", "forces", "mismatch")
    loop_period, real_time, packages = 0.02, False, ("scipy",)

    def reset(self, briefing, states, seed, mismatch=None):
        self.states = np.array(states)
        return self.states

    def step(self, controls, duration, wind=None, forces=None):
        self.states[:, 7:10] = controls[:, :3]
        self.states[:, :3] += duration * controls[:, :3]
        return self.states


glide = Glide()
assert (glide.name, glide.control_modes, len(glide.effects)) == ("Glide", ("velocity",), 3)
assert (glide.loop_period, glide.real_time, glide.packages) == (0.02, False, ("scipy",))
assert glide.describe(short.vehicle) == short.vehicle
glide.reset(env.briefing, states, 0, mismatch=None)
assert np.allclose(glide.step(np.ones((3, 4)), 0.5, wind=None)[:, :3], states[:, :3] + 0.5)
glide.close()

env = ffmpcc_env.parallel_env(short, control="velocity", simulator=glide, record=True)
env.reset(seed=0)
env.step(CRUISE)
assert np.allclose(env.truth().progress, 0.06, atol=1e-3)
assert env.recording().simulator == "Glide" and "scipy" in env.recording().versions
many = ffmpcc_env.vector_env(short, 2, control="velocity", simulator=Glide)
assert many.reset(seed=0)[0]["state"].shape == (2, 3, 13)

one = gymnasium.make(
    "ffmpcc/Formation-v0",
    scenario=short,
    control="velocity",
    infos="numeric",
    control_rate=10,
    max_cycles=1,
    forces=lift,
    simulator=Glide(),
    record=True,
)
one.reset(seed=0)
*_, truncated, info = one.step(np.zeros(12, np.float32))
assert truncated and info["outcome"] == 5 and one.unwrapped.metrics()["outcome"] == "time_limit"
assert one.unwrapped.briefing.control_period == one.unwrapped.recording().control_period == one.unwrapped.truth().time

flight = ffmpcc_agents.fly("geometric", brief, vehicle="hummingbird", simulator="rotorpy")
assert (flight.simulator, flight.scenario.vehicle.mass, len(flight.time)) == ("rotorpy", 0.5, 6)
try:  # Crazyflow has tests of its own. Whether it is installed or not, this vehicle is refused.
    ffmpcc_agents.fly("geometric", brief, vehicle="x500", simulator="crazyflow")
except ffmpcc_env.InputError as error:
    assert "crazyflow" in str(error).lower() and "unknown" not in str(error)
else:
    raise AssertionError("the simulator was ignored")
