"""The training of `neural`: its gradient is compared with finite differences of the environment."""

import copy

import numpy as np
import pytest
import torch

from ffmpcc_agents import fly, make
from ffmpcc_agents.learned.network import NetworkSet
from ffmpcc_agents.learned.neural.inputs import ENCOUNTER_COLUMNS, OWN_COLUMNS
from ffmpcc_agents.learned.neural.networks import run_networks
from ffmpcc_agents.training import loop
from ffmpcc_agents.training.neural.losses import ERROR_UNIT, NEAR_MISS_GAP, _team_errors, flight_loss, plan_loss
from ffmpcc_agents.training.neural.networks import Networks
from ffmpcc_agents.training.neural.replay import replay
from ffmpcc_agents.training.neural.rollout import WorldGroup, collect_rollout
from ffmpcc_agents.training.neural.scenarios import draw_scenario, draw_scenarios
from ffmpcc_env import load_scenario

pytestmark = pytest.mark.usefixtures("one_thread")


@pytest.fixture
def one_thread():
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def networks():
    """The torch networks, with the weights that ship."""
    module = Networks()
    for name, part in make("neural").weights.parts.items():
        for layer, weights, biases in zip(module.parts[name][::2], part.weights, part.biases, strict=True):
            layer.load_state_dict({"weight": torch.tensor(weights.T), "bias": torch.tensor(biases)})
    return module


def group(networks, scenario, steps):
    flown = WorldGroup([scenario], 1, NetworkSet(networks.to_numpy(), {}), 0)
    collect_rollout([flown], steps)
    return flown


def test_the_networks_that_learn_are_those_that_fly(networks):
    flown = group(networks, load_scenario("forest"), 150)
    (step,), _ = collect_rollout([flown], 1)
    assert len(step.encounters) > 3
    pace, pilot, inputs = networks(step, step.own, step.messages, step.encounters)
    outputs = run_networks(networks.to_numpy(), flown.policy.last_inputs)
    for ours, theirs in zip((pace, pilot, networks.parts["planner"](inputs)), outputs, strict=True):
        np.testing.assert_allclose(ours.detach(), theirs, atol=1e-4)


def test_the_errors_that_it_trains_on_are_the_referees(networks):
    flown = group(networks, load_scenario("sine_triangle", {"base": "ideal", "air": {"gust": 7}}), 60)
    believed, true = [], []
    for _ in range(150):
        truth = flown.env.truth()
        (step,), _ = collect_rollout([flown], 1)
        true.append([truth.formation_error.mean(), truth.path_error.mean()])
        believed.append([each.mean() for each in _team_errors(step.own[None, None], step.tau[None, None])])
    assert np.mean(true, axis=0).min() > ERROR_UNIT / 3
    assert np.mean(believed, axis=0) == pytest.approx(np.mean(true, axis=0), rel=0.15)


@pytest.mark.parametrize("vehicle", ["paper", "hummingbird"])
def test_the_gradient_is_the_environments_own_by_finite_differences(networks, make_scenario, monkeypatch, vehicle):
    monkeypatch.setattr("ffmpcc_agents.training.neural.replay.DISCOUNT", 1)
    monkeypatch.setattr("ffmpcc_agents.training.neural.replay.MAX_GRADIENT_NORM", 1e12)
    path = {"type": "spiral", "radius": 25, "turns": 0.6}
    place = make_scenario(path=path).course.lane(1, 40)
    trunk = {"type": "cylinder", "position": [place[0] + 0.3, place[1]], "radius": 0.3}
    start = group(networks, make_scenario(path=path, vehicle=vehicle, obstacles=[trunk]), 75)

    def figures():
        (flown := copy.deepcopy(start)).policy.weights = NetworkSet(networks.to_numpy(), {})
        result = replay(networks, collect_rollout([flown], 25)[0])
        assert result.encounters[-1, ENCOUNTER_COLUMNS["time"]] > 0
        offsets = result.own[..., OWN_COLUMNS["position_error"]].mean((0, 1))
        return torch.stack([result.tau[-1].mean(), *offsets, *result.encounters[-1, ENCOUNTER_COLUMNS["gap"]]])

    exact, ratios = figures(), []
    for part, output, figure in (("pace", 0, 0), ("pilot", 0, 1), ("pilot", 1, 2), ("pilot", 2, 3), ("pilot", 1, 4)):
        bias, ends = networks.parts[part][-1].bias, []
        (gradient,) = torch.autograd.grad(exact[figure], bias, retain_graph=True)
        for change in (0.005, -0.005):
            bias.data[output] += change
            ends.append(figures()[figure].item())
            bias.data[output] -= change
        ratios.append(gradient[output].item() / ((ends[0] - ends[1]) / 0.01))
    assert ratios == pytest.approx([1] * 5, abs=0.15)


def test_the_cost_pushes_a_drone_away_from_what_it_is_about_to_pass_closely(networks):
    flown = group(networks, load_scenario("forest"), 100)
    result = replay(networks, collect_rollout([flown], 60)[0])
    (slopes,) = torch.autograd.grad(flight_loss(result, [flown.shape], 1), result.encounters)
    gap, time, slope = (
        result.encounters[:, ENCOUNTER_COLUMNS["gap"]],
        result.encounters[:, ENCOUNTER_COLUMNS["time"]],
        slopes[:, ENCOUNTER_COLUMNS["gap"]],
    )
    close = (gap < NEAR_MISS_GAP) & (time > 0)
    assert 0 < close.sum() < len(close)
    assert (slope[close] < 0).all()
    assert (slope[~close] == 0).all()


def test_the_planners_loss_is_least_for_the_plan_that_comes_true(networks):
    steps, _ = collect_rollout([group(networks, load_scenario("spiral_triangle_line"), 20)], 150)
    result, bias = replay(networks, steps), networks.parts["planner"][-1].bias
    least = plan_loss(networks, result, steps).item()
    for output in range(len(bias)):
        for change in (0.5, -0.5):
            bias.data[output] += change
            assert plan_loss(networks, result, steps).item() > least
            bias.data[output] -= change


def test_its_scenarios_repeat_and_hold_every_vehicle_and_condition():
    drawn = draw_scenarios(1_000_000, 40, 2, False)
    assert drawn[7] == draw_scenario(1_000_007, 2, False)
    assert len({each.vehicle for each in drawn}) == 5
    assert {each.conditions.air.wind > 0 for each in drawn} == {False, True}
    assert max(each.conditions.sensing_delay + each.conditions.actuation_delay for each in drawn) > 0.06


def test_it_learns_to_set_off_from_nothing_and_resumes(cli, monkeypatch, make_scenario):
    arguments, save = ("train", "neural", "--scenarios", 2, "--steps", 15_000, "--threads", 1), loop.save_checkpoint

    def stop(checkpoint, path):
        save(checkpoint, path)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(loop, "CHECKPOINT_PERIOD", 0)
        patch.setattr(loop, "save_checkpoint", stop)
        assert cli(*arguments)[0] == 130
    assert cli(*arguments)[0] == 0
    flight = fly("results/neural/policy.npz", make_scenario(rules={"time_limit": 2}))
    assert (flight.state[-1, :, 0] - flight.state[0, :, 0]).min() > 0.3
