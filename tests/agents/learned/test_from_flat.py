"""A network flies through `from_flat` as it does in its own rollout on the flat view."""

import copy
import json
import sys
import warnings

import numpy as np
import pytest
import torch
from gymnasium.wrappers.vector import NormalizeObservation
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from ffmpcc_agents import bench, fly, from_flat, from_sb3, make, residual_env, sb3_env
from ffmpcc_agents.benchmark.fingerprints import identity_of
from ffmpcc_env import InputError, parallel_env, vector_env

torch.set_num_threads(1)
WEIGHTS = np.random.default_rng(0).normal(0, 0.05, (74, 4))
SMALL = {"n_steps": 8, "batch_size": 24, "n_epochs": 1, "seed": 0}


@pytest.fixture(scope="module")
def short(make_scenario):
    return make_scenario(conditions="paper", rules={"time_limit": 0.4})


def linear(observations):
    return observations @ WEIGHTS


def module(dtype=torch.float32):
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(74, 8), torch.nn.Dropout(0.5), torch.nn.Linear(8, 4)).to(dtype)


class Summing:
    """A recurrent model that ignores `episode_start`, and whose hidden state is not an array."""

    def predict(self, observation, state, episode_start):
        total = 0.1 * linear(observation) + (state["total"] if state else 0)
        return total, {"total": total}


def own_rollout(act, scenario, control="rates"):
    env = parallel_env(scenario, control=control, flat=True, record=True)
    seen = env.reset(seed=3)[0]
    while env.agents:
        seen = env.step(dict(zip(seen, act(np.array(list(seen.values()))), strict=True)))[0]
    return env.recording().state


@pytest.mark.parametrize("control", ["rotors", "rates", "velocity"])
def test_a_function_flies_as_in_the_flat_environment_also_beyond_the_actions_range(short, control):
    def bold(observations):
        return 8 * linear(observations)

    flight = fly(from_flat(bold, control), short, seed=3)
    np.testing.assert_array_equal(flight.state, own_rollout(bold, short, control))


def test_each_drone_of_a_mixed_team_gets_its_own_range(short):
    mixed = short.replace(vehicles=[{"mass": 1.0}, {"mass": 1.3}, {"mass": 1.5}])
    np.testing.assert_array_equal(fly(from_flat(linear, "rates"), mixed, seed=3).state, own_rollout(linear, mixed))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_torch_module_flies_without_dropout_and_stays_in_its_mode(short, dtype):
    network, clone = module(dtype), module(dtype).eval()
    expected = own_rollout(lambda seen: clone(torch.tensor(seen, dtype=dtype)).detach().numpy(), short)
    for each in (network, lambda seen: clone(torch.tensor(seen, dtype=dtype))):
        np.testing.assert_array_equal(fly(from_flat(each, "rates"), short, seed=3).state, expected)
    assert all(each.training for each in network.modules())


@pytest.mark.parametrize("algorithm", [PPO, RecurrentPPO])
def test_a_model_flies_as_in_stable_baselines3s_own_loop_and_goes_to_workers(short, algorithm):
    env = VecNormalize(sb3_env(vector_env(short, control="rates", flat=True)), clip_obs=3)
    kind, sizes = ("MlpPolicy", {}) if algorithm is PPO else ("MlpLstmPolicy", {"lstm_hidden_size": 8})
    model = algorithm(kind, env, policy_kwargs=sizes, **SMALL).learn(48)
    model.policy.action_net.weight.data *= 100
    policy, env.training = from_flat(model), False
    identity = identity_of(policy)
    env.seed(3)
    seen, memory, done = env.reset(), None, np.zeros(3, bool)
    while not done[0]:
        actions, memory = model.predict(seen, memory, done, deterministic=True)
        seen, _, done, infos = env.step(actions)
    workers = 1 if algorithm is PPO else 2
    trial = bench(policy, short, seeds=[3, 4], workers=workers, progress=False).trials[0]
    assert trial["max_speed"] == pytest.approx(infos[0]["metrics"]["max_speed"], rel=1e-4), trial
    assert trial["sfte"] == pytest.approx(infos[0]["metrics"]["sfte"], rel=1e-4)
    assert identity_of(policy) == identity
    model.policy.action_net.bias.data += 1e-3
    assert identity_of(policy) != identity


def test_each_drones_memory_starts_afresh_with_its_world(short):
    scenarios = [short, short.replace(rules={"time_limit": 0.14})]
    env, policy = vector_env(scenarios, control="rates"), from_flat(Summing(), "rates")
    flat, totals = vector_env(scenarios, control="rates", flat=True), np.zeros((2, 3, 4))
    seen, flat_seen = env.reset(seed=0)[0], flat.reset(seed=0)[0]
    policy.reset(env.briefings)
    for step in range(30):
        totals[seen["time"] == 0] = 0
        totals += 0.1 * linear(flat_seen)
        policy = copy.deepcopy(policy) if step == 5 else policy
        seen, flat_seen = env.step(policy.act(seen))[0], flat.step(totals)[0]
        np.testing.assert_allclose(env.truth().states, flat.truth().states, atol=1e-6)


def test_a_copy_has_a_memory_of_its_own(short):
    env, policy = parallel_env(short, control="rates"), from_flat(Summing(), "rates")
    policy.reset(env.briefing)
    seen = env.step(policy.act(env.reset(seed=0)[0]))[0]
    clone = copy.deepcopy(policy)
    np.testing.assert_array_equal(policy.act(seen)["drone_1"]["control"], clone.act(seen)["drone_1"]["control"])


MINE = """
import numpy as np, torch
import ffmpcc_agents
network = torch.nn.Linear(74, 4)
gain = np.load("gain.npy")
def act(observations):
    return gain * observations[:, :4]
policy = ffmpcc_agents.from_flat(act, "rates")
"""


def test_a_policy_in_a_module_runs_and_resumes_until_its_weights_change(short, cli, monkeypatch, tmp_path):
    def load(gain):
        np.save("gain.npy", [gain])
        sys.modules.pop("my_flat", None)

    (tmp_path / "my_flat.py").write_text(MINE)
    monkeypatch.syspath_prepend(tmp_path)
    load(0.1)
    _, printed, _ = cli("run", "line_triangle", "--policy", "my_flat:policy", "--json")
    expected = fly(from_flat(lambda seen: np.array([0.1]) * seen[:, :4], "rates"), "line_triangle")
    assert json.loads(printed)["sfte"] == expected.metrics["sfte"]
    assert "from_flat" in cli("run", "line_triangle", "--policy", "my_flat:network")[2]
    assert "takes no options" in cli("run", "line_triangle", "--policy", "my_flat:policy,gain=2")[2]

    settings = {"seeds": 1, "out": "out", "workers": 1, "progress": False}
    first = bench("my_flat:policy", short, **settings).trials
    load(0.1)
    assert bench("my_flat:policy", short, **settings).trials == first  # with its wall time: not flown again
    load(0.2)
    with pytest.raises(InputError, match="other settings"):
        bench("my_flat:policy", short, **settings)


class Forgetful:
    def predict(self, observation, state, episode_start):
        return linear(observation)


@pytest.mark.parametrize(
    ("network", "cause"),
    [
        (lambda seen: np.zeros(4), r"shape \(4,\) for 3 observations"),
        (lambda seen: np.zeros((3, 8)), "return the means"),
        (lambda seen: None, "NoneType"),
        (lambda seen: {"action": linear(seen)}, "dict"),
        (lambda seen: np.array([[0], [np.nan], [0]]) * np.ones(4), "NaN or infinity for drone_1 at 0.00 s"),
        (torch.nn.GRU(74, 4), "tuple of 2.*predict"),
        (Forgetful(), r"the pair \(actions, state\)"),
        (Summing, "the class Summing"),
        ("model.zip", "this is a str"),
    ],
)
def test_a_bad_network_is_refused_with_the_cause(short, network, cause):
    with pytest.raises(InputError, match=cause):
        fly(from_flat(network, "rates"), short)


def test_a_networks_own_error_says_what_it_was_given(short):
    with pytest.raises(RuntimeError, match="given 74 flat observations"):
        fly(from_flat(torch.nn.Linear(63, 4), "rates"), short)


def test_what_cannot_be_known_or_reproduced_is_refused(short):
    worlds = vector_env(short, control="rates", flat=True, control_rate=25)
    normalised, model = NormalizeObservation(worlds), PPO("MlpPolicy", sb3_env(worlds))
    for call, cause in [
        (lambda: from_flat(linear), "say which control"),
        (lambda: from_flat(linear, "rates", control_rate=0), "from 10 to 200"),
        (lambda: from_flat(model, "rotors"), "has rates control"),
        (lambda: from_flat(model, control_rate=50), "has 25 Hz"),
        (lambda: from_flat(PPO("MlpPolicy", sb3_env(normalised))), "changes the model's obs"),
        (lambda: from_flat(PPO("MlpPolicy", sb3_env(residual_env(short, api="vector")))), "is a residual"),
        (lambda: from_sb3(RecurrentPPO("MlpLstmPolicy", sb3_env(worlds))), r"from_flat\(model\)"),
        (lambda: fly(from_flat(model), "tower_cube", control_rate=25), "takes 74 observations"),
        (lambda: fly(module(), short), "from_flat"),
        (lambda: bench(model, short), "from_flat"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


def test_a_trained_policy_warns_at_another_rate_than_its_own(short, tmp_path):
    model = PPO("MlpPolicy", sb3_env(vector_env(short, control="rates", flat=True, control_rate=25)))
    from_sb3(model, tmp_path / "slow.npz")
    slow = [from_flat(model), from_flat(linear, "rates", control_rate=25), make(str(tmp_path / "slow.npz"))]
    usual = [from_flat(linear, "rates"), "ppo", "ffmpcc_learned"]
    for policies, trained, other in ((slow, 25, 50), (usual, 50, 25)):
        for policy in policies:
            with pytest.warns(match=f"trained at {trained} Hz, and is flown at {other} Hz"):
                fly(policy, short, control_rate=other)
            with warnings.catch_warnings(action="error", category=UserWarning):
                fly(policy, short, control_rate=trained)
