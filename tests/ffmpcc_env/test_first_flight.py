"""Processes share the compilation of a first flight, and nothing but time depends on it.

After a change to the kernels that a flight calls, or to their arguments, run this file to write the lists again.
"""

import contextlib
import importlib
import multiprocessing
import shutil
import subprocess
import sys
import time
from pathlib import Path

import joblib
import numba
import numpy as np
import pytest

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_agents.flying.registry import CONTOURING_KERNELS
from ffmpcc_env.compiler import ahead
from ffmpcc_env.compiler.signatures import read_line, write_line
from ffmpcc_env.core.schema import OWN_OBSERVATION
from ffmpcc_env.files import sources
from ffmpcc_env.world.radio.channel import make_channels

LISTS = {
    "ffmpcc_env": Path(ffmpcc_env.__file__).parent / "world" / "first_flight.txt",
    "ffmpcc_agents": CONTOURING_KERNELS,
}
HEADER = "# The kernels of a first flight, the largest first. Written by: python tests/ffmpcc_env/test_first_flight.py"
NAMES = ("large", "middle", "small")


def lines_of_a_flight():
    """For a process that has called no kernel yet."""
    ffmpcc_agents.fly("ffmpcc", "line_triangle")
    modules = [module for name, module in sys.modules.items() if name.startswith("ffmpcc_")]
    kernels = {each for module in modules for each in vars(module).values() if numba.extending.is_jitted(each)}
    called = [(kernel, signature) for kernel in kernels for signature in kernel.signatures]
    called.sort(key=lambda job: -job[0]._cache.file(job[1], job[0].targetctx).stat().st_size)
    return [write_line(*job) for job in called]


def test_the_lists_name_the_kernels_that_a_flight_calls():
    flown = subprocess.run([sys.executable, __file__, "--print"], capture_output=True, text=True, check=True).stdout
    listed = [line for file in LISTS.values() for line in file.read_text().splitlines() if line != HEADER]
    assert sorted(listed) == sorted(flown.splitlines()), f"Run: python {__file__}"
    assert [write_line(*read_line(line)) for line in listed] == listed


def test_a_line_gives_back_the_types_that_numba_finds():
    fixed = np.zeros((2, 3), np.float32)
    fixed.flags.writeable = False
    values = (
        1,
        0.5,
        True,
        None,
        (1, (2.0, 3.0)),
        fixed,
        np.zeros((3, 3)).T,
        np.zeros(4, bool)[::2],
        np.zeros(2, OWN_OBSERVATION),
    )
    signature = tuple(map(numba.typeof, (*values, np.zeros(1, OWN_OBSERVATION)[0], make_channels(1, 1, 2, 1))))
    assert read_line(write_line(make_channels, signature)) == (make_channels, signature)


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """A module of three kernels that this process expects to call, on a machine with one core."""
    (tmp_path / "trio").mkdir()
    (tmp_path / "trio/__init__.py").write_text(
        "from ffmpcc_env.compiler import kernel\n"
        + "".join(f"@kernel\ndef {name}(x):\n    return x * 0.1 + {i}\n" for i, name in enumerate(NAMES))
    )
    listing = tmp_path / "list.txt"
    listing.write_text("trio:gone int64\ntrio:large no_type\n" + "".join(f"trio:{name} float64\n" for name in NAMES))
    monkeypatch.setenv("FFMPCC_CACHE", str(tmp_path / "cache"))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sources, "_STARTED", time.time())
    monkeypatch.setattr(joblib, "cpu_count", lambda: 1)
    for name, value in {"_listings": [listing], "_tried": set(), "_helpers": []}.items():
        monkeypatch.setattr(ahead, name, value)
    yield importlib.import_module("trio")
    for helper in ahead._helpers:
        ahead._stop(helper)
    del sys.modules["trio"]
    for remembered in (sources.reachable, sources._file, sources._scan):
        remembered.cache_clear()


def file_of(kernel):
    return kernel._cache.file((numba.float64,), kernel.targetctx)


def test_a_helper_compiles_the_others_and_ends_with_its_parent(toy, monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)
    assert toy.small(10.0) == pytest.approx(3)
    (helper,) = ahead._helpers
    while not file_of(toy.middle).exists():
        assert helper.poll() is None
        time.sleep(0.02)
    assert (toy.large(10.0), toy.middle(10.0)) == pytest.approx((1, 2))
    assert [bool(getattr(toy, name).stats.cache_hits) for name in NAMES] == [True, True, False]
    helper.stdin.close()  # as the system does when a process is killed
    assert helper.wait(10) == 0  # sooner than it would for being idle


@pytest.mark.parametrize("case", ["one core", "a worker", "another's helper", "no python", "a frozen program"])
def test_no_helper_starts_where_it_could_not_help(case, toy, tmp_path, monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 1 if case == "one core" else 2)
    with contextlib.ExitStack() as held:
        if case == "a worker":
            monkeypatch.setattr(multiprocessing, "parent_process", object)
        elif case == "another's helper":
            held.enter_context(ahead.helpers_seat(file_of(toy.small).parents[1], 0))
        elif case == "no python":
            monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
        elif case == "a frozen program":
            monkeypatch.setattr(sys, "frozen", True, raising=False)
        assert toy.small(10.0) == pytest.approx(3)
    assert ahead._helpers == []


def test_helpers_are_no_more_than_the_kernels_left_and_none_follows_one_that_failed(toy, tmp_path, monkeypatch):
    (tmp_path / "python").symlink_to(shutil.which("false"))
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    monkeypatch.setattr(joblib, "cpu_count", lambda: 16)
    assert toy.small(10.0) == pytest.approx(3)
    assert [helper.wait() for helper in ahead._helpers] == [1, 1]
    assert toy.middle(10.0) == pytest.approx(2)
    assert len(ahead._helpers) == 2


def test_while_another_holds_a_claim_a_process_compiles_what_is_free_and_at_last_that_too(toy, monkeypatch):
    rests = []
    monkeypatch.setattr(ahead.time, "sleep", rests.append)
    monkeypatch.setattr(ahead.time, "monotonic", lambda: len(rests) * ahead.PATIENCE / 2)
    with ahead.claim_on(file_of(toy.large)), ahead.claim_on(file_of(toy.middle)):
        assert toy.large(10.0) == pytest.approx(1)
    assert [file_of(getattr(toy, name)).exists() for name in NAMES] == [True, False, True]


def test_a_kernel_compiles_where_files_cannot_be_locked(toy, tmp_path):
    (file_of(toy.small).parents[1] / "claims").touch()
    assert toy.small(10.0) == pytest.approx(3)


if __name__ == "__main__":
    lines = lines_of_a_flight()
    if "--print" in sys.argv:
        print("\n".join(lines))
    else:
        for package, file in LISTS.items():
            file.write_text("\n".join([HEADER, *(line for line in lines if line.startswith(package)), ""]))
