"""The `casadi` solver: CasADi's virtual machine linearises, and the HPIPM that comes with it solves."""

import functools
import time

import casadi as ca
import numpy as np
from casadi import MX, SX

from .interface import MAX_ITERATIONS, Batch, Result, Status, check_shapes
from .problem import Problem

NO_BOUND = 1e4  # from the guess; HPIPM's interface wants every bound finite


@functools.cache
def _linearisation(problem: Problem) -> ca.Function:
    """From a guess to the QP for its step. The variables are x0, u0, x1, ..., and each stage has its dynamics and
    then its limits as rows: the order that HPIPM's interface expects."""
    stages, nx, nu = problem.stages, problem.state.numel(), problem.input.numel()
    low, value, high = (ca.vertcat(*pair) for pair in zip(problem.state_limits, problem.input_limits, strict=True))
    outputs = [
        problem.hessian,
        ca.gradient(problem.cost, problem.variables),
        ca.jacobian(problem.next_state, problem.variables),
        problem.next_state,
        ca.jacobian(value, problem.variables),
        ca.fmax(low - value, -NO_BOUND),
        ca.fmin(high - value, NO_BOUND),
    ]
    stage = ca.Function("stage", problem.arguments, [SX(output) for output in outputs], {"cse": True})

    states, inputs = MX.sym("states", nx, stages + 1), MX.sym("inputs", nu, stages)
    parameters = MX.sym("parameters", problem.parameters.numel(), stages + 1)
    constants = MX.sym("constants", problem.constants.numel())
    on_state = problem.state_limits.value.numel()
    hessians, gradients, blocks, lows, highs, links = [], [], [], [], [], []
    for k in range(stages):
        hessian, gradient, jacobian, following, rows, below, above = stage(
            states[:, k], inputs[:, k], parameters[:, k], constants
        )
        first = on_state if k == 0 else 0
        gap = states[:, k + 1] - following
        hessians.append(hessian)
        gradients.append(gradient)
        blocks.append(ca.vertcat(jacobian, rows[first:, :]))
        links.append(ca.diagcat(-MX.eye(nx), MX(rows.size1() - first, nu if k < stages - 1 else 0)))
        lows += [gap, below[first:, 0]]
        highs += [gap, above[first:, 0]]
    hessian, gradient, _, _, rows, below, above = stage(states[:, -1], MX.zeros(nu), parameters[:, -1], constants)
    matrix = ca.diagcat(*blocks, rows[:on_state, :nx]) + ca.diagcat(MX(0, nx + nu), *links, MX(on_state, 0))
    qp = {
        "h": ca.diagcat(*hessians, hessian[:nx, :nx]),
        "g": ca.vertcat(*gradients, gradient[:nx]),
        "a": matrix,
        "lba": ca.vertcat(*lows, below[:on_state, 0]),
        "uba": ca.vertcat(*highs, above[:on_state, 0]),
    }
    names = ["states", "inputs", "parameters", "constants"]
    return ca.Function("linearise", [states, inputs, parameters, constants], list(qp.values()), names, list(qp))


class CasadiSolver:
    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._stages, self._sizes = problem.stages, tuple(argument.numel() for argument in problem.arguments)
        self._linearise = _linearisation(problem)
        stages, nx, nu = problem.stages, *self._sizes[:2]
        on_state, on_input = problem.state_limits.value.numel(), problem.input_limits.value.numel()
        tolerances = dict.fromkeys(("res_g_max", "res_b_max", "res_d_max", "res_m_max"), tolerance)
        options = {
            # Left to detect this structure itself, the plug-in crashes.
            "N": stages,
            "nx": [nx] * (stages + 1),
            "nu": [nu] * stages + [0],
            "ng": [on_input] + [on_state + on_input] * (stages - 1) + [on_state],
            "hpipm": {"mode": "speed", "iter_max": MAX_ITERATIONS, "mu0": 1.0, **tolerances},
            "inf": NO_BOUND,
            "error_on_fail": False,
        }
        sparsity = {name: self._linearise.sparsity_out(name) for name in ("h", "a")}
        self._qp = ca.conic("qp", "hpipm", sparsity, options)
        free = np.append(np.zeros(nx), np.full(stages * (nx + nu), np.inf))
        self._bounds = {"lbx": ca.DM(-free), "ubx": ca.DM(free)}

    def solve(self, batch: Batch) -> Result:
        check_shapes(batch, self._stages, self._sizes)
        start = time.perf_counter()
        status, iterations = np.zeros((2, len(batch.states)), np.int64)
        nx, nu = self._sizes[:2]
        for row, (states, inputs, parameters, constants) in enumerate(zip(*batch, strict=True)):
            status[row] = Status.NOT_FINITE
            if not all(np.isfinite(array).all() for array in (states, inputs, parameters, constants)):
                continue
            qp = self._linearise(states=states.T, inputs=inputs.T, parameters=parameters.T, constants=constants)
            if not all(matrix.is_regular() for matrix in qp.values()):
                continue
            if float(ca.mmax(qp["lba"] - qp["uba"])) > 0:  # CasADi would raise
                status[row] = Status.NOT_CONVERGED
                continue
            step = np.append(self._qp(**qp, **self._bounds)["x"].full(), np.zeros(nu)).reshape(-1, nx + nu)
            statistics = self._qp.stats()
            iterations[row] = statistics["iter_count"]
            if not statistics["success"]:
                status[row] = Status.NOT_CONVERGED
            elif np.isfinite(step).all():
                status[row] = Status.SOLVED
                states[1:] += step[1:, :nx]
                inputs += step[:-1, nx:]
        return Result(status, iterations, time.perf_counter() - start)
