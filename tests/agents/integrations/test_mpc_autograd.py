"""Every route to a derivative of the MPC layer agrees with central differences, or raises."""

import copy
import gc
import io

import numpy as np
import pytest
import torch
from torch import func
from torch.autograd import forward_ad, functional
from torch.utils.checkpoint import checkpoint

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_env import InputError

# torch's forward mode loads rules of its own that use deprecated parts of torch.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning")

POINT = torch.tensor([0.2, 0.05, -0.3], dtype=torch.float64)
TANGENT = torch.tensor([1.0, -0.5, 2.0], dtype=torch.float64)
SEED = torch.linspace(-1, 1, 21, dtype=torch.float64)
GAINS = torch.tensor(list(ffmpcc_agents.make("ffmpcc").gains.values()), dtype=torch.float64)


def inputs(point):
    return {"gains": GAINS * (point[0] * SEED[::3]).exp(), "offset": point / 4, "force": point.flip(0)}


def outputs(controls, plans):
    return torch.cat([controls, plans[..., 12, :]], dim=-1).flatten()


def action(controls, plans):
    return {"control": controls.detach().numpy(), "plan": plans.detach().numpy()}


def central_differences(function, point):
    steps = 1e-5 * torch.eye(len(point), dtype=torch.float64)
    return torch.stack([(function(point + step) - function(point - step)) / 2e-5 for step in steps], dim=-1)


def assert_close(found, expected):
    assert expected.abs().max() > 0.01
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)


@pytest.fixture(scope="module")
def flight():
    """Return a layer in flight, its environment and its next observations. Tests step copies of them."""
    env, layer = ffmpcc_env.vector_env(["sine_triangle"], conditions="field"), ffmpcc_agents.mpc_layer(tolerance=1e-11)
    seen = env.reset(seed=0)[0]
    layer.reset(env.briefings)
    for _ in range(25):
        seen = env.step(action(*layer(seen)))[0]
    return layer, env, seen


def copied(layer):
    """Return a deep copy that shares the solvers, which keep nothing between calls and take long to load."""
    clone = copy.copy(layer)
    clone._step, clone._recorded = copy.copy(layer._step), type(layer._recorded)()
    clone._step.policy, clone._step._known = copy.deepcopy((layer._step.policy, layer._step._known))
    clone._step._solvers = layer._step._solvers
    return clone


@pytest.fixture(scope="module", params=["call", "replay"])
def step(request, flight):
    """Return the step as a function of three numbers, and its Jacobian."""
    layer, _, seen = flight

    def function(point):
        if request.param == "call":
            return outputs(*copied(layer)(seen, **inputs(point)))
        return outputs(*layer.replay(layer.last_step, **inputs(point)))

    return function, central_differences(function, POINT)


def leaf():
    return POINT.clone().requires_grad_()


def by_dual_numbers(function):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(POINT, TANGENT))).tangent


def by_backward(function):
    function(point := leaf()).backward(SEED)
    return point.grad


def by_retained_graph(function):
    output = function(point := leaf())
    torch.autograd.grad(output, point, SEED.flip(0), retain_graph=True)
    return torch.autograd.grad(output, point, SEED)[0]


def with_copied_saved_tensors(function):
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: tensor.detach().clone(), lambda tensor: tensor):
        return by_backward(function)


JACOBIANS = {
    "jacobian": lambda f: functional.jacobian(f, POINT),
    "vectorized": lambda f: functional.jacobian(f, POINT, vectorize=True),
    "vectorized forward": lambda f: functional.jacobian(f, POINT, vectorize=True, strategy="forward-mode"),
    "jacrev": lambda f: func.jacrev(f)(POINT),
    "jacfwd": lambda f: func.jacfwd(f)(POINT),
    "jacfwd of vjp": lambda f: func.jacfwd(lambda seed: func.vjp(f, POINT)[1](seed)[0])(SEED).T,
    "jacrev of vjp": lambda f: func.jacrev(lambda seed: func.vjp(f, POINT)[1](seed)[0])(SEED).T,
    "jacrev of jvp": lambda f: func.jacrev(lambda tangent: func.jvp(f, (POINT,), (tangent,))[1])(TANGENT),
    "jacfwd of jvp": lambda f: func.jacfwd(lambda tangent: func.jvp(f, (POINT,), (tangent,))[1])(TANGENT),
}
FORWARD = {
    "double backward": lambda f: functional.jvp(f, POINT, TANGENT)[1],
    "jvp": lambda f: func.jvp(f, (POINT,), (TANGENT,))[1],
    "dual numbers": by_dual_numbers,
}
BACKWARD = {
    "backward": by_backward,
    "retained": by_retained_graph,
    "saved tensor hooks": with_copied_saved_tensors,
    "create_graph": lambda f: functional.vjp(f, POINT, SEED, create_graph=True)[1],
    "vjp": lambda f: func.vjp(f, POINT)[1](SEED)[0],
    "grad": lambda f: func.grad(lambda point: f(point) @ SEED)(POINT),
}


def penalty(loss):
    point = leaf()
    (torch.autograd.grad(loss(point), point, create_graph=True)[0].square().sum() + point.sum()).backward()


def dual_gradient(loss):
    with forward_ad.dual_level():
        point = forward_ad.make_dual(leaf(), TANGENT)
        return torch.autograd.grad(loss(point), point)


def gradient_of_tangent(loss):
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(loss(forward_ad.make_dual(point := leaf(), TANGENT))).tangent
    return torch.autograd.grad(tangent, point)


SECOND = {
    "hessian": lambda f: functional.hessian(f, POINT),
    "vectorized": lambda f: functional.hessian(f, POINT, vectorize=True),
    "forward over reverse": lambda f: functional.hessian(
        f, POINT, vectorize=True, outer_jacobian_strategy="forward-mode"
    ),
    "vhp": lambda f: functional.vhp(f, POINT, TANGENT),
    "hvp": lambda f: functional.hvp(f, POINT, TANGENT),
    "penalty": penalty,
    "dual gradient": dual_gradient,
    "gradient of a tangent": gradient_of_tangent,
    "of jvp": lambda f: functional.jvp(f, leaf(), TANGENT, create_graph=True)[1].backward(),
    "of a vectorized jacobian": lambda f: (
        functional.jacobian(f, leaf(), create_graph=True, vectorize=True).sum().backward()
    ),
    "func.hessian": lambda f: func.hessian(f)(POINT),
    "jacrev of jacrev": lambda f: func.jacrev(func.jacrev(f))(POINT),
    "jacrev of jacfwd": lambda f: func.jacrev(func.jacfwd(f))(POINT),
    "jacfwd of jacfwd": lambda f: func.jacfwd(func.jacfwd(f))(POINT),
}


@pytest.mark.parametrize("route", JACOBIANS)
def test_a_jacobian_matches_central_differences(step, route):
    function, jacobian = step
    assert_close(JACOBIANS[route](function), jacobian)


@pytest.mark.parametrize("route", FORWARD)
def test_a_jacobian_vector_product_matches_central_differences(step, route):
    function, jacobian = step
    assert_close(FORWARD[route](function), jacobian @ TANGENT)


@pytest.mark.parametrize("route", BACKWARD)
def test_a_vector_jacobian_product_matches_central_differences(step, route):
    function, jacobian = step
    assert_close(BACKWARD[route](function), SEED @ jacobian)


@pytest.mark.parametrize("route", SECOND)
def test_a_second_derivative_is_refused(step, route):
    with pytest.raises(NotImplementedError, match="no second derivative"):
        SECOND[route](lambda point: step[0](point) @ SEED)


def test_vmap_gives_each_sample_its_replay_and_its_gradient(flight):
    layer = flight[0]
    steps, points = layer.last_step[0], torch.stack([POINT, -POINT, POINT / 2])

    def loss(point, row):
        return outputs(*layer.replay(row, **inputs(point))) @ SEED[:7]

    pairs = list(zip(points, steps, strict=True))
    each = torch.stack([central_differences(lambda point, row=row: loss(point, row), point) for point, row in pairs])
    assert_close(func.vmap(loss)(points, steps), torch.stack([loss(*pair) for pair in pairs]))
    assert_close(func.vmap(func.grad(loss))(points, steps), each)
    assert_close(func.vmap(func.jacfwd(loss), (1, 0))(points.T, steps), each)
    assert_close(func.grad(lambda points: func.vmap(loss)(points, steps).sum())(points), each)
    assert_close(func.vmap(func.jacrev(loss), (None, 0))(POINT, steps)[0], each[0])
    assert_close(func.vmap(func.grad(loss), (0, None))(points, steps[1])[1], each[1])
    with pytest.warns(RuntimeWarning, match="1 of 2 MPC problems failed"):
        func.vmap(lambda force: layer.replay(steps[0], force=force))(torch.tensor([[0.0] * 3, [1e30] * 3]))
    assert layer.failed is None


def test_functional_call_differentiates_by_the_layers_own_gains(flight):
    layer, _, seen = flight
    clone = copied(layer)

    def loss(point):
        return outputs(*func.functional_call(clone, {"gains": inputs(point)["gains"]}, (seen,))) @ SEED

    expected = central_differences(lambda point: outputs(*copied(layer)(seen, inputs(point)["gains"])) @ SEED, POINT)
    assert_close(func.grad(loss)(POINT), expected)
    assert torch.equal(clone.gains, GAINS)
    assert copy.deepcopy(clone).last_step.numpy().shape == layer.last_step.shape  # no tensor of the transform is left


def test_a_list_of_tensors_keeps_its_gradient(flight):
    layer = flight[0]

    def function(point):
        return outputs(*layer.replay(layer.last_step, force=[point[0], 0.0, point[2]]))

    assert_close(functional.jacobian(function, POINT), central_differences(function, POINT))


def test_what_has_no_derivative_is_refused_and_the_flight_goes_on(flight):
    original, _, seen = flight
    layer, steps, states = copied(original), original.last_step, torch.tensor(seen["state"])

    def replayed(steps):
        return layer.replay(steps)[0]

    def called(states):
        return layer(seen | {"state": states})[0]

    for attempt, message in [
        (lambda: functional.vjp(lambda rows: replayed(rows).sum(), steps), "no derivative by the stored steps"),
        (lambda: func.jvp(replayed, (steps,), (steps,)), "no derivative by the stored steps"),
        (lambda: functional.jacobian(called, states), "no derivative by the observations"),
        (lambda: func.jvp(called, (states,), (states,)), "no derivative by the observations"),
        (lambda: func.linearize(lambda force: layer.replay(steps, force=force)[0], POINT), "cannot be traced"),
        (lambda: func.vmap(lambda force: layer(seen, force=force))(torch.eye(3)), "map layer.replay"),
        (lambda: func.jvp(lambda force: layer.replay(steps, force=force), (POINT,), (POINT / 0,)), "not finite"),
        (lambda: (layer.replay(steps, force=leaf())[0] / 0).sum().backward(), "not finite"),
    ]:
        with pytest.raises((NotImplementedError, InputError), match=message):
            attempt()
    assert torch.equal(layer(seen)[0], copied(original)(seen)[0])


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_gives_the_same_gradient_and_steps_the_policy_once(flight, reentrant):
    def fly(run):
        (env, seen), layer, point, total = copy.deepcopy(flight[1:]), copied(flight[0]), leaf(), 0

        def step(seen, point, lost):
            controls, plans = layer(seen, **inputs(point) | {"force": point + lost})
            loss = controls[~layer.failed].square().sum() + (plans * plans).sum() / 100
            return controls, plans, loss + layer.replay(layer.last_step, offset=point)[0].square().sum()

        for lost in (0, 1e30, 0):
            *result, loss = run(step, seen, point, torch.tensor([[[0], [lost], [0]]]))
            seen, total = env.step(action(*result))[0], total + loss
        last = layer.last_step
        with pytest.warns(RuntimeWarning, match="1 of 3 MPC problems failed"):
            total.backward()
        assert layer.last_step is last
        del total, loss, result
        gc.collect()
        assert not layer._recorded._calls
        return point.grad, layer(seen)[0]

    expected = fly(lambda step, *arguments: step(*arguments))
    assert expected[0].all()
    torch.testing.assert_close(fly(lambda *given: checkpoint(*given, use_reentrant=reentrant)), expected)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_may_hold_a_reset_and_several_steps_of_one_world(flight, reentrant):
    env, layer = ffmpcc_env.parallel_env("sine_triangle"), copied(flight[0])
    observations = [env.reset(seed=0)[0], env.step(dict.fromkeys(env.agents, np.full(4, 3.0)))[0]]

    def episode(point):
        layer.reset(env.briefing)
        return sum(outputs(*layer(seen, **inputs(point))) for seen in observations)

    expected = by_backward(episode), layer(observations[1])[0]
    for _ in range(2):
        found = by_backward(lambda point: checkpoint(episode, point, use_reentrant=reentrant))
        torch.testing.assert_close((found, layer(observations[1])[0]), expected)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_that_cannot_be_recomputed_is_refused(flight, reentrant):
    layer, seen = copied(flight[0]), flight[2]
    for function, message in [
        (lambda point: layer(copy.deepcopy(seen), force=point)[0], "Give the observations to checkpoint"),
        (lambda point: layer(seen, force=point)[0] + layer(seen, force=point)[0], "two different steps"),
        (lambda point: layer.replay(layer.last_step, force=point)[0], "Give layer.last_step to checkpoint"),
    ]:
        with pytest.raises(InputError, match=message):
            checkpoint(function, leaf(), use_reentrant=reentrant).sum().backward()


def network(layer):
    return torch.nn.ModuleDict({"mpc": layer, "head": torch.nn.Linear(2, 2)})


@pytest.mark.parametrize(
    "edit",
    [
        lambda layer: layer.gains.mul_(torch.arange(1, 8)),
        lambda layer: setattr(layer, "gains", layer.gains * torch.arange(1, 8)),
        lambda layer: setattr(layer, "gains", layer.gains.numpy() * np.arange(1, 8)),
        lambda layer: setattr(layer, "gains", torch.nn.Parameter(layer.gains * torch.arange(1, 8))),
    ],
    ids=["in place", "tensor", "array", "parameter"],
)
def test_edited_gains_are_saved_and_copied(flight, edit):
    layer, loaded, file = ffmpcc_agents.mpc_layer(), ffmpcc_agents.mpc_layer(tolerance=1e-11), io.BytesIO()
    edit(layer)
    torch.save(network(layer).state_dict(), file)
    network(loaded).load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    steps, wanted = flight[0].last_step, GAINS * torch.arange(1, 8)
    assert torch.equal(loaded.replay(steps)[0], flight[0].replay(steps, wanted)[0])
    assert torch.equal(copy.deepcopy(layer).gains, wanted)
    assert len(list(layer.parameters())) == isinstance(layer.gains, torch.nn.Parameter)


def test_a_state_dict_from_before_gains_were_saved_leaves_them_as_they_are():
    older, layer = network(torch.nn.Module()).state_dict(), ffmpcc_agents.mpc_layer(gains={"lag": 3.0})
    for state in (older, dict(older)):
        network(layer).load_state_dict(state)
        assert layer.gains[layer.gain_names.index("lag")] == 3
    del (newer := layer.state_dict())["gains"]
    with pytest.raises(RuntimeError, match="Missing key"):
        layer.load_state_dict(newer)


def test_gains_are_not_rounded_by_a_cast_and_not_mistaken_for_others(flight):
    layer = ffmpcc_agents.mpc_layer()
    assert torch.equal(network(layer).half()["mpc"].gains, GAINS)
    with pytest.raises(InputError, match="the same policy"):
        layer.load_state_dict(ffmpcc_agents.mpc_layer("pmm_nmpc").state_dict())
    layer.gains = GAINS[:5]
    with pytest.raises(InputError, match=r"gains must have the shape \(7,\)"):
        layer.replay(flight[0].last_step)
