"""The paper's model and problem in CasADi, against the world's dynamics and the paper's equations."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from ffmpcc_agents.mpc.model import quadrotor
from ffmpcc_agents.mpc.problem import CONTOURING_CONSTANTS, CONTOURING_STAGE, contouring_problem
from ffmpcc_agents.solvers.problem import record_symbols
from ffmpcc_env import Vehicle, rollout


def filled(layout, **values):
    record = np.zeros(1, layout)
    for name in set(values) & set(layout.names):
        record[name] = values[name]
    return record.view(float)


def random_flight(seed):
    random = np.random.default_rng(seed)
    vehicle = Vehicle(
        mass=random.uniform(0.8, 2),
        inertia=tuple(random.uniform(0.005, 0.02, 3)),
        drag=tuple(random.uniform(0, 0.5, 3)),
        motor_time_constant=0,
    )
    attitude = Rotation.random(rng=random).as_quat(scalar_first=True)
    return vehicle, np.concatenate(
        [random.normal(0, 9, 3), attitude, random.normal(0, 9, 3), random.normal(0, 2, 3), random.uniform(4, 5, 4)]
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_casadi_model_matches_the_world(seed):
    vehicle, start = random_flight(seed)
    x, (constants, given) = ca.SX.sym("x", 17), record_symbols(CONTOURING_CONSTANTS)
    model, values = (
        ca.Function("f", [x, constants], [quadrotor(x, ca.SX.zeros(4), given)]),
        filled(CONTOURING_CONSTANTS, **dict(vehicle)),
    )
    end = solve_ivp(lambda _, x: model(x, values).full().ravel(), (0, 0.3), start, rtol=1e-11, atol=1e-11).y[:13, -1]
    np.testing.assert_allclose(rollout(vehicle, start[:13], start[None, 13:], 0.3)[-1], end, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_a_stage_of_the_problem_matches_the_world_under_ramping_thrusts(seed):
    (vehicle, start), problem = random_flight(seed), contouring_problem()
    u = np.array([10, 20, -15, 5, 0.0])
    step = ca.Function("step", problem.arguments, [problem.next_state])
    end = step([*start, 3, 8], u, 0, filled(CONTOURING_CONSTANTS, **dict(vehicle))).full().ravel()
    ramp = start[13:] + u[1:] * 0.0005 * (np.arange(100)[:, None] + 0.5)
    np.testing.assert_allclose(end[:13], rollout(vehicle, start[:13], ramp, 0.0005)[-1], atol=2e-3)
    np.testing.assert_allclose(end[13:], [*(start[13:] + 0.05 * u[1:]), 3 + 0.4 + 0.0125, 8.5])


def test_the_cost_is_the_papers_seven_terms():
    problem = contouring_problem()
    assert (problem.state.numel(), problem.input.numel()) == (19, 5)
    x = np.array([1, 2, 3, 1, 0, 0, 0, 9, 9, 9, 0.5, -1, 2, 3, 3, 3, 3, 7.25, 11])
    stage = filled(
        CONTOURING_STAGE,
        point=[0, 0, 1],
        tangent=[1, 0, 0],
        progress=7,
        target=[1, 2, 6],
        formation_share=1,
    )
    cost = ca.Function("cost", problem.arguments, [problem.cost])
    terms = [float(cost(x, [4, 1, 2, 3, 4], stage, filled(CONTOURING_CONSTANTS, gains=gains))) for gains in np.eye(7)]
    assert terms == pytest.approx([0.75**2, 8, 9, -11, 5.25, 16, 30])
