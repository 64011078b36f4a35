import ctypes

import casadi as ca
import numpy as np
import pytest

from ffmpcc_agents.solvers.simd.codegen import ROWS, Block, Library, Memory, compile_routines
from ffmpcc_agents.solvers.simd.products import Product, Term
from ffmpcc_agents.solvers.simd.solver import aligned_zeros


def run(blocks, memory, stage_values, width, number="double"):
    library = Library(compile_routines({"kernel": blocks}, memory, width, number))
    rows = [aligned_zeros(memory.sizes[row], width) for row in ROWS]
    if number == "float":
        rows[:2] = [row.view(np.float32).reshape(-1, width)[: len(row)] for row in rows[:2]]
    given = rows[0 if memory.sizes["stage"] else 2]
    given[: len(stage_values)] = stage_values
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(ROWS))(library.address("kernel"))(
        *(row.ctypes.data for row in rows)
    )
    return rows[:2]


@pytest.mark.parametrize(("width", "number"), [(2, "double"), (8, "double"), (4, "float"), (16, "float")])
def test_every_operation_gives_casadis_value_in_every_lane(width, number):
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
        *(a / (b + 2), (a + 1) / (b + 2), b / (a + 3)),
        *((a + 2) ** b, (a + 2) ** 0.3, a < b, a <= b, a == b, a != b, ca.if_else(a > 0, a, b)),
        *(a * (b + 3) + b, (a + 4) * b - a, b - (a + 5) * a),
        *(ca.logic_and(a > 0, b > 0), ca.logic_or(a > 0, b > 0)),
    )
    inputs = np.random.default_rng(width).uniform(-1, 1, (2, width)).astype(np.float32).astype(float)
    inputs[1, 0] = inputs[0, 0]
    _, shared = run([Block([(memory.shared(values.numel()), values)])], memory, inputs, width, number)
    rounding = 1e-13 if number == "double" else 1e-5
    np.testing.assert_allclose(shared, ca.Function("f", [x], [values])(inputs), rtol=rounding, atol=rounding / 30)


@pytest.mark.parametrize("seed", range(12))
def test_random_blocks_that_overwrite_their_own_inputs_give_casadis_values(seed):
    """Small integers and powers of two keep the arithmetic exact, so the comparisons cannot differ by rounding."""
    random, memory, blocks = np.random.default_rng(seed), Memory(), []
    x = memory.stage(24)
    forms = (
        *(lambda a, b: a + b, lambda a, b: a - b, lambda a, b: ca.fmod(a, 9) * ca.fmod(b, 7) - a, lambda a, b: -a),
        *(lambda a, b: b - ca.fmod(a, 5) ** 2, lambda a, b: ca.floor(a / ca.if_else(b > 0, 2, -4)), ca.fmin, ca.fmax),
        *(lambda a, b: a <= b, lambda a, b: ca.if_else(a, b, 3), lambda a, b: ca.logic_not(a), ca.logic_or),
        *(ca.logic_and, lambda a, b: ca.sign(a) * b, lambda a, b: a),
    )
    inputs = expected = random.integers(-4, 5, (24, 4)).astype(float)
    for _ in range(3):
        values = x.nonzeros()
        for _ in range(60):
            a, b = random.integers(len(values), size=2)
            values.append(forms[random.integers(len(forms))](values[a], values[b]))
        targets = random.permutation(24)[:16]
        chosen = [values[index] for index in random.integers(len(values), size=16)]
        blocks.append(Block([(x[target], value) for target, value in zip(targets, chosen, strict=True)]))
        expected = expected.copy()
        expected[targets] = ca.Function("block", [x], [ca.vertcat(*chosen)])(expected)
    np.testing.assert_array_equal(run(blocks, memory, inputs, 4, ("double", "float")[seed % 2])[0], expected)


def test_a_block_in_doubles_keeps_the_small_difference_that_floats_lose():
    memory = Memory()
    x, exact, rough = memory.stage(2, double=True), memory.shared(), memory.shared()
    blocks = [Block([(exact, x[0] - x[1])], double=True), Block([(rough, x[0] - x[1])])]
    _, shared = run(blocks, memory, [[1e4 + 1e-4], [1e4]], 4, "float")
    assert shared[:, 0] == pytest.approx([1e-4, 0], rel=1e-6)


def test_assignments_are_simultaneous_and_blocks_follow_each_other():
    memory = Memory()
    a, b, c, d = (memory.stage() for _ in range(4))
    blocks = [Block([(a, b), (b, c + 1), (c, a * b + c)]), Block([(d, a + c)])]
    stage, _ = run(blocks, memory, [[2], [3], [5]], 2)
    np.testing.assert_array_equal(stage[:, 0], [3, 6, 11, 14])


def test_a_sparse_matrix_takes_only_the_room_of_its_entries():
    memory = Memory()
    matrix, vector = memory.stage(ca.Sparsity.lower(3)), memory.stage(3)
    stage, shared = run([Block([(memory.shared(3), matrix @ vector)])], memory, np.arange(1.0, 10)[:, None], 4)
    assert len(stage) == 9
    np.testing.assert_array_equal(shared[:, 3], np.array([[1, 0, 0], [2, 4, 0], [3, 5, 6]]) @ [7, 8, 9])


@pytest.mark.parametrize("seed", range(6))
def test_products_of_partly_dense_matrices_give_numpys_values(seed):
    """The factors have dense rows, which become loops, and zeros and constants. Small integers keep the sums exact."""
    random, memory, width = np.random.default_rng(seed), Memory(), 4

    def pattern(rows, columns, dense_rows=0):
        present = random.random((rows, columns)) < 0.6
        present[2 : 2 + dense_rows] = True
        return ca.sparsify(ca.DM(present.astype(float))).sparsity()

    left, right = memory.stage(pattern(15, 9, 10)), memory.stage(pattern(15, 7, 10))
    second_left, second_right = memory.stage(pattern(9, 9, 7 * (seed % 2))), memory.stage(ca.Sparsity.dense(9, 7))
    wanted = pattern(9, 7)
    target, copy = memory.stage(wanted), memory.stage(wanted)
    start = ca.project(target, wanted * pattern(9, 7))
    symbols = ca.vertcat(*(each.nz[:] for each in (left, right, second_left, second_right, target, copy)))
    left[0, 1], right[13, 2], right[14, 4] = 1, -2, 1
    product = Product([target, copy], start, [Term(left, right), Term(second_left, second_right, -1)])
    inputs = random.integers(-4, 5, (symbols.numel(), width)).astype(float)
    found = run([product], memory, inputs, width, ("double", "float")[seed // 3])[0]
    parts = ca.Function("parts", [symbols], [start, left, right, second_left, second_right])
    for lane in range(width):
        s, a, b, c, d = (each.full() for each in parts(inputs[:, lane]))
        expected = (s + a.T @ b - c.T @ d)[wanted.get_triplet()]
        np.testing.assert_array_equal(found[-2 * wanted.nnz() :, lane], np.tile(expected, 2))


def test_a_block_in_doubles_reaches_every_lane_of_a_vector_that_is_wider_than_a_register():
    memory, inputs = Memory(), np.arange(32.0).reshape(2, 16)
    x, total = memory.stage(2, double=True), memory.shared()
    blocks = [Block([(total, x[0] * x[1])], double=True), Block([(total, total + x[0])], double=True)]
    np.testing.assert_array_equal(run(blocks, memory, inputs, 16, "float")[1][0], inputs[0] * inputs[1] + inputs[0])


def test_an_operation_with_no_vector_form_is_named():
    memory = Memory()
    with pytest.raises(NotImplementedError, match="OP_ERFINV"):
        compile_routines({"kernel": [Block([(memory.shared(), ca.erfinv(memory.stage()))])]}, memory, 2)
