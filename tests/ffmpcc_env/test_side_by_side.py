"""Code that runs for several worlds at once gives what Python gives for one world after another."""

import math

import numba
import numpy as np
import pytest

from ffmpcc_env.numerics.geometry import add_scaled, four, norm, put, vector
from ffmpcc_env.numerics.wide import anywhere, fetched, scratch, side_by_side, whole_scratch

ROW = np.dtype([("point", float, 3), ("count", np.int64), ("link", np.int64), ("total", float)], align=True)


def compiled(function, width):
    return numba.njit(error_model="numpy")(side_by_side(width)(function))


def halvings(value):
    if value < 1:
        return 0
    count = 0
    while value >= 1 and count < 7:
        value, count = value / 2, count + 1
    return count


def wander(world, rows, table, shown):
    """Every kind of statement, with the worlds at odds about each."""
    kept = scratch(3)
    for index in range(rows.shape[1]):
        row, before = rows[world, index], fetched(rows[world, index])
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
        while anywhere(left > 0):
            total, left = total + max(left, 0.0), left - 1
        row.total = total
        put(shown[world, index], 0, [min(entry, total) for entry in (*four(table[1]), *vector(row.point))])


@pytest.mark.parametrize("width", [1, 4, 8])
def test_branches_and_loops_give_each_world_its_own_result_and_leave_the_other_worlds_alone(width):
    random = np.random.default_rng(width)
    rows, table = np.zeros((61, 2), ROW), random.normal(size=(5, 4))
    rows["point"], rows["total"] = random.normal(size=(61, 2, 3)), random.normal(size=(61, 2))
    rows["count"], rows["link"] = random.integers(-9, 9, (61, 2)), random.choice([-(2**40), *range(5)], (61, 2))
    worlds = random.permutation(61)[:43]
    expected, shown = rows.copy().view(np.recarray), np.ones((2, 61, 2, 7), np.float32)
    for world in worlds:
        wander(world, expected, table, shown[0])
    run = compiled(wander, width)
    run(worlds, rows, table, shown[1])
    run(worlds[:0], rows, table, shown[1])
    for name in ROW.names:
        np.testing.assert_allclose(rows[name], expected[name], rtol=1e-14)
    np.testing.assert_allclose(shown[1], shown[0], rtol=1e-6)


def functions(index, angles, wholes, results):
    angle = angles[index]
    put(results[index], 0, (math.cos(angle), math.sin(angle), float(wholes[index]), float(math.ceil(angle))))


def test_sines_and_conversions_are_those_of_numpy():
    random = np.random.default_rng(0)
    angles = np.append(random.normal(size=5000) * 10 ** random.uniform(-8, 6, 5000), np.pi / 2 * np.arange(-8, 9))
    wholes = random.integers(-(2**63), 2**63, len(angles)) >> random.integers(0, 63, len(angles))
    results = np.empty((len(angles), 4))
    compiled(functions, 4)(np.arange(len(angles)), np.repeat(angles, 2)[::2], wholes, results)
    np.testing.assert_allclose(results[:, :2].T, [np.cos(angles), np.sin(angles)], rtol=0, atol=5e-16)
    assert ([wholes.astype(float), np.ceil(angles)] == results[:, 2:].T).all()


def returns_from_a_loop(world, values):
    for index in range(3):
        if values[world, index] > 0:
            return


def changes_kind(world, values):
    total = 0
    for index in range(3):
        total += values[world, index]


def writes_what_is_shared(world, values):
    values[0, 0] = values[world, 0]


def counts_from_the_end(world, values):
    values[world, -1] = 0.0


def chooses_a_row(world, values):
    row = values[0]
    if values[world, 0] > 0:
        row = values[1]
    values[world, 0] = row[0]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (returns_from_a_loop, "cannot run side by side: return"),
        (changes_kind, "FLOAT stands where INT"),
        (writes_what_is_shared, "only to its own rows"),
        (counts_from_the_end, "must not be negative"),
        (chooses_a_row, "what row is depends on a branch"),
    ],
)
def test_what_would_run_wrongly_is_refused_with_its_line(function, message):
    with pytest.raises(Exception, match=message) as refusal:
        compiled(function, 4)(np.arange(2), np.zeros((2, 3)))
    assert f"in {function.__name__}, line" in refusal.value.__notes__[0]


def divide(world, rows, results):
    row, kept = rows[world], whole_scratch(2)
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
