"""Generate the C code for a problem with acados_template. Run it as a module, in the folder that is to hold the code.

acados_template prints, changes the working directory and reads the environment, so it gets a process of its own.
"""

import inspect
import sys
import urllib.request
from typing import Any, NoReturn

import casadi as ca
import numpy as np

from ..problem import general_rows, split_rows

NAME = "ffmpcc"
FAR = 1e3  # how far from the guess a missing bound is put


def _refuse_download(*_: Any, **__: Any) -> NoReturn:
    raise RuntimeError("acados tried to download a newer t_renderer. Install that yourself: ffmpcc downloads nothing.")


def main(stages: int, max_iterations: int) -> None:
    """Read problem.casadi, and write acados' solver to c_generated_code/ and the limits' bounds to bounds.c."""
    urllib.request.urlopen = _refuse_download
    from acados_template import AcadosOcp, AcadosOcpSolver

    problem = ca.Function.load("problem.casadi")
    x, u, p = problem.sx_in()
    next_state, cost, hessian, on_state, on_input, low, high, *margins = problem(x, u, p)
    nx, nu = x.numel(), u.numel()

    ocp = AcadosOcp()
    model, constraints, options = ocp.model, ocp.constraints, ocp.solver_options
    model.name, model.x, model.u, model.p, model.disc_dyn_expr = NAME, x, u, p, next_state
    ocp.parameter_values = np.zeros(p.numel())
    ocp.cost.cost_type = ocp.cost.cost_type_e = "EXTERNAL"
    input_first = [*range(nx, nx + nu), *range(nx)]
    model.cost_expr_ext_cost, model.cost_expr_ext_cost_custom_hess = cost, hessian[input_first, input_first]
    last = ca.substitute([cost, hessian[:nx, :nx]], [u], [ca.SX.zeros(nu)])
    model.cost_expr_ext_cost_e, model.cost_expr_ext_cost_custom_hess_e = last

    # Limits on one variable are box constraints, which HPIPM handles best. The others are general rows.
    state_boxes, state_columns, state_matrix = split_rows(on_state, x)
    input_boxes, input_columns, input_matrix = split_rows(on_input, u)
    state_rows, input_rows = general_rows(on_state, x), general_rows(on_input, u)
    constraints.x0 = np.zeros(nx)
    for kind, columns in (("bx", state_columns), ("bx_e", state_columns), ("bu", input_columns)):
        if columns:
            setattr(constraints, f"idx{kind}", np.array(columns))
    # The order of the general rows is: linear on the state, linearised on the state, and then the same for the input.
    first_input, z = len(state_matrix), ca.vertcat(x, u)
    boxes = [*state_boxes, *(first_input + row for row in input_boxes)]
    lows, highs, normals = [low[boxes, 0]], [high[boxes, 0]], []
    for rows, matrix, (margin, jacobian) in (
        (state_rows, np.pad(state_matrix[state_rows], ((0, 0), (0, nu))), margins[:2]),
        ([first_input + row for row in input_rows], np.pad(input_matrix[input_rows], ((0, 0), (nx, 0))), margins[2:]),
    ):
        lows += [low[rows, 0], jacobian @ z - margin]
        highs += [high[rows, 0], jacobian @ z + FAR]
        normals += [matrix, jacobian]
    fixed = np.vstack([part if isinstance(part, np.ndarray) else np.zeros(part.shape) for part in normals])
    last_rows = len(state_rows) + margins[0].numel()
    if len(fixed):
        constraints.C, constraints.D = fixed[:, :nx], fixed[:, nx:]
    if last_rows:
        constraints.C_e = fixed[:last_rows, :nx]
    counts = {"bx": len(state_boxes), "bx_e": len(state_boxes), "bu": len(input_boxes)}
    for kind, count in {**counts, "g": len(fixed), "g_e": last_rows}.items():
        if count:
            setattr(constraints, f"l{kind}", np.full(count, -FAR))
            setattr(constraints, f"u{kind}", np.full(count, FAR))
    general = ca.vertcat(ca.SX(0, nx + nu), *(part for part in normals if part.shape[0]))
    outputs = [ca.vertcat(*lows), ca.vertcat(*highs), general, general[:last_rows, :nx]]
    bounds = ca.Function("ffmpcc_bounds", [x, u, p], [ca.densify(output) for output in outputs])
    bounds.generate("bounds.c", {"casadi_int": "int"})

    if hasattr(options, "N_horizon"):
        options.N_horizon = stages
    else:
        ocp.dims.N = stages
    options.tf = float(stages)  # acados weights each stage by its duration; the problem has its own step and weights
    options.integrator_type, options.nlp_solver_type = "DISCRETE", "SQP_RTI"
    options.hessian_approx = "GAUSS_NEWTON"  # so that no second derivatives of the dynamics are added
    options.qp_solver, options.hpipm_mode = "PARTIAL_CONDENSING_HPIPM", "SPEED"
    options.qp_solver_iter_max = max_iterations

    # Every version writes to c_generated_code. From 0.6 on, the JSON file's name is an option and not an argument.
    if "json_file" in inspect.signature(AcadosOcpSolver.generate).parameters:
        AcadosOcpSolver.generate(ocp, json_file="ocp.json")
    else:
        ocp.name, ocp.code_gen_options.json_file = NAME, "ocp.json"
        ocp.code_gen_options.code_export_directory = "c_generated_code"
        AcadosOcpSolver.generate(ocp)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]))
