"""Kernels that are called a block at a time, by their addresses, do what they do when Python calls them."""

from functools import partial

import numba
import numpy as np
import pytest

from ffmpcc_env.core.records import HUGE_PAGE, contiguous_zeros
from ffmpcc_env.core.schema import MESSAGE
from ffmpcc_env.core.threads import run_in_blocks


@numba.njit(nogil=True)
def add(items, values, amount):
    for item in items:
        if values[item] < 0:
            raise ValueError("a negative value")
        values[item] += amount


@numba.njit(nogil=True)
def spread(items, values, pairs):
    for item in items:
        pairs[item] += values[item // 2]


def calls_for(worlds, values, pairs):
    rows = (2 * worlds[:, None] + [0, 1]).ravel()
    return [partial(add, worlds, values, 10), partial(spread, rows, values, pairs)]


@pytest.mark.parametrize(("block", "threads"), [(1, 3), (8, 2), (8, 1), (100, 2)])
def test_each_item_goes_once_through_each_kernel_in_order_whatever_the_types(block, threads):
    worlds = np.random.default_rng(block).permutation(50)[:43]
    for kind in (np.float64, np.int32, np.float64):  # the same kernels, at other addresses
        values, pairs, side_tasks = np.arange(50, dtype=kind), np.zeros(100, kind), []
        run_in_blocks(calls_for(worlds, values, pairs), 43, block, threads, partial(side_tasks.append, "done"))
        chosen = np.isin(np.arange(50), worlds)
        assert (values == np.arange(50) + 10 * chosen).all()
        assert (pairs == np.repeat(values * chosen, 2)).all()
        assert side_tasks == ["done"]


def test_a_kernels_error_is_raised():
    with pytest.raises(ValueError, match="a negative value"):
        run_in_blocks(calls_for(np.arange(20), 18.0 - np.arange(20), np.zeros(40)), 20, 4, 2)


@pytest.mark.parametrize("count", [1, 4000])
def test_tables_that_lie_together_are_zeros_and_do_not_overlap(count):
    wanted = [((count, 3), np.dtype(bool)), ((count, 0), MESSAGE), ((count,), MESSAGE), ((count, 2), np.dtype(float))]
    tables = contiguous_zeros(*wanted)
    assert [(table.shape, table.dtype) for table in tables] == wanted
    for table in tables:
        assert table.flags.aligned and not any(table.tobytes())
        table[...] = 1
    assert count == 1 or tables[0].ctypes.data % HUGE_PAGE == 0
