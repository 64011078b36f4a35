"""Seeded random programs give the same results under the SIMD compiler as in plain Python, or are refused.

Run this file for a longer search: `python tests/ffmpcc_env/compiler/test_random_programs.py FIRST_SEED LAST_SEED`.
"""

import math
import random
import runpy
import sys
import tempfile
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest

from ffmpcc_env.compiler import vectorize

WORLDS, SLOTS = 37, 5
ROW = np.dtype([("count", np.int64), ("level", float), ("point", float, 3)], align=True)
INTEGERS = (0, 0, 1, -1, 2, -2, 3, -3, 5, 7, -8, 63, 64, 70, -100, 997)
FLOATS = (0.0, 0.5, -0.5, 1.0, -1.0, 1.25, 2.0, -2.75, 7.0, 100.5, math.inf, -math.inf, math.nan)

# A capital letter in braces stands for an expression of that type: I integer, F float, B bool, T a pair of an integer
# and a float, N any number, and X an index. A small letter stands for a name of that type, and k for a literal.
LEAVES = {
    "I": ("{i}", "{i}", "{i}", "{k}", "shared", "row.count", "whole[{X}]", "{t}[0]", "TABLE[{X}]", "len(real)"),
    "F": ("{f}", "{f}", "{f}", "1.5", "-0.25", "row.level", "real[{X}]", "{t}[1]", "row.point[{X} % 3]"),
    "B": ("{b}", "{b}", "shared > 0", "{i} > 0", "{f} < 1", "True"),
    "T": ("{t}", "({i}, {f})"),
    "N": ("{i}", "{f}", "{b}", "mixed"),
    "X": ("0", "3", "{i} % 5", "shared % 5", "({i} & 3) + 1", "({i} % 5 - 1) + 1"),
}
NODES = {
    "I": (
        *("{I} + {I}", "{I} - {I}", "{I} * {I} % 1009", "-{I}", "{I} // {k}", "{I} % {k}", "{i} ** 2 % 503"),
        *("{I} // i0 if i0 else {I}", "{I} % i1 if i1 != 0 else {I}", "divmod({I}, {I} or 3)[1]", "{I} // len(real)"),
        *("{I} & {I}", "{I} | {I}", "{I} ^ {I}", "{I} >> abs({I})", "({I} << ({I} & 7)) % 1021", "{I} >> 65"),
        *("{I} or {I}", "{I} and {I}", "{I} and {I} or {I}", "{I} if {B} else {I}", "{B} + {B}", "{I} * {B}"),
        *("min({I}, {I})", "max({I}, {I}, {I})", "abs({I})", "int({B})", "math.floor({I})", "{T}[0]"),
        *("int(f0) if abs(f0) < 999 else {I}", "math.ceil(f1) if -99 < f1 < 99 else {I}", "advanced(row)"),
        *("whole[i2] if 0 <= i2 < 5 else {I}", "helper({I}, {F}, row, whole, real, shared)[0]"),
    ),
    "F": (
        *("{F} + {N}", "{N} - {F}", "f0 * f1 if f0 and f1 else {F}", "{N} / f2 if f2 else {F}", "{F} * 0.5", "-{F}"),
        *("{I} / {k}", "min({F}, {F})", "max({F}, {F})", "abs({F})", "float({N})", "math.sqrt(abs({F}))"),
        *("{F} or {F}", "{F} and {F}", "{F} if {B} else {F}", "{T}[1]", "float(np.floor({F}))", "({i} % 99) ** 2.0"),
        *("math.copysign({F}, {I})", "float(max({N}, {N}))", "norm(vector(row.point)) if {B} else {F}"),
    ),
    "B": (
        *("{N} < {N}", "{N} <= {N}", "{N} == {N}", "{N} != {N}", "{N} >= {N}", "{N} < {N} <= {N}", "not {N}"),
        *("{I} > {I} != {I} > {I}", "{B} and {B}", "{B} or {B}", "{B} & {B}", "{B} ^ {B}", "bool({N})"),
        *("math.isfinite({N})", "not ({N} and {N})", "0 < advanced(row) < 4"),
    ),
    "T": ("({I}, {F})", "{T} if {B} else {T}", "helper({I}, {F}, row, whole, real, shared)"),
    "N": ("{I}", "{F}", "{B}", "{N} or {N}", "{N} if {B} else {N}"),
}
STATEMENTS = (
    *("{i} = {I}", "{i} = {I}", "{f} = {F}", "{f} = {F}", "{b} = {B}", "{t} = {T}", "{i}, {f} = {T}", "{i} += {I}"),
    *("{f} -= {N}", "i0, i1 = i1, i0", "row.count = {I}", "row.level += {F}", "whole[{X}] = {I}"),
    "mixed = {N} if row.count else f0",
    *("real[{X}] = {F}", "whole[advanced(row)] += {I}", "put(row.point, 0, ({F}, {f}, {f}))"),
    *("put(real, {X} % 3, vector(row.point))", "alias = real; alias[1] = {F}; {f} = real[1]"),
    "put(real, 1, [each + {f} for each in vector4(real)])",
)
# These are valid Python, which the compiler may refuse.
DOUBTFUL = (
    *("if {B}: loose = {I}", "if {B}: loose = {I}, {I}", "loose = ({I}, {I}, {I}) if {B} else ({I}, {I})"),
    *("if {B}: loose = {I}, {I}, {I}", "if {B}: loose = None", "if {B}: loose = whole", "{b} = {T} == {T}"),
    *("{f} = {F} // 2", "{f} = {F} % 2", "{i} = {i} % 9 ** 3", "{i} = ({i} % 9) ** 3", "{i} = whole[-1]"),
    *("{b} = bool(sometimes({B}))", "{b} = isinstance({f}, float)", "{i} = max(({I}, {I}))", "{i} = ~{I}"),
    *("for _ in range(3):\n    if {B}: break\n    {i} += 1", "for _ in range(3):\n    {i} = {F} > 0 or {I}"),
    "for n in range(3):\n    if n == 0 or {B}: late = {I}\n    {i} += late",
    "if {B}: loose = {I}, {I}, {I}\nelse: loose = {I}, {I}, {I}",
)
HEADER = """import math
import numpy as np
from ffmpcc_env.core.geometry import vector4, norm, put, vector
TABLE = np.array([4, -7, 0, 2, 11])

def advanced(row):
    row.count += 1
    return row.count % 5

def sometimes(flag):
    if flag:
        return True
"""
START = """i1, i2, f1, f2, b0, b1 = whole[1], whole[2], real[1], real[2], whole[3] > 0, real[3] < 1
t0, t1, mixed, loose = (whole[4], real[4]), (1, 2.5), real[0], (whole[0], 2)"""


class Writer:
    """Writes the source of one program."""

    def __init__(self, seed):
        self.random, self.loops, self.has_helper = random.Random(seed), 0, False
        self.is_doubtful = seed % 3 == 2

    def choice(self, forms):
        return self.random.choice([form for form in forms if self.has_helper or "helper" not in form])

    def filled(self, form, depth):
        first, *others = form.split("{")
        return first + "".join(self.term(part[0], depth) + part[2:] for part in others)

    def term(self, letter, depth):
        if letter == "k":
            return f"({self.random.choice([each for each in INTEGERS if each])})"
        if letter.islower():
            return f"{letter}{self.random.randrange(3 if letter in 'if' else 2)}"
        is_leaf = letter == "X" or depth <= 0 or self.random.random() < 0.25
        return f"({self.filled(self.choice((LEAVES if is_leaf else NODES)[letter]), depth - 1)})"

    def block(self, depth, allowed_exit=None):
        """`allowed_exit` is the statement that may end it early."""
        lines = []
        for _ in range(self.random.randint(1, 2) if depth < 2 else 4):
            lines += self.statement(depth, allowed_exit)
        return [f"    {line}" for line in lines]

    def statement(self, depth, allowed_exit):
        draw, test = self.random.random(), self.term(self.random.choice("BBN"), 1)
        if allowed_exit and draw < 0.15:
            return [f"if {test}:", *self.block(0), f"    {self.filled(allowed_exit, 1)}"]
        if depth <= 0 or draw < 0.5:
            return [self.filled(self.choice(STATEMENTS), 2)]
        if draw < 0.8:
            arms = [f"if {test}:", *self.random.choice([[], ["else:"], [f"elif {self.term('B', 1)}:", "else:"]])]
            return [line for arm in arms for line in (arm, *self.block(depth - 1))]
        self.loops += 1
        count = f"n{self.loops}"
        head = self.random.choice(
            [
                [f"for {count} in range({{I}} % 4):", f"    {{i}} += {count}"],
                [f"for {count} in range({{I}} % 3 - 1, {{I}} % 4):", f"    {{i}} -= {count}"],
                [f"for {count} in ({{I}}, 3):", f"    {{i}} ^= {count}"],
                [f"{count} = 0", f"while {count} < 3 and ({{f}} < {{i}} or {{b}}):", f"    {count} += 1"],
            ]
        )
        return [*(self.filled(line, 1) for line in head), *self.block(depth - 1, "continue")]

    def source(self):
        start = [f"    {line}" for line in START.splitlines()]
        lines = [HEADER, "def helper(i0, f0, row, whole, real, shared):", *start]
        lines += [*self.block(1, "return {T}"), self.filled("    return {T}", 1), ""]
        self.has_helper = True
        lines += ["def program(world, shared, rows, wholes, reals, results):"]
        lines += ["    row, whole, real = rows[world], wholes[world], reals[world]", "    i0, f0 = whole[0], real[0]"]
        lines += [*start, *self.block(2)]
        if self.is_doubtful:
            lines += [f"    {line}" for line in self.filled(self.choice(DOUBTFUL), 1).splitlines()]
        lines += ["    put(results[world], 0, (i0, i1, i2, f0, f1, f2, b0, b1, *t0, *t1, mixed, len(loose), loose[1]))"]
        return "\n".join(lines) + "\n"


def in_python(program, world, shared, rows, wholes, reals):
    """What one world leaves in memory, computed with Python's own numbers and lists. None if Python raises."""
    row = SimpleNamespace(**{name: rows[world][name].tolist() for name in ROW.names})
    whole, real, result = wholes[world].tolist(), reals[world].tolist(), [0.0] * 15
    try:
        program(0, shared, [row], [whole], [real], [result])
    except (TypeError, ArithmeticError):
        return None
    return [row.count, row.level, *row.point, *whole, *real, *result]


def check(seed, folder):
    """Compare one program's results in every world. Returns "same" or "refused"."""
    writer, generator, file = Writer(seed), np.random.default_rng(seed), Path(folder, f"program_{seed}.py")
    file.write_text(writer.source())
    program, plain = runpy.run_path(file)["program"], runpy.run_path(file)["program"]
    plain.__globals__["TABLE"] = plain.__globals__["TABLE"].tolist()
    rows, shared = np.zeros(WORLDS, ROW), int(generator.choice(INTEGERS))
    for name, values in (("count", INTEGERS), ("level", FLOATS), ("point", FLOATS[:-3])):
        rows[name] = generator.choice(values, rows[name].shape)
    wholes, reals = (generator.choice(values, (WORLDS, SLOTS)) for values in (INTEGERS, FLOATS))
    results = np.zeros((WORLDS, 15))

    def memory():
        return np.column_stack([*(rows[name] for name in ROW.names), wholes, reals, results])

    expected, worlds = memory(), []
    for world in generator.permutation(WORLDS)[:-2]:
        if left := in_python(plain, world, shared, rows, wholes, reals):
            expected[world] = left
            worlds.append(world)
    assert writer.is_doubtful or len(worlds) == WORLDS - 2, file
    compiled = numba.njit(error_model="numpy")(vectorize((4, 1, 8, 2)[seed % 4])(program))
    try:
        compiled(np.array(worlds, np.int64), shared, rows, wholes, reals, results)
    except SyntaxError as refusal:
        if not writer.is_doubtful or not file.samefile(refusal.filename):
            raise
        return "refused"
    np.testing.assert_array_equal(memory(), expected, err_msg=str(file))
    return "same"


@pytest.mark.parametrize("seed", range(12))
def test_a_random_program_gives_what_python_gives_or_is_refused(seed, tmp_path):
    check(seed, tmp_path)


if __name__ == "__main__":
    kept = tempfile.mkdtemp(prefix="programs-")
    print(dict(Counter(check(seed, kept) for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1))), "in", kept)
