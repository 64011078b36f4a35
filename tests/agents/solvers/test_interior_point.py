"""The QP algorithm on random linear-quadratic problems, judged by the KKT conditions in plain NumPy."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import nnls

from ffmpcc_agents.solvers import make_solver
from ffmpcc_agents.solvers.interface import Batch
from ffmpcc_agents.solvers.problem import Limit, Problem, Square

STAGES = 6


def random_problem(nx, nu):
    """Return a problem whose parameters are each stage's dynamics, cost and bounds."""
    n = nx + nu
    x, u = ca.SX.sym("x", nx), ca.SX.sym("u", nu)
    J, b, root, g = ca.SX.sym("J", nx, n), ca.SX.sym("b", nx), ca.SX.sym("root", n, n), ca.SX.sym("g", n)
    low, high, z = ca.SX.sym("low", n), ca.SX.sym("high", n + 1), ca.vertcat(x, u)
    limits = [Limit(low[:nx], x, high[:nx]), Limit(low[nx:], u, high[nx:n]), Limit(None, ca.sum1(x), high[n])]
    parameters = ca.veccat(J.T, b, root.T, g, low, high)
    return Problem(
        STAGES, x, u, parameters, ca.SX.sym("unused"), J @ z + b, [Square(0.5, root @ z)], ca.dot(g, z), limits, 0.0
    )


def draw(random, nx, nu):
    """Data with a known feasible trajectory, and a cost that pulls away from it."""
    n, count = nx + nu, STAGES + 1
    J, b = random.normal(0, 0.6, (count, nx, n)), random.normal(size=(count, nx))
    root = np.eye(n) * 10 ** random.uniform(-1, 1) + 0.1 * random.normal(size=(count, n, n))
    z = random.normal(size=(count, n))
    for k in range(STAGES):
        z[k + 1, :nx] = J[k] @ z[k] + b[k]
    low, high = (
        z - random.uniform(0.05, 2, z.shape),
        np.column_stack([z, z[:, :nx].sum(axis=1)]) + random.uniform(0.05, 2, (count, n + 1)),
    )
    low[0, :nx] += 5  # the given state need not keep its limits
    high[0, :nx] += 5
    return z[0, :nx], (J, b, root, 5 * random.normal(size=z.shape), low, high)


def kkt_residuals(data, states, inputs):
    """Return the residuals of the dynamics, the limits, and stationarity with the best multipliers ≥ 0."""
    J, b, root, g, low, high = data
    nx, nu = states.shape[1], inputs.shape[1]
    z = np.hstack([states, np.vstack([inputs, np.zeros(nu)])])
    # How each stage's variables change with the inputs, which eliminates the dynamics.
    change = np.zeros((STAGES + 1, nx + nu, STAGES * nu))
    for k in range(STAGES):
        change[k, nx:, k * nu : (k + 1) * nu] = np.eye(nu)
        change[k + 1, :nx] = J[k] @ change[k]
    gradient = np.einsum("ki,kij->j", np.einsum("kji,kjl,kl->ki", root, root, z) + g, change)
    margins = np.concatenate([(z - low).ravel(), (high[:, :-1] - z).ravel(), high[:, -1] - states.sum(axis=1)])
    normals = np.vstack([*change, *-change, -change[:, :nx].sum(axis=1)])
    applies = normals.any(axis=1)
    active = applies & (margins < 1e-5)
    stationarity = nnls(normals[active].T, gradient)[1] if active.any() else np.linalg.norm(gradient)
    dynamics = np.abs(np.einsum("kij,kj->ki", J, z)[:-1] + b[:-1] - states[1:]).max()
    return dynamics, -margins[applies].min(), stationarity, active.sum()


@pytest.mark.parametrize(("nx", "nu"), [(1, 1), (3, 2), (4, 4)])
def test_solutions_of_random_problems_satisfy_the_kkt_conditions(nx, nu):
    random = np.random.default_rng(nx)
    starts, problems = zip(*(draw(random, nx, nu) for _ in range(150)), strict=True)
    parameters = np.array([np.hstack([part.reshape(STAGES + 1, -1) for part in data]) for data in problems])
    batch = Batch(
        random.normal(size=(150, STAGES + 1, nx)), random.normal(size=(150, STAGES, nu)), parameters, np.zeros((150, 1))
    )
    batch.states[:, 0] = starts
    assert not make_solver("simd", random_problem(nx, nu), 1e-9).solve(batch).status.any()
    dynamics, limits, stationarity, active = np.array(
        [kkt_residuals(*each) for each in zip(problems, batch.states, batch.inputs, strict=True)]
    ).T
    assert max(dynamics.max(), limits.max()) < 1e-8
    assert stationarity.max() < 1e-3
    assert np.median(stationarity) < 1e-7
    assert active.mean() > 2
