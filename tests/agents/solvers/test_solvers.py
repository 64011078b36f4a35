import dataclasses

import casadi as ca
import numpy as np
import pytest

from ffmpcc_agents.mpc.additions.problem import FULL_CONSTANTS, FULL_STAGE, full_problem
from ffmpcc_agents.solvers import SOLVERS, make_solver
from ffmpcc_agents.solvers.interface import Batch, Status
from ffmpcc_agents.solvers.problem import Limit, Square
from ffmpcc_agents.solvers.simd.solver import SimdSolver
from ffmpcc_env.core.threads import run_in_parallel

PROBLEM = full_problem()


def solved(name, batch, tolerance=1e-9, problem=PROBLEM):
    result = make_solver(name, problem, tolerance).solve(batch)
    assert (result.status == Status.SOLVED).all()
    return batch


def test_simd_agrees_with_acados_on_problems_from_flights(recorded):
    ours, theirs = solved("simd", recorded()), recorded()
    both = make_solver("acados", PROBLEM, 1e-9).solve(theirs).status == Status.SOLVED  # HPIPM stalls on a few
    assert both.sum() >= 1100
    np.testing.assert_allclose(ours.states[both], theirs.states[both], atol=1e-4)
    np.testing.assert_allclose(ours.inputs[both], theirs.inputs[both], atol=2e-3)
    stages, planned = ours.parameters.view(FULL_STAGE)[:, 1:, 0], ours.states[:, 1:]
    margins = {
        "collective": stages["max_collective_thrust"] - planned[..., 13:17].sum(axis=-1),
        "rotor": planned[..., 13:17] - 0.5,
        "rates": stages["max_rates"] - np.abs(planned[..., 10:13]),
        "speed": stages["max_progress_speed"] - planned[..., 18],
        "progress acceleration": ours.constants.view(FULL_CONSTANTS)["max_progress_acceleration"]
        - np.abs(ours.inputs[..., 0]),
    }
    for name, margin in margins.items():
        assert margin.min() > -1e-7, name
        assert (margin.reshape(len(margin), -1).min(axis=1) < 1e-5).sum() >= 10, (
            f"few problems have the {name} limit active"
        )


def test_casadi_agrees_with_acados_in_the_same_process(recorded):
    """acados and CasADi each bring their own HPIPM."""
    theirs, ours = solved("acados", recorded(slice(40)), 1e-6), solved("casadi", recorded(slice(40)), 1e-6)
    np.testing.assert_allclose(ours.states, theirs.states, atol=5e-3)


def ipopt(problem, batch):
    """The reference is the nonlinear problem itself, written out in full."""
    (states,), (inputs,), (parameters,), (constants,) = batch
    stage = ca.Function(
        "stage", problem.arguments, [problem.cost, problem.next_state, *problem.state_limits, *problem.input_limits]
    )
    opti, cost = ca.Opti(), 0
    x, u = opti.variable(*states.T.shape), opti.variable(*inputs.T.shape)
    opti.subject_to(x[:, 0] == states[0])
    for k in range(problem.stages + 1):
        last = k == problem.stages
        value, following, _, on_state, _, _, on_input, _ = stage(
            x[:, k], 0 if last else u[:, k], parameters[k], constants
        )
        bounds = stage(0, 0, parameters[k], constants)
        cost += value
        if k:
            opti.subject_to(opti.bounded(bounds[2], on_state, bounds[4]))
        if not last:
            opti.subject_to([x[:, k + 1] == following, opti.bounded(bounds[5], on_input, bounds[7])])
    opti.minimize(cost)
    opti.set_initial(x, states.T)
    opti.set_initial(u, inputs.T)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    return opti.solve().value(x).T


@pytest.fixture(scope="module")
def optimum(recorded):
    return ipopt(PROBLEM, recorded(slice(1)))


@pytest.mark.parametrize("name", SOLVERS)
def test_an_iterated_solve_matches_ipopt(name, recorded, optimum):
    batch = recorded(slice(1))
    assert np.abs(batch.states[0] - optimum).max() > 0.1
    solver = make_solver(name, PROBLEM, 1e-8)
    for _ in range(600):
        assert solver.solve(batch).status[0] == Status.SOLVED
    np.testing.assert_allclose(batch.states[0], optimum, atol=5e-3)


@pytest.mark.parametrize("name", [*SOLVERS, "floats"])
def test_a_bad_problem_fails_alone_and_says_so(name, recorded):
    solver = SimdSolver(PROBLEM, 1e-3, single=True) if name == "floats" else make_solver(name, PROBLEM)
    clean, batch = recorded(slice(8)), recorded(slice(8))
    assert not solver.solve(clean).status.any()
    batch.parameters[1, 3, 5] = np.nan
    batch.states[2, 0, 18] = 60  # progress cannot slow to its limit in one stage
    batch.states[5, 4, 3:7] = 1e200
    before = batch.states.copy()
    status = solver.solve(batch).status
    assert (status[1], status[2]) == (Status.NOT_FINITE, Status.NOT_CONVERGED)
    assert list(np.flatnonzero(status)) == [1, 2, 5]
    np.testing.assert_array_equal(batch.states[status != 0], before[status != 0])
    np.testing.assert_array_equal(batch.states[status == 0], clean.states[status == 0])


@pytest.mark.parametrize("single", [False, True])
def test_an_answer_does_not_depend_on_its_company_or_its_thread(recorded, single):
    solver, order = SimdSolver(PROBLEM, 1e-3, single=single), np.random.default_rng(0).permutation(61)
    together, shuffled, alone = recorded(slice(61)), recorded(order), recorded([17])
    assert not solver.solve(together).status.any()
    run_in_parallel(lambda rows: solver.solve(Batch(*(array[rows] for array in shuffled))), 61, threads=3, group=5)
    solver.solve(alone)  # in floats, by a narrower program
    np.testing.assert_array_equal(shuffled.states, together.states[order])
    np.testing.assert_array_equal(alone.states[0], together.states[17])


@pytest.mark.parametrize(("width", "single"), [(2, False), (16, True)])
def test_other_register_widths_give_the_same_answers(width, single, recorded):
    batch, usual = recorded(slice(19)), recorded(slice(19))
    assert not SimdSolver(PROBLEM, 1e-3, single=single, width=width).solve(batch).status.any()
    SimdSolver(PROBLEM, 1e-3, single=single).solve(usual)
    np.testing.assert_array_equal(batch.states, usual.states)


def test_a_thread_that_has_finished_helps_another_and_changes_no_answer(recorded):
    solver, alone = SimdSolver(PROBLEM, 1e-3, single=True), recorded()
    expected = solver.solve(alone).iterations
    for edge in (24, 600, 1180):
        batch, parts = recorded(), (slice(edge), slice(edge, None))
        shares = [Batch(*(array[rows] for array in batch)) for rows in parts]
        found = run_in_parallel(lambda part, shares=shares: solver.solve(shares[part.start]).iterations.copy(), 2, 2, 1)
        np.testing.assert_array_equal(np.concatenate(found), expected)
        np.testing.assert_array_equal(batch.states, alone.states)


def test_the_expected_iterations_change_no_answer(recorded):
    solver, plain, hinted = SimdSolver(PROBLEM, 1e-3, single=True), recorded(slice(61)), recorded(slice(61))
    iterations = solver.solve(plain).iterations
    np.testing.assert_array_equal(solver.solve(hinted, iterations.astype(float)).iterations, iterations)
    np.testing.assert_array_equal(hinted.states, plain.states)


def test_each_problem_has_its_own_limit_on_iterations_although_lanes_are_refilled(recorded):
    program = SimdSolver(PROBLEM, 1e-3, single=True)._program("float", 4)
    needed = program.solve(recorded(slice(300)), 20).iterations
    limited = program.solve(recorded(slice(300)), 4)
    assert 5 < (needed > 4).sum() < 150
    np.testing.assert_array_equal(limited.iterations, np.minimum(needed, 4))
    assert (limited.status[needed <= 4] == Status.SOLVED).all()
    assert (limited.status[needed > 5] == Status.NOT_CONVERGED).all()


def test_floats_are_as_near_to_the_exact_answer_as_doubles_even_far_from_the_origin(recorded):
    exact, errors = solved("simd", recorded()), []
    for single in (False, True):
        batch = recorded()
        stages = batch.parameters.view(FULL_STAGE)[..., 0]
        for places in (batch.states, stages["point"], stages["target"]):
            places[..., 0] += 1e5
        stages["plane_offsets"] += 1e5 * stages["plane_normals"][..., ::3]
        result = SimdSolver(PROBLEM, 1e-3, single=single).solve(batch)
        assert not result.status.any()
        errors.append((np.abs(batch.inputs - exact.inputs).max(axis=(1, 2)).mean(), result.iterations.mean()))
    assert errors[1] == pytest.approx(errors[0], rel=0.03)


def test_what_floats_cannot_solve_is_solved_in_doubles(recorded):
    def with_a_huge_gain():
        batch = recorded(slice(9))
        batch.constants.view(FULL_CONSTANTS)["gains"][::2, 0, :3] *= 1e5
        return batch

    floats, doubles, solver = with_a_huge_gain(), with_a_huge_gain(), SimdSolver(PROBLEM, 1e-3, single=True)
    missed = solver._program("float", 4).solve(with_a_huge_gain(), 20).status != 0
    assert list(np.flatnonzero(missed)) == [0, 2, 4, 6, 8]
    assert not solver.solve(floats).status.any()
    np.testing.assert_array_equal(floats.states[missed], solved("simd", doubles, 1e-3).states[missed])


def test_the_solver_leaves_the_processor_computing_with_tiny_numbers(recorded):
    SimdSolver(PROBLEM, 1e-3, single=True).solve(recorded(slice(3)))
    assert (np.float64(1e-300) * 1e-20).tobytes() != np.float64(0).tobytes()


def test_a_changed_cost_and_limit_flow_through_to_simd(recorded):
    x, u = PROBLEM.state, PROBLEM.input
    squares, limits = (
        [*PROBLEM.squares, Square(3.0, ca.sin(x[6]) + 0.01 * u[1])],
        [*PROBLEM.limits, Limit(-20.0, u[1] - u[2], 20.0)],
    )
    changed = dataclasses.replace(PROBLEM, squares=squares, limits=limits)
    ours, theirs = (solved(name, recorded(slice(6)), 1e-6, changed) for name in ("simd", "casadi"))
    np.testing.assert_allclose(ours.states, theirs.states, atol=5e-3)
    assert np.abs(ours.states - solved("simd", recorded(slice(6))).states).max() > 0.1
