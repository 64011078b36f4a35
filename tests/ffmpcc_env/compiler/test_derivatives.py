"""The generated derivative of a kernel is that of the Python function it was written as."""

import math
from functools import partial

import numpy as np
import pytest

from ffmpcc_env.compiler import kernel, load_record, scratch, vectorize
from ffmpcc_env.compiler.derivatives import Adjoints, Tape, tape
from ffmpcc_env.core.geometry import UP, add_scaled, norm, put, unit, vector

ROW = np.dtype([("point", float, 3), ("count", np.int64), ("total", float), ("gain", float)], align=True)
CONSTANTS = frozenset({"gain", "table"})
WORLDS = np.array([5, 0, 1, 3, 6])  # more than one group, the last of them padded


def everything(world, table, rows, results):
    """Use each function that has a derivative, branches and loops that differ between worlds, scratch and copies."""
    row, loaded, kept = rows[world, 0], load_record(rows[world, 1]), scratch(3)
    x, y, z = vector(row.point)
    put(kept, 0, unit((x, y, z), UP))
    if x > y:
        z = math.exp(z) * math.log(1 + x * x) - abs(y) / math.sqrt(2 + z * z)
    else:
        z = math.copysign(z, x) * math.sin(y) + math.cos(-x) * table[int(min(abs(y), 8.0))]
    for _ in range(row.count):
        x, y = y * loaded.gain, x + y * z
    while abs(x) > 0.5:
        x = x / 2 + 0.01 * max(min(y, loaded.total, 1.0), -1.0)
    row.total += x * kept[0] + kept[2] * (y - np.floor(y)) + norm(loaded.point)
    rows[world, 2] = row
    put(row.point, 0, add_scaled(vector(loaded.point), vector(row.point), z))
    if row.count > 1:
        put(results[world], 0, (x, y, z, rows[world, 2].total))
        results[world, 1] *= 3.0


compiled = kernel(vectorize(4)(everything))


def example():
    random, rows = np.random.default_rng(0), np.zeros((7, 3), ROW)
    for name in ("point", "total", "gain"):
        rows[name] = random.normal(size=rows[name].shape)
    rows["count"][:, 0] = [2, 0, 1, 3, 0, 4, 2]
    return random, random.normal(size=9), rows, np.zeros((7, 4), np.float32)


def gradient(table, rows, results, by_rows, by_results, calls=1):
    recorded, adjoints = Tape(CONSTANTS), Adjoints()
    for _ in range(calls):
        recorded.run(partial(compiled, WORLDS, table, rows, results))
    adjoints.of(rows)[...], adjoints.of(results)[...] = by_rows, by_results
    recorded.backward(adjoints)
    return adjoints.of(rows)


def test_the_gradient_is_that_of_plain_python_by_central_differences():
    random, table, rows, results = example()
    by_rows, by_results = np.zeros_like(rows), random.normal(size=results.shape).astype(np.float32)
    by_rows["point"], by_rows["total"] = random.normal(size=(7, 3, 3)), random.normal(size=(7, 3))

    def loss(name, index, change):
        moved, written = rows.copy(), np.zeros(results.shape)
        moved[name][index] += change
        for world in [*WORLDS, *WORLDS]:
            everything(world, table, moved.view(np.recarray), written)
        return sum((moved[key] * by_rows[key]).sum() for key in ("point", "total")) + (written * by_results).sum()

    found = gradient(table, rows.copy(), results, by_rows, by_results, calls=2)
    for name in ("point", "total"):
        expected = [(loss(name, at, 1e-6) - loss(name, at, -1e-6)) / 2e-6 for at in np.ndindex(rows[name].shape)]
        np.testing.assert_allclose(found[name].ravel(), expected, rtol=1e-5, atol=1e-5)
    assert not found["gain"].any()


def test_a_zero_norm_and_the_division_by_it_in_an_unused_arm_give_a_finite_gradient():
    _, table, rows, results = example()
    rows["point"], by_rows = 0.0, np.zeros_like(rows)
    by_rows["total"][:, 0] = 1.0
    found = gradient(table, rows, results, by_rows, 1.0)
    assert np.isfinite(found["point"]).all()
    assert not found["point"][:, 1].any()  # only the norm of this point reaches the loss


def test_a_tape_that_grows_gives_the_same_gradient(monkeypatch):
    def run():
        recorded, adjoints, examples = Tape(CONSTANTS), Adjoints(), [example()[1:] for _ in range(16)]
        for arguments in examples:
            recorded.run(partial(compiled, WORLDS, *arguments))
            adjoints.of(arguments[-1])[...] = 1.0
        recorded.backward(adjoints)
        return np.array([adjoints.of(rows) for _, rows, _ in examples]), recorded.memory.size

    roomy = run()[0]
    monkeypatch.setattr(tape, "LEAST_CAPACITY", 4096)
    grown, size = run()
    assert size > 4 * 4096
    assert roomy["point"].any()
    assert grown.tobytes() == roomy.tobytes()


def test_a_kernel_outside_the_language_is_refused():
    def sliced(values):
        values[1:] = 0.0

    with pytest.raises(SyntaxError, match="cannot be vectorized"):
        Tape(CONSTANTS).run(partial(kernel(sliced), np.zeros(3)))
