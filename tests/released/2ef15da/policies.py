"""Policies, flights and benchmarks, as a user of the release ran them."""

import os
from pathlib import Path
from unittest import mock

import numpy as np

import ffmpcc_agents
import ffmpcc_env

short = ffmpcc_env.Scenario(
    name="short", path={"type": "line", "length": 4}, formation={"keyframes": [{"shape": "triangle", "size": 4}]}
)
brief = short.replace(rules={"time_limit": 0.1})

CONTOURING = {
    "heading": "front",
    "heading_prior": 2,
    "team_progress": False,
    "team_pace": False,
    "delay_compensation": False,
    "discount_stale": False,
    "clearance": 1.0,
    "max_progress_acceleration": 20,
    "formation_fade": 0,
    "least_thrust": 0.5,
    "gains": {
        "lag": 200,
        "contour": 100,
        "formation": 300,
        "progress": 1,
        "body_rate": 0.1,
        "progress_acceleration": 0.005,
        "thrust_rate": 0.0003,
    },
}
TRACKING = {
    "thrust_share": 0.5,
    "waypoint_spacing": 5,
    "gains": {"position": 30, "velocity": 4, "body_rate": 0.02, "thrust_rate": 0.0002},
}
MPC = {"solver": "simd", "threads": 1, "estimator": False}


def calm(observation, look_ahead):
    assert look_ahead.shape == (6, 3) and observation["state"].shape == (13,)
    return {"body_rate": 0.05}


OPTIONS = {
    "ffmpcc": MPC | CONTOURING | {"tuner": calm},
    "mpcc": MPC | CONTOURING | {"tuner": calm},
    "pmm_nmpc": MPC | TRACKING | {"tuner": calm},
    "geometric": {},
    "ffmpcc_learned": MPC | CONTOURING,
    "ppo": {},
}
assert set(OPTIONS) <= set(ffmpcc_agents.policy_names())
for name, options in OPTIONS.items():
    assert ffmpcc_agents.fly(name, short).metrics["success"], name
    policy = ffmpcc_agents.make(name, **options)
    flight = ffmpcc_agents.fly(policy, brief)
    assert flight.metrics["outcome"] == "time_limit" and flight.control == policy.control_modes[0], name
    if "gains" in options:
        assert policy.gains == options["gains"] and not policy.diagnostics()["solver_failed"].any()
    if "tuner" in options:
        assert (flight.channels["gain.body_rate"][0] == 0.05).all()

assert ffmpcc_agents.fly(ffmpcc_agents.make("ffmpcc", solver="casadi"), brief).metrics["solver_failures"] == 0
try:
    with mock.patch.dict(os.environ, ACADOS_SOURCE_DIR="not-built"):  # its flights have tests of their own
        ffmpcc_agents.fly(ffmpcc_agents.make("ffmpcc", solver="acados"), brief)
except ffmpcc_agents.SolverUnavailable as error:
    assert "not-built" in str(error)
else:
    raise AssertionError("the solver was ignored")

told = []
flight = ffmpcc_agents.fly("ffmpcc", short, conditions="field", control="rates", seed=4, on_step=told.append)
assert (flight.policy, flight.control, flight.seed, flight.scenario.conditions.air.wind) == ("ffmpcc", "rates", 4, 4)
assert len(told) == len(flight.time) - 1 and 0 < flight.metrics["solve_time"] < flight.metrics["wall_time"]

many = ffmpcc_env.vector_env([short, brief], num_envs=2)
policy = ffmpcc_agents.make("ffmpcc", threads=1)
observations, infos = many.reset(seed=0)
policy.reset(many.briefings)
for _ in range(8):  # the second world starts anew on the way
    observations, rewards, terminated, truncated, infos = many.step(policy.act(observations))
assert np.allclose(observations["time"][:, 0], [0.16, 0.04])


class Carrot(ffmpcc_agents.DronePolicy):
    control_modes = ("velocity",)

    def __init__(self, reach=3):
        self.reach = reach

    def act(self, observation):
        carrot = self.briefing.course.lane(self.drone, observation["progress"] + self.reach)
        return np.append(2 * (carrot - observation["state"][:3]), 0)


class Cruise(ffmpcc_agents.Policy):
    control_modes = ("velocity",)

    def reset(self, briefing):
        self.speed = briefing.vehicle.max_speed / 7

    def act(self, observations):
        return {agent: [self.speed, 0, 0, 0] for agent in observations}

    def diagnostics(self):
        return {"speed": np.full(3, self.speed)}


assert ffmpcc_agents.fly(ffmpcc_agents.make(Carrot, reach=2), short).metrics["success"]
assert (ffmpcc_agents.fly(Cruise(), short).channels["speed"][0] == 3).all()

env, alone = ffmpcc_env.parallel_env(short, conditions="ideal", control="velocity"), Carrot()
alone.briefing, alone.drone = env.briefing, 0
alone.reset()
assert np.allclose(alone.act(env.reset(seed=0)[0]["drone_0"]), [6, 0, 0, 0], atol=1e-3)
assert env.briefing.control in alone.control_modes

results = ffmpcc_agents.bench(
    {"default": "ffmpcc,threads=1", "loose": ("ffmpcc", {"threads": 1, "gains": {"formation": 30}})},
    [short],
    conditions=["paper"],
    seeds=[5],
    control="rates",
    sweep=("radio.loss", [0, 0.5]),
    out="results",
    workers=1,
    progress=False,
)
assert (len(results.trials), results.sweep, results.missing) == (4, "radio.loss", 0)
assert [row["arrived"] for row in results.summary()] == [1] * 4 and "loose" in str(results)
assert {row["policy"] for row in results.paired(baseline="loose")} == {"default"} and results.plot().axes
assert ffmpcc_agents.Results.load("results").trials == results.trials
ffmpcc_agents.Results(results.trials[:1], "radio.loss", 3).save("results", overwrite=True)
assert len(Path("results/trials.csv").read_text().splitlines()) == 2
assert all(Path(f"results/summary.{kind}").exists() for kind in ("csv", "json", "md", "tex", "png", "pdf"))
