"""`differentiable_env` flies as `vector_env` does, and its gradients are the central differences of `vector_env`."""

import copy
import runpy
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch

from ffmpcc_agents import differentiable_env
from ffmpcc_env import InputError, load_scenario, vector_env
from ffmpcc_env.compiler.derivatives import tape

ROOT = Path(__file__).parents[3]
WORLDS, STEPS = 5, 25
PATH = {"flat": "path", "control": "acceleration"}
TURNING = "sine_triangle_line_triangle"
# Changes to "line_triangle": one drone; one drone in another's downwash; and an obstacle within a metre of each drone.
ALONE = {"formation": {"drones": 1, "keyframes": [{"offsets": [[0, 0, 0]]}]}}
STACKED = {"formation": {"drones": 2, "keyframes": [{"offsets": [[0, 0, 0], [0, 0.1, 1.2]]}]}}
CROWDED = {
    "formation": {"drones": 2, "keyframes": [{"offsets": [[0, 2, 0], [0, -2, 0]]}]},
    "obstacles": [
        {"type": "sphere", "position": [0.3, 4.0, 10.2], "radius": 1.0},
        {"type": "box", "position": [0.2, -4.1, 10], "size": [2, 2, 2], "yaw": 0.3},
    ],
}


def arrays(observations):
    """Return the real numbers of an observation as a list of tensors."""
    if isinstance(observations, dict):
        return [each for value in observations.values() for each in arrays(value)]
    return [each for each in [torch.as_tensor(observations)] if each.is_floating_point()]


def step(env, action):
    """Step either kind of environment, and return its observations, rewards, states and thrusts as tensors."""
    if hasattr(env, "detach"):
        observations, rewards, *_ = env.step(action)
        return arrays(observations), rewards, env.states, env.thrusts
    plain = {key: each.numpy() for key, each in action.items()} if isinstance(action, dict) else action.numpy()
    observations, *_, infos = env.step(plain)
    infos, truth = infos.get("final_info", infos), env.truth()
    rewards = infos.get("rewards", np.zeros(truth.progress.shape))
    return arrays(observations), *(torch.tensor(each) for each in (rewards, truth.states, truth.thrusts))


def random_actions(env, steps=STEPS):
    """Return actions that wander about a hover."""
    space, generator = env.action_space, torch.Generator().manual_seed(0)
    flat = not hasattr(space, "keys")
    shape = (space if flat else space["control"]).shape
    noise = [torch.randn(count, *shape, generator=generator, dtype=torch.float64) for count in (1, steps)]
    actions = 0.1 * (noise[0] + noise[1])
    return actions if flat else 3 * actions + torch.tensor(env.unwrapped._world.ranges["hover"].copy())


def losses(env, actions, as_action=lambda step, action: action):
    """Return (3, worlds) random linear functions of a flight's observations, of its rewards and of its true states."""
    env.reset(seed=1)
    generator, totals = torch.Generator().manual_seed(1), [0, 0, 0]
    for count, action in enumerate(actions):
        observations, rewards, *true = step(env, as_action(count, action))
        for kind, results in enumerate([observations, [rewards], true]):
            for each in results:
                weights = torch.randn(each.shape, generator=generator, dtype=torch.float64)
                totals[kind] = totals[kind] + (each * weights).reshape(len(each), -1).sum(1)
    return torch.stack(totals)


def check_gradients(env, plain, function, inputs, changes):
    """Check `function(env, inputs)`, which gives (losses, worlds), against its central differences in `plain`.

    `changes` has the step of the difference for each loss.
    """
    direction = torch.randn(inputs.shape, generator=torch.Generator().manual_seed(2), dtype=torch.float64)
    values = function(env, variable := inputs.clone().requires_grad_())
    ends = {step: [function(plain, inputs + side * step * direction) for side in (1, -1)] for step in set(changes)}
    np.testing.assert_allclose(values.detach(), function(plain, inputs), rtol=1e-6)
    for index, (loss, change) in enumerate(zip(values, changes, strict=True)):
        differences = (ends[change][0] - ends[change][1])[index] / (2 * change)
        gradient = torch.autograd.grad(loss.sum(), variable, retain_graph=True)[0]
        found = (gradient * direction).transpose(0, 1).flatten(1).sum(1)
        assert differences.norm() > 1e-4
        assert (found - differences).norm() < 0.01 * differences.norm(), (index, found, differences)


def both(scenario, **options):
    scenario = load_scenario("line_triangle").replace(**scenario) if isinstance(scenario, dict) else scenario
    return differentiable_env(scenario, WORLDS, **options), vector_env(scenario, WORLDS, **options)


CASES = {
    **{
        f"one drone, {mode}": (ALONE, {"conditions": "ideal", "control": mode})
        for mode in ("rotors", "rates", "velocity", "acceleration")
    },
    "path view": (TURNING, {"conditions": "ideal", **PATH}),
    "flat view": (TURNING, {"conditions": "ideal", "flat": True, "control": "rates"}),
    "late messages and delays": (TURNING, {"conditions": "harsh", "control": "velocity"}),
    "harsh path view": (TURNING, {"conditions": "harsh", "reward_weights": "score", **PATH}),
    "downwash as wind": (STACKED, {"conditions": "field", "control": "velocity"}),
    "downwash as a force": (
        STACKED,
        {"conditions": {"air": {"downwash": 1, "downwash_model": "momentum"}}, "control": "velocity"},
    ),
    "obstacles, path view": (CROWDED, {"reward_weights": {"formation": 0, "lane": 0, "progress": 0}, **PATH}),
    "obstacles, flat view": (CROWDED, {"flat": True, "control": "velocity"}),
    "learned messages": (TURNING, {"message_size": 2, "message_only": True, **PATH}),
    "next-step resets": (TURNING, {"conditions": "harsh", "max_cycles": 9, **PATH}),
    "same-step resets": (TURNING, {"max_cycles": 9, "autoreset_mode": "SameStep", "control": "rates"}),
}


@pytest.mark.parametrize(("scenario", "options"), CASES.values(), ids=CASES)
def test_the_gradients_over_25_steps_are_the_central_differences(scenario, options):
    env, plain = both(scenario, **options)
    # A flat observation is rounded to float32, so its difference needs a longer step.
    check_gradients(env, plain, losses, random_actions(plain), (3e-5 if options.get("flat") else 1e-7, 1e-7, 1e-7))


@pytest.mark.parametrize("conditions", ["ideal", "paper"])
@pytest.mark.parametrize("flat", [True, "path"])
def test_a_gradient_passes_through_a_neighbours_messages_and_the_policy(flat, conditions):
    env, plain = both(TURNING, flat=flat, control="acceleration", conditions=conditions)
    size = plain.single_observation_space.shape[-1]
    policy = 0.05 * torch.randn(size, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)

    def first_drones_state(env, pushes):
        """Only the second drone is pushed. There is no downwash, so the first learns of it only by radio."""
        (observations,) = arrays(env.reset(seed=0)[0])
        for push in pushes:
            action = observations.double() @ policy + push[:, None] * torch.tensor([[0.0], [1.0], [0.0]])
            (observations,), _, states, _ = step(env, action)
        return states[:, 0].sum(-1)[None]

    # Without a push the drones would tie, for instance for the nearest neighbour, and the view would jump there.
    pushes = 0.1 * torch.randn(STEPS, WORLDS, 4, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    check_gradients(env, plain, first_drones_state, pushes, [1e-4])


def test_plans_and_messages_keep_their_gradients_when_the_radios_buffers_grow():
    late = {"radio": {"delay": 0.15}}
    env, plain = both(TURNING, control="velocity", conditions=late, message_size=2)

    def as_action(count, numbers):
        action = {"control": numbers[..., :4], "plan": numbers[..., 4:67].unflatten(-1, (21, 3))}
        requests = {"broadcast": torch.ones(WORLDS, 3, dtype=torch.bool)} if count >= 7 else {}  # needs a longer outbox
        return action | {"message": numbers[..., 67:]} | requests

    inputs = torch.randn(16, WORLDS, 3, 69, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    check_gradients(env, plain, lambda env, inputs: losses(env, inputs, as_action), inputs, [1e-7] * 3)


def test_no_gradient_crosses_a_reset_and_the_other_worlds_keep_theirs():
    env = differentiable_env(TURNING, 3, conditions="harsh", **PATH)
    env.reset(seed=0)
    early = torch.full((3, 3, 4), 0.1, requires_grad=True)
    for _ in range(8):
        env.step(early)
    env.reset(options={"reset_mask": np.array([False, True, False])})
    loss = 0
    for _ in range(8):
        observations, rewards, *_ = env.step(np.zeros((3, 3, 4)))
        loss = loss + observations.sum() + rewards.sum() + env.states.sum()
    loss.backward()
    assert [bool(each.any()) for each in early.grad] == [True, False, True]


def test_gradient_decay_scales_a_gradient_once_for_each_step_that_it_passes():
    def gradient(decay):
        env = differentiable_env(TURNING, 2, gradient_decay=decay, **PATH)
        env.reset(seed=0)
        actions = random_actions(env, 6).requires_grad_()
        for action in actions:
            observations = env.step(action)[0]
        return torch.autograd.grad(observations.sum(), actions)[0]

    factors = 0.5 ** torch.arange(6, 0, -1).view(6, 1, 1, 1)
    np.testing.assert_allclose(gradient(0.5), factors * gradient(1.0), rtol=1e-9, atol=1e-15)


def test_the_states_and_gradients_are_those_of_the_benchmarks_dynamics_in_torch(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    assert runpy.run_path(str(ROOT / "benchmarks" / "differentiable_speed.py"))["disagreement"]() < 1e-9
    sys.modules.pop("timing")


def test_memory_is_linear_in_worlds_and_steps_and_is_freed_at_detach(monkeypatch):
    monkeypatch.setattr(tape, "LEAST_CAPACITY", 2**14)  # tracemalloc counts what is reserved, whether it is used or not

    def recorded(worlds, steps):
        env = differentiable_env(TURNING, worlds, conditions="ideal", **PATH)
        env.reset(seed=0)
        action = torch.zeros(worlds, 3, 4, requires_grad=True)
        env.step(action)[1].sum().backward()  # loads the kernels
        env.detach()
        tracemalloc.start()
        try:
            loss = sum(env.step(action)[1].sum() for _ in range(steps))
            loss.backward()
            held, size = tracemalloc.get_traced_memory()[0], env._last_size
            env.detach()
            assert size < held < 3 * size
            assert tracemalloc.get_traced_memory()[0] < 0.05 * size, "although the loss is still alive"
        finally:
            tracemalloc.stop()
        return size

    small = recorded(16, 10)
    assert recorded(32, 10) / small == pytest.approx(2, rel=0.1)
    assert recorded(16, 30) / small == pytest.approx(3, rel=0.1)


def test_detach_and_a_copy_go_on_with_the_same_flight():
    env, plain = both(TURNING, **PATH)
    env.reset(seed=0), plain.reset(seed=0)
    for action in random_actions(plain, 3):
        expected = plain.step(action.numpy())[0]
        copied = copy.deepcopy(env)
        env.step(action.clone().requires_grad_())
        with torch.no_grad():
            np.testing.assert_allclose(copied.step(action)[0], expected, atol=1e-6)
        assert env.states.requires_grad
        np.testing.assert_allclose(env.detach(), expected, atol=1e-6)
        assert not env.states.requires_grad
    assert env.true_parameters()["mass"].shape == (WORLDS, 3)


def test_only_what_depends_on_an_action_has_a_gradient():
    env = both(CROWDED)[0]
    env.reset(seed=0)
    observations = env.step(torch.full((WORLDS, 2, 4), 3.0, requires_grad=True))[0]

    def with_gradients(values):
        return {key for key, each in values.items() if getattr(each, "requires_grad", False)}

    assert with_gradients(observations) == {"state", "progress", "control"}
    assert with_gradients(observations["neighbours"]) == {"state", "progress", "plan"}
    assert not with_gradients(observations["obstacles"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulator": "rotorpy"}, "only the built-in physics"),
        ({"threads": 2}, "one thread"),
        ({"gradient_decay": 0}, "gradient_decay must be"),
        ({"gradient_decay": float("nan")}, "gradient_decay must be"),
        ({"flat": "lane"}, "flat is True"),
    ],
)
def test_what_has_no_derivative_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        differentiable_env(TURNING, **options)


def test_a_mistake_gets_an_error_that_names_it_and_the_graph_goes_on():
    env, action = differentiable_env(TURNING, 2, **PATH), torch.zeros(2, 3, 4, requires_grad=True)
    for attempt in (lambda: env.states, env.detach, lambda: env.step(action)):
        with pytest.raises((InputError, RuntimeError), match=r"Call reset\(\) first"):
            attempt()
    env.reset(seed=0)
    env.step(action)
    for attempt, message in [
        (lambda: env.step(action[0]), r"must have shape \(2, 3, 4\)"),
        (lambda: env.step(action / 0), "drone_0 of world 0: the control holds NaN"),
        (lambda: env.step(action.to("meta")), "on the device meta"),
        (lambda: env.step({"control": action, "plan": action.sum() + torch.full((2, 3, 21, 3), 1e10)}), "Clamp it"),
        (lambda: env.reset(options={"states": env.states}), "initial states"),
        (lambda: torch.autograd.grad(env.states.sum(), action, create_graph=True), "no second derivatives"),
    ]:
        with pytest.raises(InputError, match=message):
            attempt()
    env.step(torch.zeros(2, 3, 4))
    loss = env.states.sum()
    assert torch.autograd.grad(loss, action, retain_graph=True)[0].any()
    env.detach()
    with pytest.raises(InputError, match=r"Call backward\(\) before detach\(\)"):
        loss.backward()


def test_the_example_learns_from_random_weights():
    example = runpy.run_path(str(ROOT / "examples" / "bptt.py"))
    scenarios = [TURNING]
    example["train"].__globals__["WORLDS"] = 4

    def progress(updates):
        network, env = example["train"](scenarios, updates, seed=0), vector_env(scenarios, 4, **example["TASK"])
        observations = env.reset(seed=0)[0]
        for _ in range(75):
            observations = env.step(network(torch.from_numpy(observations)).detach().numpy())[0]
        return env.truth().progress.mean()

    assert progress(8) > progress(0) + 1
