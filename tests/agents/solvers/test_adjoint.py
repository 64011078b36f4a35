"""The solver's gradients, against closed forms and central differences."""

import casadi as ca
import numpy as np
import pytest

from ffmpcc_agents.mpc.additions.problem import FULL_CONSTANTS, FULL_STAGE, full_problem
from ffmpcc_agents.solvers.interface import Batch
from ffmpcc_agents.solvers.problem import Limit, Problem, Square
from ffmpcc_agents.solvers.simd.solver import SimdSolver
from ffmpcc_agents.solvers.soft import SoftSolver, with_soft_limits

FLIGHT = full_problem()


def everything(problem):
    return ca.vertcat(problem.state, problem.parameters, problem.constants)


def copied(batch):
    return Batch(*(array.copy() for array in batch))


def moved(batch, change):
    """`change` has the layout of the gradient with respect to all states, parameters and constants."""
    nx, parameters = batch.states.shape[2], batch.parameters.shape[2]
    states = batch.states.copy()
    states[:, 0] += change[:, 0, :nx]
    constants = batch.constants[:, None] + change[..., nx + parameters :]
    return Batch(states, batch.inputs.copy(), batch.parameters + change[..., nx : nx + parameters], constants)


def central_difference(solver, batch, seeds, direction, step):
    losses = []
    for sign in (1, -1):
        there = moved(batch, sign * step * direction)
        assert not solver.solve(there).status.any()
        losses.append((there.states * seeds[0]).sum(axis=(1, 2)) + (there.inputs * seeds[1]).sum(axis=(1, 2)))
    return (losses[0] - losses[1]) / (2 * step)


def random_seeds(batch):
    random = np.random.default_rng(1)
    return random.normal(size=batch.states.shape), 0.1 * random.normal(size=batch.inputs.shape)


def test_an_unconstrained_problem_has_the_gradient_of_the_lqr_law():
    random, stages = np.random.default_rng(0), 7
    A, B = np.eye(3) + 0.3 * random.normal(size=(3, 3)), random.normal(size=(3, 2))
    x, u, weights = ca.SX.sym("x", 3), ca.SX.sym("u", 2), ca.SX.sym("weights", 5)
    squares = [Square(weights[i], entry) for i, entry in enumerate(ca.vertsplit(ca.vertcat(x, u)))]
    problem = Problem(stages, x, u, ca.SX.sym("unused"), weights, A @ x + B @ u, squares, ca.SX(0), [], 0.0)

    def law(weights):
        P = Q = np.diag(weights[:3])
        for _ in range(stages):
            K = np.linalg.solve(np.diag(weights[3:]) + B.T @ P @ B, B.T @ P @ A)
            P = Q + A.T @ P @ (A - B @ K)
        return -K

    start, given = random.normal(size=3), random.uniform(0.5, 2, 5)
    batch = Batch(*(random.normal(size=(2, stages + more, size)) for more, size in ((1, 3), (0, 2), (1, 1))), None)
    batch.states[:, 0] = start
    batch = batch._replace(constants=np.tile(given, (2, 1)))
    result = SimdSolver(problem, 1e-10, gradient_by=ca.vertcat(x, weights)).solve(batch)
    by_inputs = np.zeros_like(batch.inputs)
    by_inputs[:, 0] = np.eye(2)  # problem i gives the gradient of input i
    found = result.pull_back(np.zeros_like(batch.states), by_inputs).values.sum(axis=1)
    np.testing.assert_allclose(batch.inputs[0, 0], law(given) @ start, rtol=1e-9)
    np.testing.assert_allclose(found[:, :3], law(given), rtol=1e-9)
    by_weights = [(law(given + 1e-30j * unit) @ start).imag / 1e-30 for unit in np.eye(5)]
    np.testing.assert_allclose(found[:, 3:], np.transpose(by_weights), rtol=1e-8)


@pytest.fixture(scope="module")
def tight():
    return SimdSolver(FLIGHT, 1e-11, gradient_by=everything(FLIGHT))


@pytest.mark.parametrize("part", [slice(0, 19), slice(19, 52), slice(52, 81)], ids=["state", "parameters", "constants"])
def test_gradients_match_central_differences_on_problems_from_flights_with_active_limits(recorded, tight, part):
    batch = recorded(slice(60))
    offsets = batch.parameters.view(FULL_STAGE)["plane_offsets"]
    offsets[offsets == 0] = -1  # An unused plane is all zeros, where its penalty has a kink.
    seeds, solved = random_seeds(batch), copied(batch)
    gradient, failed = tight.solve(solved).pull_back(*seeds)
    limits, planned = solved.parameters.view(FULL_STAGE)[:, 1:, 0], solved.states[:, 1:]
    for margin in (
        limits["max_collective_thrust"] - planned[..., 13:17].sum(axis=-1),
        limits["max_progress_speed"] - planned[..., 18],
        28 - np.abs(solved.inputs[..., 0]),
    ):
        assert (margin.min(axis=1) < 1e-7).sum() >= 5
    direction = np.zeros_like(gradient)
    direction[..., part] = np.random.default_rng(2).normal(size=direction[..., part].shape)
    direction[..., 52:] *= batch.constants[:, None]
    end = 52 + FULL_CONSTANTS.fields["max_progress"][1] // 8
    direction[..., end] = direction[:, :1, end]  # at rest at the end of the lane, only the least of several counts
    along = (gradient * direction).sum(axis=(1, 2))
    assert not failed.any()
    wide, narrow = (central_difference(tight, batch, seeds, direction, step) for step in (1e-5, 1e-6))
    smooth = np.abs(wide / narrow - 1) < 2e-5  # elsewhere a limit switches within the step, and there is no one slope
    assert smooth.sum() >= 57
    np.testing.assert_allclose(along[smooth], narrow[smooth], rtol=1e-4)


def test_a_cost_and_curved_soft_limits_of_ones_own_have_gradients():
    x, u, goal, given = ca.SX.sym("x", 4), ca.SX.sym("u", 2), ca.SX.sym("goal", 2), ca.SX.sym("given", 3)
    following = x + 0.25 * ca.vertcat(x[2:], u - given[0] * ca.sin(x[2:]))
    squares = [Square(1.0, x[:2] - goal), Square(0.1, u), Square(given[1], ca.tanh(x[0] * x[3]))]
    plain = Problem(8, x, u, goal, given, following, squares, ca.SX(0), [Limit(-3.0, u, 3.0)], 0.5)
    problem = with_soft_limits(
        plain, [Limit(None, ca.sumsqr(x[2:]), given[2] ** 2), Limit(None, ca.dot(x[2:], u), 2.5)]
    )
    solver = SoftSolver(SimdSolver(problem, 1e-9, gradient_by=everything(plain)), problem)
    batch = Batch(np.zeros((2, 9, 4)), np.zeros((2, 8, 2)), np.tile([6.0, 3], (2, 9, 1)), np.tile([0.3, 2, 2], (2, 1)))
    batch.states[1, :, 2:] = 2.5  # so fast that the limit cannot be kept
    for _ in range(3):
        solver.solve(batch)
    seeds, solved = random_seeds(batch), copied(batch)
    gradient = solver.solve(solved).pull_back(*seeds).values
    assert np.linalg.norm(solved.states[:, 1:, 2:], axis=-1).max(axis=1) == pytest.approx([2, 2.5], abs=0.2)
    for entry in range(9):
        direction = np.broadcast_to(np.eye(9)[entry], gradient.shape)
        expected = central_difference(solver, batch, seeds, direction, 1e-5)
        np.testing.assert_allclose(gradient[..., entry].sum(axis=1), expected, rtol=1e-4, atol=1e-6)


def test_a_parameter_that_multiplies_a_state_in_an_active_limit_has_its_gradient():
    """The limit u + r x ≤ 1 is active at the second stage only, so the solution moves along it as it turns with r."""
    x, u, r = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("r")
    costs, limits = [Square(0.5, u - 2), Square(0.5, x - 3)], [Limit(None, u + r * x, 1.0)]
    problem = Problem(2, x, u, ca.SX.sym("unused"), r, x + u, costs, ca.SX(0), limits, 0.0)

    def inputs(r):
        """From x₀ = 0 on the second limit, u₁ = 1 - r u₀, and u₀ is the least-squares solution of the four costs."""
        slopes, targets = np.array([1, -r, 1, 1 - r]), np.array([2, 1, 3, 2])
        first = slopes @ targets / (slopes @ slopes)
        return np.array([first, 1 - r * first])

    batch = Batch(np.zeros((2, 3, 1)), np.zeros((2, 2, 1)), np.zeros((2, 3, 1)), np.full((2, 1), 1.5))
    result = SimdSolver(problem, 1e-11, gradient_by=r).solve(batch)
    found = result.pull_back(np.zeros((2, 3, 1)), np.eye(2)[..., None]).values.sum(axis=(1, 2))
    np.testing.assert_allclose(batch.inputs[0, :, 0], inputs(1.5), rtol=1e-8)
    np.testing.assert_allclose(found, inputs(1.5 + 1e-30j).imag / 1e-30, rtol=1e-6)


@pytest.mark.parametrize("barrier", [0.0, 0.01])
def test_a_barrier_smooths_the_switch_of_a_limit_as_its_closed_form_says(barrier):
    """½ (u - r)² - μ log(1 - u) is least at u = (1 + r - √((1 - r)² + 4 μ)) / 2."""
    x, u, r = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("r")
    problem = Problem(1, x, u, ca.SX.sym("unused"), r, x, [Square(0.5, u - r)], ca.SX(0), [Limit(None, u, 1.0)], 0.0)
    wanted = np.linspace(0.5, 1.5, 10)
    batch = Batch(np.zeros((10, 2, 1)), np.zeros((10, 1, 1)), np.zeros((10, 2, 1)), wanted[:, None].copy())
    result = SimdSolver(problem, 1e-11, barrier=barrier, gradient_by=r).solve(batch)
    slopes, root = (
        result.pull_back(np.zeros((10, 2, 1)), np.ones((10, 1, 1))).values,
        np.sqrt((1 - wanted) ** 2 + 4 * barrier),
    )
    np.testing.assert_allclose(batch.inputs.ravel(), (1 + wanted - root) / 2, atol=1e-8)
    np.testing.assert_allclose(slopes.sum(axis=(1, 2)), (1 + (1 - wanted) / root) / 2, atol=1e-7)


@pytest.mark.parametrize("barrier", [1e-3, 1.0])
def test_problems_from_flights_are_solved_with_a_barrier(recorded, barrier):
    assert not SimdSolver(FLIGHT, 1e-9, barrier=barrier).solve(recorded(slice(400))).status.any()


def test_a_failed_problem_has_a_zero_gradient_and_leaves_the_others_theirs(recorded, tight):
    clean, batch = recorded(slice(7)), recorded(slice(7))
    seeds = random_seeds(batch)
    batch.parameters[1, 3, 5], batch.states[2, 0, 18] = np.nan, 60
    first, second = tight.solve(clean), tight.solve(batch)  # each must keep memory of its own
    (expected, _), (gradient, failed) = first.pull_back(*seeds), second.pull_back(*seeds)
    assert list(np.flatnonzero(failed)) == [1, 2]
    assert not gradient[failed].any()
    assert expected[failed].any(axis=(1, 2)).all()
    np.testing.assert_array_equal(gradient[~failed], expected[~failed])
    np.testing.assert_array_equal(first.pull_back(*seeds).values, expected)
