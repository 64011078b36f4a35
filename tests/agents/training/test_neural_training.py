"""The training of `neural`: its flights, its gradient, its losses and its checkpoints."""

import copy

import numpy as np
import pytest
import torch
from torch.nn.utils import parameters_to_vector

from ffmpcc_agents import fly, make
from ffmpcc_agents.learned.neural.inputs import ENCOUNTER_COLUMNS, OWN_COLUMNS
from ffmpcc_agents.training import loop
from ffmpcc_agents.training.learner import TrainingSettings
from ffmpcc_agents.training.neural import rollout
from ffmpcc_agents.training.neural.learner import NeuralLearner
from ffmpcc_agents.training.neural.losses import (
    ERROR_UNIT,
    NEAR_MISS_GAP,
    _fields,
    _team_errors,
    flight_loss,
    plan_loss,
)
from ffmpcc_agents.training.neural.networks import Networks
from ffmpcc_agents.training.neural.rollout import WorldGroup, _TeamClipping, fly_rollout
from ffmpcc_agents.training.neural.scenarios import draw_scenario, draw_scenarios, with_sensing_delay_only
from ffmpcc_agents.training.run_folder import open_run_folder
from ffmpcc_env import load_scenario, vector_env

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
    flown = WorldGroup([scenario], 1, 0)
    with torch.no_grad():
        fly_rollout(networks, [flown], steps)
    return flown


def test_it_flies_as_the_policy_does(networks):
    scenario = with_sensing_delay_only(load_scenario("forest", "harsh"))
    flown, env, policy = group(networks, scenario, 100), vector_env(scenario, 1, control="rates"), make("neural")
    observations, _ = env.reset(seed=0)
    policy.reset(env.briefings)
    for _ in range(100):
        observations = env.step(policy.act(observations))[0]
    assert len(policy.last_inputs.encounters.inputs) > 0
    np.testing.assert_allclose(flown.env.states, env.truth().states, atol=1e-3)
    np.testing.assert_allclose(flown.observations["neighbours"]["plan"], observations["neighbours"]["plan"], atol=1e-3)


def test_the_errors_that_it_trains_on_are_the_referees(networks):
    flown = group(networks, load_scenario("sine_triangle", {"base": "ideal", "air": {"gust": 7}}), 60)
    believed, true = [], []
    for _ in range(150):
        truth = flown.env.truth()
        with torch.no_grad():
            step, _ = fly_rollout(networks, [flown], 1)
        true.append([truth.formation_error.mean(), truth.path_error.mean()])
        believed.append([each.mean() for each in _team_errors(_fields(step.own[None]), step.tau[None])])
    assert np.mean(true, axis=0).min() > ERROR_UNIT / 3
    assert np.mean(believed, axis=0) == pytest.approx(np.mean(true, axis=0), rel=0.15)


@pytest.mark.parametrize(("vehicle", "latency"), [("paper", 0), ("hummingbird", 0.05)])
def test_the_gradient_agrees_with_finite_differences(networks, make_scenario, monkeypatch, vehicle, latency):
    monkeypatch.setattr(rollout, "DISCOUNT", 1)
    monkeypatch.setattr(rollout, "MAX_GRADIENT_NORM", 1e12)
    path, conditions = {"type": "spiral", "radius": 25, "turns": 0.6}, {"base": "ideal", "sensing_delay": latency}
    place = make_scenario(path=path).course.lane(1, 40)
    trunk = {"type": "cylinder", "position": [place[0] + 0.3, place[1]], "radius": 0.3}
    start = group(networks, make_scenario(path=path, vehicle=vehicle, obstacles=[trunk], conditions=conditions), 75)

    def figures():
        result, _ = fly_rollout(networks, [copy.deepcopy(start)], 25)
        assert result.encounters[-1, ENCOUNTER_COLUMNS["time"]] > 0
        offsets = result.own[..., OWN_COLUMNS["position_error"]].mean((0, 1))
        return torch.stack([result.tau[-1].mean(), *offsets, *result.encounters[-1, ENCOUNTER_COLUMNS["gap"]]])

    exact, ratios = figures(), []
    for part, output, figure in (("pace", 0, 0), ("pilot", 0, 1), ("pilot", 1, 2), ("pilot", 2, 3), ("pilot", 1, 4)):
        bias, ends = networks.parts[part][-1].bias, []
        (gradient,) = torch.autograd.grad(exact[figure], bias, retain_graph=True)
        for change in (0.005, -0.005):
            bias.data[output] += change
            with torch.no_grad():
                ends.append(figures()[figure].item())
            bias.data[output] -= change
        ratios.append(gradient[output].item() / ((ends[0] - ends[1]) / 0.01))
    assert ratios == pytest.approx([1] * 5, abs=0.08)


def test_clipping_scales_the_gradient_that_a_team_carries_back():
    """The drones are integrators under feedback, for which the gradient can be clipped by hand."""
    clipping, gain, limit = _TeamClipping(torch.tensor([0, 0, 2]), 1000.0), torch.tensor([[2.0], [0.5], [0.1]]), 10.0
    pushes, position = torch.zeros(8, 3, 1, dtype=torch.float64, requires_grad=True), torch.zeros(3, 1).double()
    loss, roll = 0, torch.eye(5)[1]
    for push in pushes:
        seen = position.clone().requires_grad_()
        seen.register_hook(clipping.restore_by_states)
        actions = (gain * seen + push) * roll
        actions.register_hook(clipping.clip_by_actions)
        loss, position = loss + seen.sum(), position + actions[:, 1:2]
    loss.backward()
    expected = np.zeros((8, 3))
    for step in range(6, -1, -1):
        expected[step] = 1 + (1 + gain.numpy()[:, 0]) * expected[step + 1]
        for team in (slice(0, 2), slice(2, 3)):
            expected[step, team] *= min(1, limit / expected[step, team].max())
    assert expected[:4, 0] == pytest.approx(limit)
    assert expected[:, 2].max() < limit
    np.testing.assert_allclose(pushes.grad[..., 0], expected, rtol=1e-6)


@pytest.mark.parametrize("order", [1, -1])
def test_soap_and_the_adam_of_earlier_releases_continue_from_each_others_checkpoints(tmp_path, order):
    learners = [NeuralLearner(TrainingSettings(0, 1000, 2, 1)) for _ in range(2)]
    learners[0].optimiser = torch.optim.Adam(learners[0].module.parameters())
    first, second = learners[::order]

    def update(learner):
        for parameter in learner.module.parameters():
            parameter.grad = torch.ones_like(parameter)
        learner.optimiser.step()

    update(first)
    loop.save_checkpoint(loop.take_checkpoint(first, {"steps": 1, "curve": []}), tmp_path / "checkpoint.npz")
    loop.load_checkpoint(second, tmp_path / "checkpoint.npz")
    update(second)
    changes = parameters_to_vector(first.module.parameters()) - parameters_to_vector(second.module.parameters())
    assert all(each["step"] == 2 for each in second.optimiser.state.values())
    assert 0 < changes.min() <= changes.max() < 2 * second.optimiser.param_groups[0]["lr"]


def test_the_cost_pushes_a_drone_away_from_what_it_is_about_to_pass_closely(networks):
    flown = group(networks, load_scenario("forest"), 100)
    result, _ = fly_rollout(networks, [flown], 60)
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
    with torch.no_grad():
        result, _ = fly_rollout(networks, [group(networks, load_scenario("spiral_triangle_line"), 20)], 150)
    bias = networks.parts["planner"][-1].bias
    least = plan_loss(networks, result).item()
    for output in range(len(bias)):
        for change in (0.5, -0.5):
            bias.data[output] += change
            assert plan_loss(networks, result).item() > least
            bias.data[output] -= change


def test_its_scenarios_repeat_and_hold_every_vehicle_and_condition():
    drawn = draw_scenarios(1_000_000, 40, 2, False)
    assert drawn[7] == draw_scenario(1_000_007, 2, False)
    assert len({each.vehicle for each in drawn}) == 5
    assert {each.conditions.air.wind > 0 for each in drawn} == {False, True}
    assert max(each.conditions.sensing_delay for each in drawn) > 0.06


def test_all_the_latency_must_lie_in_the_sensing():
    harsh = load_scenario("line_triangle", "harsh")
    moved = with_sensing_delay_only(harsh).conditions
    assert (moved.sensing_delay, moved.actuation_delay) == (pytest.approx(0.05), 0)
    assert moved.replace(sensing_delay=0.03, actuation_delay=0.02) == harsh.conditions
    with pytest.raises(ValueError, match="actuation delay"):
        WorldGroup([harsh], 1, 0)


def test_it_learns_to_set_off_from_nothing_and_resumes(cli, monkeypatch, make_scenario):
    arguments, save = ("train", "neural", "--scenarios", 2, "--steps", 4000, "--threads", 1), loop.save_checkpoint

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


def test_a_folder_with_the_default_length_of_an_earlier_release_resumes(cli, tmp_path):
    with open_run_folder(
        tmp_path / "old", "training", {"task": "neural", "seed": 0, "steps": 3_500_000, "scenarios": 2}
    ):
        checkpoint = loop.take_checkpoint(
            NeuralLearner(TrainingSettings(0, 1, 2, 1)), {"steps": 3_499_999, "curve": []}
        )
        checkpoint.state["seconds"] = 0
        loop.save_checkpoint(checkpoint, tmp_path / "old" / "checkpoint.npz")
    arguments = "train", "neural", "--scenarios", 2, "--threads", 1, "--out", tmp_path / "old"
    assert "was begun with another steps" in cli(*arguments)[2]
    assert cli(*arguments, "--quick")[0] == 0
    assert make(str(tmp_path / "old" / "policy.npz")).describe()["steps"] > 3_500_000
