"""The lean compiler gives what Python gives, frees what Numba would free, and leaves other code alone."""

import gc
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core.caching import NullCache
from numba.core.runtime import _nrt_python, rtsys

from ffmpcc_env.numerics import compiling, lean
from ffmpcc_env.numerics.compiling import kernel, subroutine


def uncached(function):
    dispatcher = kernel(function)
    dispatcher._cache = NullCache()
    return dispatcher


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
    compiled, pair = uncached(with_views), Pair(np.arange(6.0).reshape(3, 2), np.array([2, 0, 1]))
    compiled(pair, 0)
    assert isinstance(compiled.overloads[compiled.signatures[0]].library, lean._Whole)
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


def test_other_numba_code_compiles_as_ever_and_can_call_a_subroutine():
    assert uncached(lambda values: ends(values, 1))(np.arange(4.0)) == 4.0
    other = numba.njit(lambda values: ends(values) / int(values[0]))
    assert other(np.arange(2.0, 5.0)) == 3.0
    assert type(other.overloads[other.signatures[0]].library) is lean.JITCodeLibrary
    with pytest.raises(ZeroDivisionError):  # our kernels would give infinity
        other(np.arange(4.0))


def test_plain_numba_takes_over_if_its_internals_are_not_as_expected(monkeypatch):
    said = []
    monkeypatch.setattr(compiling, "say_once", said.append)
    monkeypatch.delattr(lean.llvm, "create_new_module_pass_manager")
    assert uncached(lambda values: ends(values, weight=2.0))(np.arange(4)) == 6.0
    assert len(said) == 1
    assert "(AttributeError), so it takes longer" in said[0]


def test_a_fault_in_a_kernel_is_reported_as_numba_reports_it():
    with pytest.raises(numba.TypingError, match="Unknown attribute 'missing'"):
        uncached(lambda value: value.missing)(1.0)
    assert gc.isenabled()
