"""The MLP runner against torch and NumPy, and both versions of the weights file."""

import itertools
import sys
import types

import numpy as np
import pytest
import torch

from ffmpcc_agents import make
from ffmpcc_agents.benchmark.trials import PolicyEntry
from ffmpcc_agents.learned import policies
from ffmpcc_agents.learned.network import Actor, Mlp, NetworkSet
from ffmpcc_agents.training.learner import make_torch_mlp, to_numpy_mlp
from ffmpcc_env import InputError
from ffmpcc_env.files.storage import load_archive, save_archive

TASKS = {"toy": {"body": (7, 3), "head": (3, 2)}}


def toy_weights(seed=0):
    torch.manual_seed(seed)
    parts = {"body": to_numpy_mlp(make_torch_mlp([7, 9, 3])), "head": to_numpy_mlp(make_torch_mlp([3, 2]))}
    return NetworkSet(parts, {"task": "toy", "seed": seed})


@pytest.fixture
def file(tmp_path):
    toy_weights().save(tmp_path / "toy.npz")
    return tmp_path / "toy.npz"


@pytest.mark.parametrize("sizes", [(1, 1), (3, 5, 2), (4, 8, 8, 4), (37, 66, 19, 7)])
def test_it_computes_what_torch_does(sizes):
    torch.manual_seed(0)
    network, inputs = make_torch_mlp(sizes), 8 * torch.randn(15, sizes[0])  # to both sides of the hard swish's bends
    np.testing.assert_allclose(to_numpy_mlp(network)(inputs.numpy()), network(inputs).detach(), atol=1e-5)


def test_a_row_does_not_depend_on_its_batch_to_the_bit():
    torch.manual_seed(0)
    network, inputs = to_numpy_mlp(make_torch_mlp([37, 66, 19, 7])), torch.randn(11, 37).numpy()
    alone = np.concatenate([network(row[None]) for row in inputs])
    for rows in (slice(None), slice(1, None), slice(3, 6), slice(None, None, -1), slice(0, 0)):
        np.testing.assert_array_equal(network(inputs[rows]), alone[rows])


def test_inputs_of_another_size_never_reach_the_kernel():
    with pytest.raises(ValueError, match=r"rows of 7 inputs, but got the shape \(7, 6\)"):
        toy_weights().parts["body"](np.zeros((7, 6)))


def random_actor():
    rng, sizes = np.random.default_rng(0), [7, 10, 6, 4]
    weights = [0.3 * rng.normal(size=pair) for pair in itertools.pairwise(sizes)]
    mlp = Mlp(weights, [0.1 * rng.normal(size=size) for size in sizes[1:]], ["tanh", "relu", "none"])
    return Actor(mlp, rng.normal(size=7), rng.uniform(1, 2, 7), 1.5, {"task": "controller", "control": "rates"})


def test_an_actor_computes_its_formula_in_float64_whatever_the_batch():
    actor, observations = random_actor(), 3 * np.random.default_rng(1).normal(size=(9, 7)).astype(np.float32)
    (w0, w1, w2), (b0, b1, b2), _ = actor.mlp
    hidden = np.tanh(((observations - actor.mean) / actor.spread).clip(-1.5, 1.5) @ w0 + b0)
    expected = (np.maximum(hidden @ w1 + b1, 0) @ w2 + b2).clip(-1, 1)
    np.testing.assert_allclose(actor(observations), expected, rtol=0, atol=1e-14)
    np.testing.assert_array_equal(actor(observations)[2:5], actor(observations[2:5]))


@pytest.mark.parametrize(
    ("header", "arrays"),
    [
        ({"activations": []}, {}),
        ({"activations": ["hard_swish", "relu", "none"]}, {}),
        ({}, {"weights.1": np.zeros((9, 6))}),
        ({}, {"biases.2": np.full(4, np.inf)}),
        ({}, {"mean": np.zeros(6), "spread": np.ones(6)}),
        ({}, {"mean": np.full(7, np.nan)}),
        ({}, {"spread": np.zeros(7)}),
    ],
)
def test_a_damaged_actor_is_refused(tmp_path, header, arrays):
    random_actor().save(file := tmp_path / "actor.npz")
    assert Actor.load(file).sizes == (7, 4)
    whole = load_archive(file, "weights", 1)
    save_archive(file, "weights", 1, whole[0] | header, whole[1] | arrays, overwrite=True)
    with pytest.raises(InputError, match=r"actor\.npz: the weights are damaged"):
        Actor.load(file)


def test_a_file_gives_back_what_was_saved_and_is_not_overwritten_unasked(file):
    np.testing.assert_equal(tuple(NetworkSet.load(file, TASKS)), tuple(toy_weights()))
    with pytest.raises(InputError, match="already exists"):
        toy_weights(1).save(file)


@pytest.mark.parametrize(
    ("header", "arrays"),
    [
        ({"about": None}, {}),
        ({"about": {"task": "other"}}, {}),
        ({"about": {"task": ["toy"]}}, {}),
        ({"layers": {"body": 2}}, {}),
        ({"layers": {"body": 1, "head": 1}}, {}),
        ({"layers": {"body": 3, "head": 1}}, {}),
        ({"layers": {"body": 0, "head": 1}}, {}),
        ({"layers": {"body": "2", "head": 1}}, {}),
        ({}, {"body.weights.1": np.zeros((8, 3))}),
        ({}, {"body.weights.0": np.zeros((6, 9))}),
        ({}, {"body.weights.0": np.float32(1)}),
        ({}, {"head.biases.0": np.zeros((2, 1))}),
        ({}, {"head.biases.0": np.array([0, np.nan])}),
        ({}, {"head.biases.0": np.array([0, 1e300])}),
        ({}, {"head.biases.0": np.array(["a", "b"])}),
    ],
)
def test_a_damaged_file_is_refused(file, toy_task, header, arrays):
    whole = load_archive(file, "weights", 2)
    save_archive(file, "weights", 2, whole[0] | header, whole[1] | arrays, overwrite=True)
    with pytest.raises(InputError, match=r"toy\.npz: the weights are damaged"):
        make(str(file))


@pytest.fixture
def toy_task(monkeypatch):
    def policy_of(weights, **options):
        return types.SimpleNamespace(reset=print, act=print, seed=weights.about["seed"], options=options)

    monkeypatch.setitem(sys.modules, "toy_task", types.SimpleNamespace(SIZES=TASKS["toy"], policy_of=policy_of))
    monkeypatch.setattr(policies, "TASK_MODULES", {"unused": "is_never_imported", "toy": "toy_task"})


def test_a_file_makes_the_policy_of_its_task_and_the_benchmark_knows_it_by_its_content(file, toy_task):
    assert make(str(file), speed=3).options == {"speed": 3}
    before = PolicyEntry.parse(str(file)).identity
    assert PolicyEntry.parse(str(file)).identity == before
    toy_weights(1).save(file, overwrite=True)
    assert make(str(file)).seed == 1
    assert PolicyEntry.parse(str(file)).identity != before


def test_a_file_of_a_later_version_asks_for_an_upgrade(tmp_path):
    save_archive(tmp_path / "later.npz", "weights", 4, {}, {}, overwrite=False)
    with pytest.raises(InputError, match=r"version 4.*up to 3\. Upgrade"):
        make(str(tmp_path / "later.npz"))
