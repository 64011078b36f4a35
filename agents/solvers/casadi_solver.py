"""The `casadi` solver: CasADi's virtual machine linearises the problem, and the bundled HPIPM solves the QP."""

import functools
import time
from typing import Any

import casadi as ca
import numpy as np
from casadi import MX, SX

from ffmpcc_env.compiler import Array

from .interface import MAX_ITERATIONS, Batch, Result, Status, check_shapes
from .problem import Problem, general_rows, split_rows

NO_BOUND = 1e4  # how far from the guess a missing bound is put, as HPIPM's interface needs finite bounds


def _stage_function(problem: Problem) -> tuple[ca.Function, int, int]:
    """Return the function for one stage of the QP, and the numbers of general rows on the state and on the input.

    The function maps `problem.arguments` to the matrices and the bounds of that stage. A limit on a single variable
    becomes a bound on its step, which HPIPM handles much faster. A general row is any other linear inequality.
    """
    nx, count = problem.state.numel(), problem.variables.numel()
    lowest, highest = -NO_BOUND * SX.ones(count), NO_BOUND * SX.ones(count)
    general = []
    for (low, value, high), margins, variable, first in (
        (problem.state_limits, problem.state_margins, problem.state, 0),
        (problem.input_limits, problem.input_margins, problem.input, nx),
    ):
        below, above = ca.fmax(low - value, -NO_BOUND), ca.fmin(high - value, NO_BOUND)
        boxes, columns, _ = split_rows(value, variable)
        for row, column in zip(boxes, columns, strict=True):
            lowest[first + column], highest[first + column] = below[row], above[row]
        rows = general_rows(value, variable)
        general.append([ca.jacobian(value[rows, 0], problem.variables), below[rows, 0], above[rows, 0]])
        no_bound = SX.ones(margins.value.numel(), 1) * NO_BOUND
        general.append([margins.jacobian, ca.if_else(margins.value > no_bound, -no_bound, -margins.value), no_bound])
    normals, below, above = (ca.vertcat(*parts) for parts in zip(*general, strict=True))
    jacobian = ca.vertcat(ca.jacobian(problem.next_state, problem.variables), normals)
    outputs = [problem.hessian, ca.gradient(problem.cost, problem.variables), jacobian, problem.next_state]
    function = ca.Function("stage", problem.arguments, [*outputs, below, above, lowest, highest], {"cse": True})
    counts = [part[1].numel() for part in general]
    return function, sum(counts[:2]), sum(counts[2:])


@functools.lru_cache(maxsize=32)
def _linearisation(problem: Problem) -> tuple[ca.Function, list[int]]:
    """Return the function that maps a trajectory to the QP for its step, and each stage's number of general rows.

    The order is the one that HPIPM's interface expects. The variables are x0, u0, x1, ..., and each stage has the rows
    of its dynamics and then those of its limits.
    """
    stages, nx, nu = problem.stages, problem.state.numel(), problem.input.numel()
    stage, on_state, on_input = _stage_function(problem)
    states, inputs = MX.sym("states", nx, stages + 1), MX.sym("inputs", nu, stages)
    parameters = MX.sym("parameters", problem.parameters.numel(), stages + 1)
    constants = MX.sym("constants", problem.constants.numel())
    parts: dict[str, list[MX]] = {name: [] for name in ("h", "g", "a", "lba", "uba", "lbx", "ubx")}
    couplings, counts = [], []
    for k in range(stages + 1):
        last = k == stages
        values = stage(states[:, k], MX.zeros(nu) if last else inputs[:, k], parameters[:, k], constants)
        hessian, gradient, jacobian, next_state, below, above, lowest, highest = values
        size, rows = nx + nu * (not last), list(range(on_state * (k == 0), on_state + on_input * (not last)))
        defect = MX(0, 1) if last else states[:, k + 1] - next_state
        parts["h"].append(hessian[:size, :size])
        parts["g"].append(gradient[:size])
        parts["a"].append(jacobian[[*range(defect.numel()), *(nx + row for row in rows)], :size])
        for side, bounds, steps in (("l", below, lowest), ("u", above, highest)):
            parts[f"{side}ba"] += [defect, *(bounds[row] for row in rows)]
            parts[f"{side}bx"] += [MX.zeros(nx), steps[nx:]] if k == 0 else [steps[:size]]
        counts.append(len(rows))
        couplings.append(MX(len(rows), 0) if last else ca.diagcat(-MX.eye(nx), MX(len(rows), nu * (k < stages - 1))))
    qp = {
        name: ca.diagcat(*each) if name in ("h", "a") else ca.densify(ca.vertcat(*each)) for name, each in parts.items()
    }
    qp["a"] += ca.diagcat(MX(0, nx + nu), *couplings)
    arguments = [states, inputs, parameters, constants]
    return ca.Function("linearise", arguments, list(qp.values()), list(Batch._fields), list(qp)), counts


class _InPlace:
    """A CasADi function that reads and writes NumPy arrays directly. Converting them would add a fifth to a solve."""

    def __init__(self, function: ca.Function, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
        # HPIPM's plug-in crashes unless every input and output has an array.
        inputs = {name: np.zeros(function.nnz_in(name)) for name in function.name_in()} | inputs
        outputs = {name: np.zeros(function.nnz_out(name)) for name in function.name_out()} | outputs
        self._function, self._inputs, self._outputs = function, inputs, outputs

    def __call__(self, **inputs: Array) -> Any:
        buffer, evaluate = self._function.buffer()  # with a reused buffer, HPIPM's plug-in gives wrong answers
        for name, array in (self._inputs | inputs).items():
            buffer.set_arg(self._function.index_in(name), array.data)
        for name, array in self._outputs.items():
            buffer.set_res(self._function.index_out(name), array.data)
        evaluate()
        return buffer


class CasadiSolver:
    """Solves the problems of a batch one after another, and compiles nothing."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._stages, self._sizes = problem.stages, problem.sizes
        linearise, general = _linearisation(problem)
        stages, nx, nu = problem.stages, *self._sizes[:2]
        tolerances = dict.fromkeys(("res_g_max", "res_b_max", "res_d_max", "res_m_max"), tolerance)
        options = {
            # The plug-in crashes if it has to detect this structure itself.
            "N": stages,
            "nx": [nx] * (stages + 1),
            "nu": [nu] * stages + [0],
            "ng": general,
            "hpipm": {"mode": "speed", "iter_max": MAX_ITERATIONS, "mu0": 1.0, **tolerances},
            "inf": NO_BOUND,
            "error_on_fail": False,
        }
        sparsity = {name: linearise.sparsity_out(name) for name in ("h", "a")}
        self._qp = {name: np.zeros(linearise.nnz_out(name)) for name in linearise.name_out()}
        self._step = np.zeros((stages + 1, nx + nu))  # the last stage's input stays zero
        self._linearise = _InPlace(linearise, {}, self._qp)
        conic = ca.conic("qp", "hpipm", sparsity, options)
        self._solve = _InPlace(conic, self._qp, {"x": self._step.reshape(-1)})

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
        if (self._qp["lba"] > self._qp["uba"]).any() or (self._qp["lbx"] > self._qp["ubx"]).any():  # CasADi would raise
            return Status.NOT_CONVERGED, 0
        statistics, nx = self._solve().stats(), self._sizes[0]
        if not (statistics["success"] and np.isfinite(self._step).all()):
            return Status.NOT_CONVERGED, statistics["iter_count"]
        one.states[1:] += self._step[1:, :nx]
        one.inputs[:] += self._step[:-1, nx:]
        return Status.SOLVED, statistics["iter_count"]
