import ctypes

import casadi as ca
import numpy as np
import pytest

from ffmpcc_agents.solvers.simd.codegen import Library, Memory, compile_kernels
from ffmpcc_agents.solvers.simd.solver import aligned_zeros


def run(assignments, memory, stage_values, width):
    library = Library(compile_kernels({"kernel": assignments}, memory, width))
    stage, shared = aligned_zeros(memory.sizes["stage"], width), aligned_zeros(memory.sizes["shared"], width)
    stage[: len(stage_values)] = stage_values
    ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(library.address("kernel"))(
        stage.ctypes.data, shared.ctypes.data
    )
    return stage, shared


@pytest.mark.parametrize("width", [2, 4, 8])
def test_every_operation_gives_casadis_value_in_every_lane(width):
    memory = Memory()
    x = memory.stage(2)
    a, b = x[0], x[1]
    one = [
        ca.sin,
        ca.cos,
        ca.tan,
        ca.asin,
        ca.acos,
        ca.atan,
        ca.sinh,
        ca.cosh,
        ca.tanh,
        ca.exp,
        ca.expm1,
        ca.log1p,
        ca.erf,
        ca.floor,
        ca.ceil,
        ca.fabs,
        ca.sign,
    ]
    two = [ca.fmin, ca.fmax, ca.atan2, ca.hypot, ca.fmod, ca.copysign]
    values = ca.vertcat(
        *(f(a) for f in one),
        *(f(a, b) for f in two),
        *(a + b, a - b, a * b, a / b, -a, a**2, a + a, 1 / b, ca.sqrt(a * a + 1), ca.log(a + 2), 3.5),
        *((a + 2) ** b, (a + 2) ** 0.3, a < b, a <= b, a == b, a != b, ca.if_else(a > 0, a, b)),
        *(ca.logic_and(a > 0, b > 0), ca.logic_or(a > 0, b > 0)),
    )
    inputs = np.random.default_rng(width).uniform(-1, 1, (2, width))
    inputs[1, 0] = inputs[0, 0]
    _, shared = run([(memory.shared(values.numel()), values)], memory, inputs, width)
    np.testing.assert_allclose(shared, ca.Function("f", [x], [values])(inputs), rtol=1e-13, atol=1e-15)


def test_assignments_are_simultaneous():
    memory = Memory()
    a, b, c = (memory.stage() for _ in range(3))
    stage, _ = run([(a, b), (b, c + 1), (c, a * b)], memory, [[2], [3], [5]], 2)
    np.testing.assert_array_equal(stage[:, 0], [3, 6, 6])


def test_a_sparse_matrix_takes_only_the_room_of_its_entries():
    memory = Memory()
    matrix, vector = memory.stage(ca.Sparsity.lower(3)), memory.stage(3)
    stage, shared = run([(memory.shared(3), matrix @ vector)], memory, np.arange(1.0, 10)[:, None], 4)
    assert len(stage) == 9
    np.testing.assert_array_equal(shared[:, 3], np.array([[1, 0, 0], [2, 4, 0], [3, 5, 6]]) @ [7, 8, 9])


def test_an_operation_with_no_vector_form_is_named():
    memory = Memory()
    with pytest.raises(NotImplementedError, match="OP_ERFINV"):
        compile_kernels({"kernel": [(memory.shared(), ca.erfinv(memory.stage()))]}, memory, 2)
