"""Test starting and stopping PX4's processes. `make test` runs this with the stand-in, and `make px4` with PX4."""

import gc
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from ffmpcc_agents import fly
from ffmpcc_env import parallel_env, save_scenario, vector_env

HOVER = {"drone_0": np.array([1.2 * 9.81, 0, 0, 0])}


@pytest.fixture
def px4(stand_in):
    return "px4"


def open_sockets(pid):
    """Return the rows of the kernel's tables for the TCP and UDP sockets that a process holds."""
    held = {str(each.readlink()) for each in Path(f"/proc/{pid}/fd").iterdir() if each.exists()}
    tables = [Path(f"/proc/{pid}/net/{name}") for name in ("tcp", "udp", "tcp6", "udp6")]
    rows = [line.split() for table in tables if table.exists() for line in table.read_text().splitlines()[1:]]
    return [row for row in rows if f"socket:[{row[9]}]" in held]


def test_two_worlds_fly_side_by_side_with_no_open_port_and_leave_nothing(px4, solo, processes):
    before = len(open_sockets(os.getpid()))
    env = vector_env(solo, 2, control="rates", simulator=px4)
    env.reset(seed=0)
    for _ in range(10):
        env.step(np.array([[[16.0, 0, 0, 0]], [[8.0, 0, 0, 0]]]))
    assert env.truth().states[0, 0, 9] > 0.3 and env.truth().states[1, 0, 9] < -0.3
    assert len(processes.autopilots()) == 2 == len(open_sockets(os.getpid())) - before
    for pid in processes.autopilots():
        ((_, local, remote, state, *_),) = open_sockets(pid)
        assert (local[:8], remote[:8], state) == ("0100007F", "0100007F", "01")  # 127.0.0.1, and connected
    files = processes.files()
    assert all(each.exists() for each in files)
    env.close()
    assert processes.are_gone() and not any(each.exists() for each in files)


def test_a_reset_replaces_the_processes_and_forgetting_the_environment_ends_them(px4, solo, processes):
    env = parallel_env(solo, control="rates", simulator=px4)
    env.reset(seed=0)
    first = processes.autopilots()
    env.reset(seed=0)
    assert len(processes.autopilots()) == len(first) == 1 and processes.autopilots() != first
    del env
    gc.collect()
    assert processes.are_gone()


def test_a_process_that_is_killed_is_reported(px4, solo, processes):
    env = parallel_env(solo, control="rates", simulator=px4)
    env.reset(seed=0)
    os.kill(*processes.autopilots(), signal.SIGKILL)
    with pytest.raises(OSError, match="the PX4 of drone_0 was ended by signal 9"):
        env.step(HOVER)
    with pytest.raises(RuntimeError, match="reset"):
        env.step(HOVER)


def test_ctrl_c_ends_the_processes(px4, solo, processes):
    with pytest.raises(KeyboardInterrupt):
        fly("geometric", solo, simulator=px4, on_step=lambda _: signal.default_int_handler(signal.SIGINT, None))
    assert not processes.autopilots()


def test_killing_python_ends_the_processes(px4, solo, processes, tmp_path):
    save_scenario(solo, tmp_path / "solo.yaml")
    program = "import ffmpcc_env as e; v = e.parallel_env('solo.yaml', control='rates', simulator='px4'); v.reset()"
    options = {"cwd": tmp_path, "stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-u", "-c", f"{program}; input('flying\\n')"], **options) as python:
        assert python.stdout.readline() == b"flying\n"
        files = processes.files()
        python.kill()
    assert len(files) == 2 and processes.are_gone()
    assert not any(each.exists() for each in files)
