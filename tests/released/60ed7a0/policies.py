"""Policies, extensions of the MPC and its gradients, as a user of the release wrote them."""

from pathlib import Path

import casadi
import numpy as np
import torch

import ffmpcc_agents
import ffmpcc_env

short = ffmpcc_env.Scenario(
    name="short", path={"type": "line", "length": 4}, formation={"keyframes": [{"shape": "triangle", "size": 4}]}
)
brief = short.replace(rules={"time_limit": 0.1})

MPC = {
    "solver": "simd",
    "threads": 1,
    "precision": "float32",
    "estimator": True,
    "latency": 0.02,
    "stages": 20,
    "stage_time": 0.05,
    "extend": None,  # each extended problem has to be compiled, so only one is flown, below
}
CONTOURING = {
    "heading": "fit",
    "heading_prior": 2,
    "team_progress": True,
    "team_pace": True,
    "delay_compensation": True,
    "discount_stale": True,
    "infer_plans": False,
    "clearance": 1.0,
    "max_progress_acceleration": 20,
    "formation_fade": 1,
    "least_thrust": 0.5,
    "obstacle_margin": 0.4,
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
TUNED = {"tuner": lambda observation, look_ahead: {"body_rate": 0.05}}
OPTIONS = {
    "ffmpcc": MPC | CONTOURING | {"precision": "float64"},
    "ffmpcc_paper": MPC | CONTOURING | TUNED,
    "mpcc": MPC | CONTOURING,
    "pmm_nmpc": MPC,
    "ffmpcc_adaptive": MPC | CONTOURING | {"tuner": None},
    "ffmpcc_learned": MPC | CONTOURING,
    "neural": {},
}
assert set(OPTIONS) <= set(ffmpcc_agents.policy_names())
for name in ("ffmpcc_paper", "ffmpcc_adaptive", "neural"):
    assert ffmpcc_agents.fly(name, short).metrics["success"], name
for name, options in OPTIONS.items():
    policy = ffmpcc_agents.make(name, **options)
    flight = ffmpcc_agents.fly(policy, brief)
    assert flight.metrics["outcome"] == "time_limit" and not flight.metrics["solver_failures"], name
    for option in options.keys() - {"gains"}:
        assert getattr(policy.options, option) == options[option], (name, option)
    if name == "ffmpcc_adaptive":
        assert {"clock_shift", "obstacle_margin"} <= set(flight.channels)

states = np.zeros((3, 13))
states[:, :3], states[:, 3], states[:, 7] = short.course.places(2.0), 1, 5
flight = ffmpcc_agents.fly(
    "ffmpcc", short, vehicle={"mass": 1.3}, control_rate=100, forces=lambda truth: np.ones((3, 3)), states=states
)
assert flight.metrics["completion_time"] < 0.5 and (flight.scenario.vehicle.mass, flight.control_period) == (1.3, 0.01)

results = ffmpcc_agents.bench(
    "geometric", brief, vehicle="hummingbird", simulator="rotorpy", control_rate=25, seeds=1, workers=1, progress=False
)
assert results.score == 2 and results.trials[0]["simulator"] == "rotorpy" and results.trials[0]["cost"] > 100
Path("taken").write_text("")
for suite in ("paper", "field", "harsh", "indoor", "clutter"):  # each is planned, and stopped before its flights
    try:
        ffmpcc_agents.bench("geometric", suite=suite, seeds=1, workers=1, out="taken")
    except ffmpcc_env.InputError as error:
        assert "taken already exists" in str(error)
    else:
        raise AssertionError("a file was taken for a folder")

network = torch.nn.Linear(74, 4)
torch.nn.init.zeros_(network.weight), torch.nn.init.zeros_(network.bias)
for hovering in (network, lambda observations: np.zeros((len(observations), 4))):
    flight = ffmpcc_agents.fly(ffmpcc_agents.from_flat(hovering, "rates", control_rate=50), brief)
    assert flight.control == "rates" and flight.metrics["max_speed"] < 0.01


# A cost term, a limit and a parameter of the user's own.
def gentle(problem):
    states = problem.position, problem.attitude, problem.velocity, problem.rates, problem.thrusts
    assert casadi.vertcat(*states, problem.progress, problem.progress_speed).numel() == 19
    assert casadi.vertcat(problem.progress_acceleration, problem.thrust_rates).numel() == 5
    assert (problem.lag_error.numel(), problem.contour_error.numel()) == (1, 3)
    problem.add_cost("speed", weight=0.01, residual=problem.velocity - problem.add_parameter("wanted", [3, 0, 0]))
    problem.add_limit(None, problem.thrusts, problem.add_parameter("most_thrust", 20.0))


env, policy = ffmpcc_env.parallel_env(short), ffmpcc_agents.make("ffmpcc", extend=gentle, gains={"speed": 0.05})
observations = env.reset(seed=0)[0]
policy.reset(env.briefing)
policy.set_parameter("most_thrust", np.full(21, 4.0), per_stage=True)
for _ in range(5):
    observations = env.step(policy.act(observations))[0]
solution = policy.solution()
assert (solution.states.shape, solution.inputs.shape, solution.cost.shape) == ((3, 21, 19), (3, 20, 5), (3,))
assert solution.solved.all() and 3.5 < solution.states[:, 1:, 13:17].max() < 4.01 and policy.gains["speed"] == 0.05

# The same controller as a PyTorch layer.
many, layer = (
    ffmpcc_env.vector_env(short, 2),
    ffmpcc_agents.mpc_layer("ffmpcc", tolerance=1e-3, smoothing=0, extend=gentle),
)
assert (layer.gain_names[-1], layer.stages, layer.control_modes) == ("speed", 20, ("rotors", "rates"))
observations = many.reset(seed=0)[0]
layer.reset(many.briefings)
for _ in range(5):  # until the drones have heard each other, an offset has no effect
    controls, plans = layer(observations)
    observations = many.step({"control": controls.numpy(), "plan": plans.numpy()})[0]
gains = layer.gains.clone().requires_grad_()
offset, force, wanted = (torch.full((3,), 0.1, requires_grad=True) for _ in range(3))
controls, plans = layer(observations, gains, offset=offset, force=force, parameters={"wanted": wanted})
assert (controls.shape, plans.shape) == ((2, 3, 4), (2, 3, 21, 3)) and not layer.failed.any()
plans.sum().backward()
assert all(each.grad.abs().sum() > 0 for each in (gains, offset, force, wanted))
replayed = layer.replay(layer.last_step, gains, offset=offset, force=force, parameters={"wanted": wanted})[1]
assert torch.allclose(replayed, plans, atol=1e-3)
