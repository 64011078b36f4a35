"""The `casadi` solver: CasADi's virtual machine linearises, and the HPIPM that comes with it solves."""

import functools
import time
from typing import Any

import casadi as ca
import numpy as np
from casadi import MX, SX

from ffmpcc_env.compiling import Array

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
    qp |= {name: ca.densify(qp[name]) for name in ("g", "lba", "uba")}
    names = ["states", "inputs", "parameters", "constants"]
    return ca.Function("linearise", [states, inputs, parameters, constants], list(qp.values()), names, list(qp))


class _InPlace:
    """A CasADi function that reads and writes NumPy arrays directly. Converting them costs a fifth of a solve."""

    def __init__(self, function: ca.Function, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        # HPIPM's plug-in crashes unless every input and output has an array.
        inputs = {name: np.zeros(function.nnz_in(name)) for name in function.name_in()} | inputs
        outputs = {name: np.zeros(function.nnz_out(name)) for name in function.name_out()} | outputs
        self._function, self._arrays = function, (inputs, outputs)
        self._buffer, self._evaluate = function.buffer()
        for name, array in outputs.items():
            self._buffer.set_res(function.index_out(name), array.data)

    def __call__(self, **inputs: Array) -> Any:
        for name, array in (self._arrays[0] | inputs).items():
            self._buffer.set_arg(self._function.index_in(name), array.data)
        self._evaluate()
        return self._buffer


class CasadiSolver:
    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._stages, self._sizes = problem.stages, tuple(argument.numel() for argument in problem.arguments)
        linearise = _linearisation(problem)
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
        sparsity = {name: linearise.sparsity_out(name) for name in ("h", "a")}
        free = np.append(np.zeros(nx), np.full(stages * (nx + nu), np.inf))
        self._qp = {name: np.zeros(linearise.nnz_out(name)) for name in linearise.name_out()}
        self._step = np.zeros((stages + 1, nx + nu))  # the last stage's input stays zero
        self._linearise = _InPlace(linearise, {}, self._qp)
        conic = ca.conic("qp", "hpipm", sparsity, options)
        self._solve = _InPlace(conic, {**self._qp, "lbx": -free, "ubx": free}, {"x": self._step.reshape(-1)})

    def solve(self, batch: Batch) -> Result:
        check_shapes(batch, self._stages, self._sizes)
        start = time.perf_counter()
        status, iterations = np.zeros((2, len(batch.states)), np.int64)
        for row in range(len(status)):
            status[row], iterations[row] = self._solve_one(Batch(*(array[row] for array in batch)))
        return Result(status, iterations, time.perf_counter() - start)

    def _solve_one(self, one: Batch) -> tuple[Status, int]:
        self._linearise(**one._asdict())
        if not all(np.isfinite(array).all() for array in (*one, *self._qp.values())):
            return Status.NOT_FINITE, 0
        if (self._qp["lba"] > self._qp["uba"]).any():  # CasADi would raise
            return Status.NOT_CONVERGED, 0
        statistics, nx = self._solve().stats(), self._sizes[0]
        if not (statistics["success"] and np.isfinite(self._step).all()):
            return Status.NOT_CONVERGED, statistics["iter_count"]
        one.states[1:] += self._step[1:, :nx]
        one.inputs[:] += self._step[:-1, nx:]
        return Status.SOLVED, statistics["iter_count"]
