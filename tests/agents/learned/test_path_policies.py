"""A network that was trained on `flat="path"` flies as it did in training, by every route."""

import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

from ffmpcc_agents import demonstrations, fly, from_flat, from_sb3, make, residual_env, sb3_env
from ffmpcc_env import InputError, parallel_env, vector_env
from ffmpcc_env.files.storage import load_archive

torch.set_num_threads(1)
PATH = {"flat": "path", "control": "acceleration"}
WEIGHTS = np.random.default_rng(0).normal(0, 0.1, (117, 4))
SMALL = {"n_steps": 8, "batch_size": 24, "n_epochs": 1, "seed": 0}
BALL = {"type": "sphere", "position": [3, 7, 12], "radius": 1}


@pytest.fixture(scope="module")
def short(make_scenario):
    path = {"type": "waypoints", "points": [[0, 0, 10], [-3, 4, 10], [-2, 9, 10]]}  # so the frame is not the world's
    return make_scenario(path=path, conditions="field", rules={"time_limit": 0.4})


def linear(observations):
    return observations @ WEIGHTS[: observations.shape[1]]


def own_rollout(act, env):
    seen = env.reset(seed=3)[0]
    while env.agents:
        seen = env.step(dict(zip(seen, act(np.array(list(seen.values()))), strict=True)))[0]
    return env.recording().state


@pytest.mark.parametrize(("control", "obstacles"), [("acceleration", []), ("acceleration", [BALL]), ("rates", [])])
def test_the_dict_observation_alone_gives_the_same_view(short, control, obstacles):
    scenario = short.replace(obstacles=obstacles)
    expected = own_rollout(linear, parallel_env(scenario, flat="path", control=control, record=True))
    np.testing.assert_allclose(
        fly(from_flat(linear, control, flat="path"), scenario, seed=3).state, expected, atol=1e-5
    )


def test_an_sb3_model_keeps_its_view_through_every_conversion(short, tmp_path):
    model = PPO("MlpPolicy", sb3_env(vector_env(short, **PATH)), **SMALL).learn(24)
    model.policy.action_net.weight.data *= 50
    expected = own_rollout(
        lambda seen: model.predict(seen, deterministic=True)[0], parallel_env(short, record=True, **PATH)
    )
    model.save(tmp_path / "model.zip")
    loaded = PPO.load(tmp_path / "model.zip")
    converted = from_sb3(model, tmp_path / "mine.npz"), make(str(tmp_path / "mine.npz")), from_flat(model)
    for policy in (*converted, from_sb3(loaded, control="acceleration"), from_flat(loaded, "acceleration")):
        np.testing.assert_allclose(fly(policy, short, seed=3).state, expected, atol=1e-3)
    assert load_archive(tmp_path / "mine.npz", "weights", 3)[0]["version"] == 3
    assert fly(converted[0], short.replace(formation={"drones": 5})).state.shape[1] == 5
    with pytest.warns(UserWarning, match="flies blind"):
        fly(converted[0], short.replace(obstacles=[BALL]))
    with pytest.raises(InputError, match="trained with flat='path'"):
        from_flat(model, flat=True)


@pytest.mark.parametrize(
    ("inputs", "flat", "trained"), [(67, True, "'path'"), (67, None, "'path'"), (74, "path", "True")]
)
def test_a_network_of_the_other_view_is_told_so(short, inputs, flat, trained):
    with pytest.raises(InputError, match=f"takes {inputs} observations, so it was trained with flat={trained}"):
        fly(from_flat(torch.nn.Linear(inputs, 4), "acceleration", flat=flat), short)
    with pytest.raises(ValueError, match=f"If it was trained with flat={trained}"):  # a function does not show its size
        fly(from_flat(lambda seen: seen @ WEIGHTS[:inputs], "acceleration", flat=flat), short)


def test_a_torch_network_flies_with_and_without_obstacles(short):
    assert fly(from_flat(torch.nn.Linear(117, 4), **PATH), short).state.shape[1] == 3
    with pytest.warns(UserWarning, match="flies blind"):
        fly(from_flat(torch.nn.Linear(67, 4), **PATH), short.replace(obstacles=[BALL]))


@pytest.mark.parametrize(
    ("network", "complaint"),
    [(lambda seen: seen[:, :3], r"shape \(3, 3\)"), (lambda seen: seen[:, :4] * np.nan, "NaN or infinity for drone_0")],
)
def test_a_bad_output_is_refused(short, network, complaint):
    with pytest.raises(InputError, match=complaint):
        fly(from_flat(network, **PATH), short)


@pytest.mark.parametrize("flat", [False, "lane"])
def test_a_view_that_is_not_flat_is_refused(short, flat):
    with pytest.raises(InputError, match="flat"):
        from_flat(linear, "rates", flat=flat)
    with pytest.raises(InputError, match="flat"):
        residual_env(short, flat=flat)


def test_demonstrations_hold_the_view_and_the_actions_that_repeat_the_flight(short, tmp_path):
    shown = demonstrations("geometric", short, flat="path", control="velocity", seed=3, out=tmp_path / "shown.npz")
    actions, seen = (
        shown[name].reshape(3, -1, size).swapaxes(0, 1) for name, size in (("actions", 4), ("observations", 67))
    )
    env = vector_env(short, flat="path", control="velocity")
    replayed = [env.reset(seed=3)[0][0], *(env.step(each[None])[0][0] for each in actions[:-1])]
    assert np.abs(actions).max() > 0.05
    np.testing.assert_allclose(replayed, seen, atol=1e-4)
    header = load_archive(tmp_path / "shown.npz", "demonstrations", 2)[0]
    assert (header["version"], header["flat"]) == (2, "path")


def test_a_residual_on_the_path_view_flies_as_in_its_environment(short):
    options = {"policy": "mpcc", "flat": "path", "control": "rates"}
    model = PPO("MlpPolicy", sb3_env(residual_env(short, api="vector", **options)), **SMALL)
    model.policy.action_net.weight.data *= 50
    env = residual_env(short, record=True, **options)
    expected = own_rollout(lambda seen: model.predict(seen, deterministic=True)[0], env)
    np.testing.assert_allclose(fly(from_sb3(model), short, seed=3, control="rates").state, expected, atol=1e-3)
