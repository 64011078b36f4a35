"""Code that runs for several worlds at once gives what Python gives for one world after another."""

import ctypes
import math
import mmap
import re
import runpy
from pathlib import Path

import numba
import numpy as np
import pytest

from ffmpcc_env.compiler import any_world, copy_fields, int_scratch, load_record, scratch, vectorize
from ffmpcc_env.core.geometry import add_scaled, norm, put, vector, vector4

ROW = np.dtype([("point", float, 3), ("count", np.int64), ("link", np.int64), ("total", float)], align=True)


def compiled(function, width):
    return numba.njit(error_model="numpy")(vectorize(width)(function))


def halvings(value):
    if value < 1:
        return 0
    count = 0
    while value >= 1 and count < 7:
        value, count = value / 2, count + 1
    return count


def every_statement(world, rows, table, shown):
    """Use every kind of statement, with conditions that differ between the worlds."""
    kept = scratch(3)
    for index in range(rows.shape[1]):
        row, before = rows[world, index], load_record(rows[world, index])
        put(kept, 0, vector(before.point))
        if before.count % 3 == 0:
            continue
        if row.link >= 0 and 0 < table[row.link, 0] <= 1:  # a link may point far outside the table
            put(row.point, 0, add_scaled(vector(row.point), vector(table[row.link]), 0.5))
            kept[1] = -kept[1]
        elif not row.count > 0 or row.total < -1:
            row.count = row.count // 4 + int(3 * row.total)
        total = 0.0
        for repeat in range(1, abs(row.count)):
            total += repeat if repeat != 2 else norm(vector(kept)) + kept[1]
        left = float(halvings(abs(40 * row.total)))
        while any_world(left > 0):
            total, left = total + max(left, 0.0), left - 1
        row.total = total
        put(shown[world, index], 0, [min(entry, total) for entry in (*vector4(table[1]), *vector(row.point))])


@pytest.mark.parametrize("width", [1, 4, 8])
def test_branches_and_loops_give_each_world_its_own_result_and_leave_the_other_worlds_alone(width):
    random = np.random.default_rng(width)
    rows, table = np.zeros((61, 2), ROW), random.normal(size=(5, 4))
    rows["point"], rows["total"] = random.normal(size=(61, 2, 3)), random.normal(size=(61, 2))
    rows["count"], rows["link"] = random.integers(-9, 9, (61, 2)), random.choice([-(2**40), *range(5)], (61, 2))
    worlds = random.permutation(61)[:43]
    expected, shown = rows.copy().view(np.recarray), np.ones((2, 61, 2, 7), np.float32)
    for world in worlds:
        every_statement(world, expected, table, shown[0])
    run = compiled(every_statement, width)
    run(worlds, rows, table, shown[1])
    run(worlds[:0], rows, table, shown[1])
    for name in ROW.names:
        np.testing.assert_allclose(rows[name], expected[name], rtol=1e-14)
    np.testing.assert_allclose(shown[1], shown[0], rtol=1e-6)


def functions(index, angles, integers, results):
    angle = angles[index]
    put(results[index], 0, (math.cos(angle), math.sin(angle), float(integers[index]), float(math.ceil(angle))))


def test_sines_and_conversions_are_those_of_numpy():
    random = np.random.default_rng(0)
    angles = np.append(random.normal(size=5000) * 10 ** random.uniform(-8, 6, 5000), np.pi / 2 * np.arange(-8, 9))
    angles = np.append(angles, random.uniform(-1e7, 1e7, 5000))
    integers = random.integers(-(2**63), 2**63, len(angles)) >> random.integers(0, 63, len(angles))
    results = np.empty((len(angles), 4))
    compiled(functions, 4)(np.arange(len(angles)), np.repeat(angles, 2)[::2], integers, results)
    np.testing.assert_allclose(results[:, :2].T, [np.cos(angles), np.sin(angles)], rtol=0, atol=5e-16)
    assert ([integers.astype(float), np.ceil(angles)] == results[:, 2:].T).all()


HEADER = """import math
import numpy as np
from ffmpcc_env.core.geometry import vector4, put, vector
from ffmpcc_env.compiler import load_record, scratch
TABLE = np.array([2**62 + 1, -3])
def sometimes(flag):
    if flag:
        return True
def advanced(row):
    row[0] += 1
    return row[0]
def program(world, given, results, table):
    a, b, row, r = given[world, 0], given[world, 1], results[world], 0
"""
FIRST_LINE = HEADER.count("\n") + 1


def program(body, folder):
    """A function of the integers `a` and `b`, whose result is `r`."""
    lines = [*body.split("\n"), "row[1] = r"]
    (folder / "program.py").write_text(HEADER + "".join(f"    {line}\n" for line in lines))
    return runpy.run_path(folder / "program.py")["program"]


@pytest.mark.parametrize(
    "body",
    [
        "if b > 0: r = a // b",
        "if b != 0 and (b != -1 or a > -2**63): r = a // b ^ a % b",
        "r = a // -3 ^ a % -3",
        "r = a or 7",
        "r = a and b",
        "if b >= 0: r = a >> b",
        "if 0 <= b < 100: r = np.int64(np.uint64(a & 2**63 - 1) >> np.uint64(b))",
        "if 0 <= b < 100: r = np.int64((np.uint64(1) << np.uint64(b)) >> 1)",
        "r = math.floor(a) ^ math.ceil(b)",
        "r = TABLE[b & 1]",
        "r = b < advanced(row) < 2",
        "row[advanced(row) + 1] += 5",
        "t = (a, b)\nif a > 0: t = (a, b, 3)\nelif b > 0: t = (b, a, 4)\nelse: t = (1, 2, 5)\nr = t[0] ^ t[2]",
        "if len(given) > 999: results[world, 2] = 1\nput(row, 2, (a, b))",
    ],
)
def test_integers_at_their_edges_and_operands_with_effects_give_what_python_gives(body, tmp_path):
    edges = [0, 1, -1, 7, -7, 63, 64, 70, 2**63 - 1, -(2**63)]
    given, function = np.array([(a, b) for a in edges for b in edges]), program(body, tmp_path)
    results, expected = np.zeros((len(given), 4), np.int64), np.zeros((len(given), 4), object)
    for world in range(len(given)):
        function(world, given.astype(object), expected, None)
    compiled(function, 4)(np.arange(len(given)), given, results, np.zeros(1))
    assert results.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("body", "line", "message"),
    [
        ("for _ in range(3):\n    if a > 0:\n        return", 2, "cannot be vectorized: return"),
        ("put(row, 0, given[world])", 0, "put takes a tuple, not an array"),
        ("while a > 0:\n    break", 1, "cannot be vectorized: break"),
        ("for _ in range(3):\n    r += 0.5", 0, "FLOAT stands where INT"),
        ("results[0, 0] = a", 0, "only to its own rows"),
        ("row[-1] = 0", 0, "must not be negative"),
        ("r = int(vector4(scratch(3))[0])", 0, "index 3 is beyond an axis of length 3"),
        ("if a > 0: row = given[world]\nr = row[0]", 1, "what row is depends on a branch"),
        ("t = (a, b)\nif a > 0: t = (1, 2, 3)\nr = t[0]", 2, "what t is depends on a branch"),
        ("r = len((a, b) if a > 0 else (a, b, a))", 0, "depends on a branch"),
        ("t = None\nif a > 0: t = 1\nif t: r = 1", 2, "what t is depends on a branch"),
        ("for n in range(3):\n    if n == 0 or a > 0: t = n\n    r += t", 2, "what t is depends on a branch or a loop"),
        ("t = ((a, b), a)\nfor _ in range(3): t = (a, (b, a))", 1, "t must keep its form"),
        ("if sometimes(a > 0): r = 1", 0, r"what sometimes\(a > 0\) is depends on a branch"),
        ("while advanced(row) < a: pass", 0, "condition must not write"),
        ("r = (a, b) == (b, a)", 0, "operators take numbers"),
        ("if row: r = 1", 0, "neither true nor false"),
        ("r = isinstance(a, int)", 0, "isinstance cannot be compiled"),
        ("r = np.random.random() < 0.5", 0, "random cannot be compiled"),
        ("r = a < np.uint64(b)", 0, "a signed and an unsigned integer"),
        ("r = a < 2**64", 0, "does not fit"),
        ("r = not_imported(a)", 0, "not_imported is not defined here. Import it, or assign it"),
        ("r = a**3", 0, "the only power"),
        ("r = int(a // 2.0)", 0, "take signed integers"),
        ("r = int(math.log(a, 2))", 0, "positional arguments"),
        ("for _ in range(a / 2): r += 1", 0, "range takes signed integers"),
        ("table[world] = 1.0", 0, "read-only"),
    ],
)
def test_what_would_run_wrongly_is_refused_with_its_file_and_line(body, line, message, tmp_path):
    given, table = np.zeros((2, 2), np.int64), np.frombuffer(bytes(16))
    with pytest.raises(SyntaxError, match=message) as refusal:
        compiled(program(body, tmp_path), 4)(np.arange(2), given, given.copy(), table)
    assert (refusal.value.filename, refusal.value.lineno) == (str(tmp_path / "program.py"), FIRST_LINE + line)


def before_a_guard_page(count):
    """An array of integers after which any read crashes."""
    pages = np.frombuffer(mmap.mmap(-1, 2 * mmap.PAGESIZE), np.int64)
    end = mmap.PAGESIZE // 8
    assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(pages[end:].ctypes.data), mmap.PAGESIZE, 0) == 0
    return pages[end - count : end]


@pytest.mark.parametrize(
    "body",
    ["if a < 0: r = table[a + 1]", "if a > 9: r = table[1]", "if a > 9: r = vector(table, len(given))[0]"],
)
def test_a_world_that_an_if_excludes_reads_nothing_beyond_an_array(body, tmp_path):
    given, results, table = np.array([[-1, 0], [5, 0]]), np.zeros((2, 2), np.int64), before_a_guard_page(1)
    table[0] = 42
    compiled(program(body, tmp_path), 4)(np.arange(2), given, results, table)
    assert results[:, 1].tolist() == [42 if "a < 0" in body else 0, 0]


def reads_counts(world, rows, results):
    results[world] = load_record(rows[world]).counts[1]


def test_a_loaded_record_keeps_the_types_of_its_fields_or_is_refused():
    results = np.zeros(3)
    compiled(reads_counts, 4)(np.arange(3), np.arange(6).view([("counts", np.int64, 2)]), results)
    assert results.tolist() == [1, 3, 5]
    with pytest.raises(SyntaxError, match="8-byte entries"):
        compiled(reads_counts, 4)(np.arange(3), np.zeros(3, [("counts", np.float32, 4)]), results)


def test_a_function_is_not_mistaken_for_another_of_its_name_and_a_closure_is_refused():
    def functions(world, results):
        results[world] = 7

    def closure(world, values):
        values[world] = len(results)

    results = np.zeros(2)
    compiled(functions, 4)(np.arange(2), results)
    assert results.tolist() == [7, 7]
    with pytest.raises(SyntaxError, match="uses results of an enclosing function"):
        compiled(closure, 4)(np.arange(2), results)


def divide(world, rows, results):
    row, kept = rows[world], int_scratch(2)
    kept[0], kept[1] = divmod(int(row.total), row.count)
    results[world, 0], results[world, 1] = kept[0], kept[1]


def test_whole_numbers_are_cut_and_divided_as_in_python_and_a_single_row_serves_every_world():
    rows, results, worlds = np.zeros(7, ROW), np.zeros((7, 2), np.int64), np.arange(7)
    rows["total"], rows["count"] = [-7.9, -0.5, 0.99, 6.0, 2.0**31 - 1, 1 - 2.0**31, 1234.5], [3, 2, 1, 3, 1000, 7, 10]
    run = compiled(divide, 4)
    run(worlds, rows, results)
    assert results.tolist() == [list(divmod(int(row["total"]), int(row["count"]))) for row in rows]
    run(worlds, rows[:1], results)
    assert results.tolist() == [[-3, 2]] * 7


def copy_point_and_link(world, targets, sources):
    if sources[world].count > 0:
        copy_fields(targets[world], sources[world], ("point", "link"))


@pytest.mark.parametrize("width", [1, 4])
def test_copy_fields_copies_only_the_named_fields_of_the_active_worlds(width):
    targets, sources = np.zeros(5, ROW), np.ones(5, ROW)
    sources["point"], sources["count"] = np.arange(15).reshape(5, 3), [1, 0, 1, 1, 0]
    expected = targets.copy()
    for world in range(5):
        copy_point_and_link(world, expected, sources.view(np.recarray))
    compiled(copy_point_and_link, width)(np.arange(5), targets, sources)
    assert targets.tobytes() == expected.tobytes()
    assert targets["link"].tolist() == [1, 0, 1, 1, 0]


def test_the_manuals_simd_kernel_does_what_its_ordinary_kernel_does(tmp_path):
    """The test of the manual cannot call it, because the SIMD compiler needs the source in a file."""
    page = (Path(__file__).parents[3] / "docs/kernels.md").read_text()
    (tmp_path / "page.py").write_text("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.MULTILINE | re.DOTALL)))
    names = runpy.run_path(tmp_path / "page.py")
    ordinary = names["balls"]
    ordinary["position"][::3, 2] = 0
    simd = ordinary.copy()
    names["fall"](np.arange(7), 0.02, ordinary)
    names["fall_simd"](np.arange(7), 0.02, simd)
    for field in ordinary.dtype.names:
        np.testing.assert_allclose(simd[field], ordinary[field], rtol=1e-14)
