"""Limits that are not linear, hard and soft, on a point mass in the plane that is drawn to a goal."""

import dataclasses

import casadi as ca
import numpy as np
import pytest

from ffmpcc_agents.solvers import SOLVERS, make_solver
from ffmpcc_agents.solvers.interface import Batch
from ffmpcc_agents.solvers.problem import Limit, Problem, Square
from ffmpcc_agents.solvers.soft import SoftSolver, with_soft_limits

STAGES, STEP, GOAL = 8, 0.25, np.array([6.0, 3.0])
x, u, goal, top = ca.SX.sym("x", 4), ca.SX.sym("u", 2), ca.SX.sym("goal", 2), ca.SX.sym("top")
FREE = Problem(
    STAGES,
    x,
    u,
    goal,
    top,
    x + STEP * ca.vertcat(x[2:], u),
    [Square(1.0, x[:2] - goal), Square(0.1, u)],
    ca.SX(0),
    [Limit(-3.0, u, 3.0), Limit(None, u[0] + u[1], 5.0), Limit(None, x[0] - x[1], 1.2)],
    3.0,
)
SPEED, POWER = Limit(None, ca.sumsqr(x[2:]), top**2), Limit(-1.0, ca.dot(x[2:], u), 2.5)
HARD, SOFT = dataclasses.replace(FREE, limits=[*FREE.limits, SPEED, POWER]), with_soft_limits(FREE, [SPEED, POWER])


def start(speed=0.0, stages=STAGES):
    states = np.zeros((1, stages + 1, 4))
    states[..., 2:] = speed / 2**0.5
    return Batch(states, np.zeros((1, stages, 2)), np.tile(GOAL, (1, stages + 1, 1)), np.array([[2.0]]))


def iterated(solver, batch):
    for _ in range(250):
        assert not solver.solve(batch).status.any()
    return batch


@pytest.fixture(scope="module")
def optimum():
    opti = ca.Opti()
    states, inputs = opti.variable(4, STAGES + 1), opti.variable(2, STAGES)
    speeds, power = ca.sum1(states[2:, 1:] ** 2), ca.sum1(states[2:, :-1] * inputs)
    opti.subject_to([states[:, 0] == 0, speeds <= 4, opti.bounded(-1, power, 2.5), opti.bounded(-3, ca.vec(inputs), 3)])
    opti.subject_to([ca.sum1(inputs) <= 5, states[0, 1:] - states[1, 1:] <= 1.2])
    opti.subject_to(states[:, 1:] == states[:, :-1] + STEP * ca.vertcat(states[2:, :-1], inputs))
    opti.minimize(cost := ca.sumsqr(states[:2, :] - GOAL) + 0.1 * ca.sumsqr(inputs))
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    found = opti.solve()
    assert (found.value(speeds).max(), found.value(power).max()) == pytest.approx((4, 2.5), abs=1e-5)
    return found.value(states).T, found.value(cost)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("soft", [False, True])
def test_limits_that_are_curved_or_mixed_give_the_optimum_of_ipopt(name, soft, optimum):
    solver = SoftSolver(make_solver(name, SOFT, 1e-7), SOFT) if soft else make_solver(name, HARD, 1e-7)
    batch = iterated(solver, start())
    np.testing.assert_allclose(batch.states[0], optimum[0], atol=2e-3)
    assert FREE.costs(batch) == pytest.approx([optimum[1]], rel=1e-5)


@pytest.mark.parametrize("name", SOLVERS)
def test_from_outside_a_hard_limit_is_infeasible_and_a_soft_one_is_regained(name):
    assert make_solver(name, HARD).solve(start(speed=5)).status.all()
    problem = with_soft_limits(FREE, [SPEED])
    batch = iterated(SoftSolver(make_solver(name, problem), problem), start(speed=5))
    fastest_braking = np.maximum(5 - 3 * 2**0.5 * STEP * np.arange(STAGES + 1), 2)
    np.testing.assert_allclose(np.linalg.norm(batch.states[0, :, 2:], axis=1)[:5], fastest_braking[:5], atol=0.01)


def test_the_units_of_a_soft_limit_make_no_difference():
    found = []
    for factor in (1e-6, 1e6):
        problem = with_soft_limits(FREE, [Limit(None, factor * SPEED.value, factor * SPEED.high)])
        found.append(iterated(SoftSolver(make_solver("casadi", problem), problem), start(speed=5)).states)
    np.testing.assert_allclose(*found, atol=1e-6)


def test_simd_compiles_nothing_for_another_number_of_stages(monkeypatch):
    assert dataclasses.replace(HARD, stages=31).fingerprint == HARD.fingerprint
    make_solver("simd", HARD).solve(start())
    monkeypatch.setattr("ffmpcc_agents.solvers.simd.solver.compile_routines", None)
    stages = 31
    problem, ours, theirs = dataclasses.replace(HARD, stages=stages), start(stages=stages), start(stages=stages)
    for name, batch in (("simd", ours), ("casadi", theirs)):
        assert not make_solver(name, problem, 1e-7).solve(batch).status.any()
    np.testing.assert_allclose(ours.states, theirs.states, atol=2e-3)
