"""`mpc_layer` flies as its policy does, and has the right gradient."""

import copy
import pickle
import runpy
import warnings
from pathlib import Path

import casadi
import numpy as np
import pytest
import torch

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_env import InputError

SCENARIOS = ["spiral_triangle_line", "line_triangle_line", "sine_triangle"]


def action(controls, plans):
    return {"control": controls.detach().numpy(), "plan": plans.detach().numpy()}


def flown(layer, steps, scenarios=SCENARIOS, **options):
    """Fly some steps, and return the environment and its next observations."""
    env = ffmpcc_env.vector_env(scenarios, **{"conditions": "field"} | options)
    seen = env.reset(seed=0)[0]
    layer.reset(env.briefings)
    for _ in range(steps):
        seen = env.step(action(*layer(seen)))[0]
    return env, seen


def gentle(problem):
    limit = problem.add_parameter("limit", 6.0)
    problem.add_cost("height", weight=20.0, residual=casadi.sin(problem.position[2] - problem.add_parameter("z", 9.7)))
    problem.add_limit(None, casadi.sumsqr(problem.velocity), limit**2)


@pytest.mark.parametrize("name", ["ffmpcc", "pmm_nmpc"])
def test_a_layer_flies_exactly_as_the_policy_with_its_gains(name):
    layer = ffmpcc_agents.mpc_layer(name, threads=2)
    gains = (layer.gains * torch.linspace(0.5, 2, len(layer.gains))).requires_grad_()
    policy = ffmpcc_agents.make(name, gains=dict(zip(layer.gain_names, gains.tolist(), strict=True)))
    env, seen = flown(layer, 0, SCENARIOS * 2, max_cycles=12)  # worlds start anew on the way
    policy.reset(env.briefings)
    for _ in range(20):
        ours, theirs = action(*layer(seen, gains)), policy.act(seen)
        np.testing.assert_equal(ours, theirs)
        np.testing.assert_equal(action(*layer.replay(layer.last_step, gains)), theirs)
        seen = env.step(theirs)[0]


def test_a_layer_takes_one_worlds_observations_by_agent_in_any_order():
    env, layer = ffmpcc_env.parallel_env("swap"), ffmpcc_agents.mpc_layer()
    seen = dict(reversed(env.reset(seed=0)[0].items()))
    gains = layer.gains * torch.tensor([1.0, *[2.0] * (len(seen) - 1)])[:, None]
    policy = ffmpcc_agents.make("ffmpcc")
    for each in (layer, policy):
        each.reset(env.briefing)
    same = [
        np.array_equal(ours, theirs["control"])
        for ours, theirs in zip(layer(seen, gains)[0], policy.act(seen).values(), strict=True)
    ]
    assert same == [True] + [False] * (len(seen) - 1)


@pytest.mark.parametrize(
    ("steps", "environment", "options"),
    [
        (12, {"conditions": "harsh"}, {}),
        (60, {"control": "rates", "control_rate": 10}, {}),
        (
            1,
            {"scenarios": ffmpcc_env.load_scenario("sine_triangle").replace(vehicle="hummingbird")},
            {"smoothing": 0.1},
        ),
    ],
)
def test_gradcheck_passes_on_steps_from_flights(steps, environment, options):
    layer = ffmpcc_agents.mpc_layer(tolerance=1e-11, **options)
    flown(layer, steps, **environment)
    stored, random = layer.last_step.flatten(0, 1)[:3], torch.Generator().manual_seed(0)

    def step(logarithms, offset, force):
        controls, plans = layer.replay(stored, layer.gains * logarithms.exp(), offset=offset, force=force)
        return controls, plans[:, 1::6]

    inputs = [0.1 * torch.randn(size, dtype=torch.float64, generator=random).requires_grad_() for size in (7, 3, 3)]
    assert torch.autograd.gradcheck(step, inputs, eps=1e-5, atol=1e-6, rtol=1e-4)
    staged = [
        0.1 * torch.randn(3, 21, size, dtype=torch.float64, generator=random).requires_grad_() for size in (7, 3, 3)
    ]
    assert torch.autograd.gradcheck(step, staged, eps=1e-5, atol=1e-8, rtol=1e-4, fast_mode=True)


def test_a_step_that_is_shortened_has_the_gradient_of_the_shortened_step(monkeypatch):
    layer = ffmpcc_agents.mpc_layer(tolerance=1e-11)
    flown(layer, 30, SCENARIOS[1:2])

    def plans(offset):
        return layer.replay(layer.last_step, offset=offset)[1][..., 10::10, :]

    far = torch.tensor([0.3, 4, 0.2], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(plans, [far], eps=1e-5, atol=1e-6, rtol=1e-4)
    monkeypatch.setattr("ffmpcc_agents.mpc.gradients.outputs.LONGEST_TURN", np.inf)
    assert not torch.autograd.gradcheck(plans, [far], rtol=0.1, raise_exception=False)


def test_a_call_has_the_gradient_of_deep_copies_that_take_the_same_step():
    layer = ffmpcc_agents.mpc_layer(tolerance=1e-11, threads=2)
    _, seen = flown(layer, 15, SCENARIOS * 2)
    logarithms = layer.gains.log().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda given: copy.deepcopy(layer)(seen, given.exp()),
        [logarithms],
        eps=1e-5,
        atol=1e-8,
        rtol=1e-4,
        fast_mode=True,
    )
    np.testing.assert_equal(action(*pickle.loads(pickle.dumps(layer))(seen)), action(*layer(seen)))


def test_a_users_own_gains_limits_and_parameters_have_gradients():
    layer = ffmpcc_agents.mpc_layer(extend=gentle, tolerance=1e-10)
    flown(layer, 20, SCENARIOS[1:2])
    assert layer.gain_names[-1] == "height"

    def plans(weight, limit, z):
        gains = torch.cat([layer.gains[:-1], weight[None]])
        return layer.replay(layer.last_step, gains, parameters={"limit": limit, "z": z})[1][..., 10::10, :]

    inputs = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (20.0, 6.0, 9.7)]
    assert torch.autograd.gradcheck(plans, inputs, eps=1e-4, atol=1e-6, rtol=1e-4)
    assert all(each.abs() > 1e-4 for each in torch.autograd.grad(plans(*inputs).sum(), inputs))


def test_a_force_that_the_layer_is_told_of_is_cancelled_in_newtons():
    """The estimator is off, because it would otherwise find the force by itself."""
    push, errors = np.array([0, 2.0, -1.5]), []
    scenario = ffmpcc_env.load_scenario("line_triangle").replace(vehicle="hummingbird")
    for told in (0, 1, 2):
        layer = ffmpcc_agents.mpc_layer(estimator=False)
        env, seen = flown(layer, 0, scenario, conditions="ideal", forces=lambda truth: 0 * truth.states[..., :3] + push)
        start = seen["state"][..., 1:3]
        for _ in range(100):
            seen = env.step(action(*layer(seen, force=torch.tensor(told * push))))[0]
        errors.append((seen["state"][..., 1:3] - start).mean(axis=(0, 1)))
    assert np.linalg.norm(errors[1]) < 0.15 * np.linalg.norm(errors[0])
    assert errors[0] @ errors[2] < 0


def test_the_gradient_in_flight_is_near_the_exact_one_and_does_not_depend_on_the_batch():
    layer = ffmpcc_agents.mpc_layer(threads=2)
    flown(layer, 40, SCENARIOS * 4)
    steps = layer.last_step.flatten(0, 1)

    def gradient(layer, rows):
        logarithms = layer.gains.log().repeat(len(steps[rows]), 1).requires_grad_()
        layer.replay(steps[rows], logarithms.exp())[1].sum().backward()
        return logarithms.grad

    rough, exact = gradient(layer, slice(None)), gradient(ffmpcc_agents.mpc_layer(tolerance=1e-11), slice(None))
    assert ((rough - exact).norm(dim=1) / exact.norm(dim=1)).median() < 0.01
    assert torch.equal(gradient(layer, slice(20, 22)), rough[20:22])


def test_a_failed_problem_is_flagged_warned_of_and_has_no_gradient():
    layer = ffmpcc_agents.mpc_layer()
    _, seen = flown(layer, 5)
    gains, force = layer.gains.repeat(3, 3, 1).requires_grad_(), torch.zeros(3, 3, 3)
    force[1, 2] = 1e30
    controls, plans = layer(seen, gains, force=force)
    assert layer.failed.nonzero().tolist() == [[1, 2]]
    with pytest.warns(RuntimeWarning, match="1 of 9 MPC problems failed"):
        (controls.sum() + plans.sum()).backward()
    assert controls.isfinite().all()
    assert torch.equal(gains.grad.any(dim=-1), ~layer.failed)


def test_backward_frees_the_solvers_memory_unless_the_graph_is_retained():
    layer = ffmpcc_agents.mpc_layer()
    _, seen = flown(layer, 2)
    gains = layer.gains.clone().requires_grad_()
    loss = layer(seen, gains)[0].sum()
    assert torch.equal(torch.autograd.grad(loss, gains, retain_graph=True)[0], torch.autograd.grad(loss, gains)[0])
    assert {len(program._free_workspaces) for program in layer._step._solvers[True]._programs.values()} == {1}
    with pytest.raises(RuntimeError, match="a second time"):
        loss.backward()


def test_a_float32_network_learns_through_minibatches_of_stored_steps():
    layer, buffer = ffmpcc_agents.mpc_layer(), []
    env, seen = flown(layer, 10)
    for _ in range(20):
        seen = env.step(action(*layer(seen)))[0]
        buffer.append(layer.last_step.flatten(0, 1))
    torch.manual_seed(0)
    steps, features, network = torch.cat(buffer), torch.randn(180, 2), torch.nn.Linear(2, 3)
    mixing, learner = torch.tensor([[0.1, 0, -0.05], [0, 0.1, 0]]), ffmpcc_agents.mpc_layer()
    wanted = layer.replay(steps, offset=features @ mixing)[1]
    optimiser = torch.optim.Adam(network.parameters(), 0.03, betas=(0.7, 0.99))
    with warnings.catch_warnings(action="error"):
        for rows in torch.randint(180, (120, 16)):
            optimiser.zero_grad()
            (learner.replay(steps[rows], offset=network(features[rows]))[1] - wanted[rows]).square().mean().backward()
            optimiser.step()
    np.testing.assert_allclose(network.weight.detach().T, mixing, atol=0.005)


def test_the_example_recovers_the_hidden_gains():
    example = Path(__file__).parents[3] / "examples" / "recover_gains.py"
    found = runpy.run_path(str(example))
    assert found["gains"]().tolist() == pytest.approx(list(found["expert"].gains.values()), rel=0.02)
    assert len(example.read_text().splitlines()) < 60


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policy": "ppo"}, "one of these, by name"),
        ({"policy": "ffmpcc_learned"}, "one of these, by name"),
        ({"solver": "casadi"}, "only the simd solver"),
        ({"tuner": print}, "has no tuner"),
        ({"tolerance": 0}, "tolerance"),
        ({"smoothing": -1}, "smoothing"),
        ({"tolerance": 1e-8, "precision": "float32"}, "float32 cannot meet"),
        ({"stagse": 10}, "stages"),
    ],
)
def test_a_layer_that_cannot_be_made_says_why(arguments, message):
    with pytest.raises(InputError, match=message):
        ffmpcc_agents.mpc_layer(**arguments)


def test_bad_inputs_are_refused_and_the_flight_goes_on():
    layer = ffmpcc_agents.mpc_layer()
    with pytest.raises(RuntimeError, match="no briefing"):
        layer({})
    _, seen = flown(layer, 2)
    untouched, steps, other = copy.deepcopy(layer), layer.last_step, ffmpcc_agents.mpc_layer()
    flown(other, 1, control="rates")
    for call, message in [
        (lambda: layer(seen, torch.ones(3, 7)), r"gains must have the shape \(7,\), \(3, 3, 7\) or \(3, 3, 21, 7\)"),
        (lambda: layer(seen, torch.ones(3, 3, 20, 7)), "gains must have the shape"),
        (lambda: layer(seen, -layer.gains), "gains must be from 0"),
        (lambda: layer(seen, layer.gains * np.nan), "gains must be from 0"),
        (lambda: layer(seen, {"lag": 1}), "gains must be a tensor"),
        (lambda: layer(seen, force=torch.full((3,), np.inf)), "force must be finite"),
        (lambda: layer(seen, parameters={"z": 1.0}), "has no parameter 'z'"),
        (lambda: layer({}), "no observation"),
        (lambda: layer.replay(steps[..., 1:]), "not steps of this layer"),
        (lambda: layer.replay(0 * steps), "not steps of this layer"),
        (lambda: layer.replay(steps[:0]), "no step to replay"),
        (lambda: layer.replay(torch.cat([steps, other.last_step])), "several control modes"),
        (lambda: ffmpcc_agents.mpc_layer("pmm_nmpc").replay(steps, offset=torch.ones(3)), "no formation target"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    np.testing.assert_equal(action(*layer(seen)), action(*untouched(seen)))
