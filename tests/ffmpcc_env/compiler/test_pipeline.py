"""The shortened pipeline gives what Python gives, frees what Numba would free, and leaves other code alone."""

import gc
import re
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core.runtime import _nrt_python, rtsys

from ffmpcc_env.compiler import decorators, kernel, optimize, pipeline, subroutine, vectorize


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FFMPCC_CACHE", str(tmp_path))


class Pair(NamedTuple):
    rows: np.ndarray
    order: np.ndarray


@subroutine
def ends(values, first=0, weight=1.0):
    return values[first] + weight * values[-1]


def with_views(pair, way):
    """Views of an argument, of an array that is made once, and of one that is made again and again."""
    kept, total = np.empty((3, 2)), 0.0
    last = pair.rows[0]
    for i in range(3):
        fresh = np.empty((3, 2))
        total += ends(last) + ends(pair.rows[pair.order[i]], weight=3.0)
        for j in range(2):
            kept[i, j], fresh[i, j] = total + j, total - j
        last = fresh[i]
    if way == 0:
        return kept[1]
    return last if way == 1 else pair.rows[2]


def test_a_kernel_returns_views_that_stay_valid_and_leaks_nothing():
    compiled, pair = kernel(with_views), Pair(np.arange(6.0).reshape(3, 2), np.array([2, 0, 1]))
    compiled(pair, 0)
    assert isinstance(compiled.overloads[compiled.signatures[0]].library, pipeline._KernelLibrary)
    _nrt_python.memsys_enable_stats()
    try:
        before, references = rtsys.get_allocation_stats(), sys.getrefcount(pair.rows)
        views = [compiled(pair, way) for way in range(3)]
        compiled(pair._replace(rows=-pair.rows), 0)  # it would be given the memory that was freed too early
        assert [view.tolist() for view in views] == [with_views(pair, way).tolist() for way in range(3)]
        del views
        made, freed, _, _ = np.subtract(rtsys.get_allocation_stats(), before)
    finally:
        _nrt_python.memsys_disable_stats()
    assert made == freed > 0
    left = sys.getrefcount(pair.rows)
    assert left == references
    assert gc.isenabled()


@subroutine
def swap_in(rows, place, record):
    rows[place] = record


def copying(table):
    table[0, 1] = table[-1, 2]
    swap_in(table[:, 0], -1, table[0, 1])
    table[1, 1] = table[1, 1]


def test_a_record_is_copied_whole_and_to_its_place_alone():
    table = np.arange(24.0).view([("number", float), ("vector", float, 3)]).reshape(2, 3)
    expected = table.copy()
    kernel(copying)(table)
    copying(expected)
    assert table.tobytes() == expected.tobytes()


def doubling(row, values):
    for entry in range(values.shape[1]):
        values[row, entry] *= 2.0


@subroutine
def summing(values):
    total = 0.0
    for entry in range(6):
        total += values[entry]
    return total


def optimised_code(compiled):
    return compiled.overloads[compiled.signatures[0]].library.get_llvm_str()


@pytest.mark.parametrize(("level", "has_vector_loop"), [("basic", False), ("loops", True), (None, True)])
def test_the_level_decides_whether_inner_loops_use_vector_instructions(level, has_vector_loop):
    function, values = vectorize(1)(doubling), np.arange(22.0).reshape(2, 11)
    compiled = kernel(optimize(level)(function) if level else function)
    compiled(np.array([1]), values)
    assert values.ravel().tolist() == [*range(11), *range(22, 44, 2)]
    assert bool(re.search(r"fmul [a-z ]*<\d+ x double>", optimised_code(compiled))) == has_vector_loop


def test_a_plain_kernel_has_its_loops_unrolled_unless_its_level_is_lower():
    additions = []
    for function in (summing, optimize("loops")(lambda values: summing(values))):
        compiled = kernel(function)
        assert compiled(np.arange(7.0)) == 15.0
        additions.append(optimised_code(compiled).count(" fadd "))
    assert additions == [6, 1]


def test_a_level_that_would_have_no_effect_is_refused():
    with pytest.raises(ValueError, match="must be one of"):
        optimize("fast")
    with pytest.raises(TypeError, match="below the @kernel of summing"):
        optimize("basic")(kernel(summing))


def test_a_vectorized_kernel_counts_no_references_to_its_arguments():
    compiled, values = kernel(vectorize(4)(doubling)), np.ones((3, 2))
    compiled(np.arange(3), values)
    references = sys.getrefcount(values)
    compiled(np.arange(3), values)
    left = sys.getrefcount(values)
    assert (left, values.tolist()) == (references, [[4.0, 4.0]] * 3)
    assert "NRT_" not in optimised_code(compiled)


def test_other_numba_code_compiles_as_ever_and_can_call_a_subroutine():
    assert kernel(lambda values: ends(values, 1))(np.arange(4.0)) == 4.0
    other = numba.njit(lambda values: ends(values) / int(values[0]))
    assert other(np.arange(2.0, 5.0)) == 3.0
    assert type(other.overloads[other.signatures[0]].library) is pipeline.JITCodeLibrary
    with pytest.raises(ZeroDivisionError):  # our kernels would give infinity
        other(np.arange(4.0))


def test_plain_numba_takes_over_if_its_internals_are_not_as_expected(monkeypatch):
    said = []
    monkeypatch.setattr(decorators, "_report_fallback", said.append)
    monkeypatch.delattr(pipeline.llvm, "create_new_module_pass_manager")
    assert kernel(lambda values: ends(values, weight=2.0))(np.arange(4)) == 6.0
    assert said == ["AttributeError"]


def test_a_fault_in_a_kernel_is_reported_as_numba_reports_it():
    with pytest.raises(numba.TypingError, match="Unknown attribute 'missing'"):
        kernel(lambda value: value.missing)(1.0)
    assert gc.isenabled()
