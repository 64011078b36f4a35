import json
import os
import sys
import tempfile
import time
from pathlib import Path

import pytest

from ffmpcc_env import Vehicle
from ffmpcc_env.simulators.px4 import parameters, process, simulator


@pytest.fixture(scope="session")
def stand_in_build(tmp_path_factory):
    """A folder that looks like a PX4 build, and whose program is `stand_in.py`."""
    folder = tmp_path_factory.mktemp("build")
    for name in ("bin", "etc"):
        (folder / name).mkdir()
    scripts = {f"px4-{name}": 'echo "${0##*/}" "$@" >> calls' for name in (*process.MODULES, "param", "logger")}
    scripts["px4"] = f'exec "{sys.executable}" "{Path(__file__).with_name("stand_in.py")}" "$@"'
    for name, line in scripts.items():
        (folder / "bin" / name).write_text(f"#!/bin/sh\n{line}\n")
        (folder / "bin" / name).chmod(0o755)
    names = {name for source in ("rtk", "mocap") for name in parameters.parameters_for(Vehicle(), source, 0.004)}
    listed = [{"name": name, "type": "Float"} for name in names] + [{"name": "STAND_IN_FAULT", "type": "Int32"}]
    (folder / "parameters.json").write_text(json.dumps({"parameters": listed}))
    return folder


@pytest.fixture
def stand_in(stand_in_build, monkeypatch):
    """Make "px4" the stand-in, which needs less time to get ready."""
    monkeypatch.setenv("FFMPCC_PX4", str(stand_in_build))
    monkeypatch.setattr(simulator, "SETTLING_TIME", 0.5)
    monkeypatch.setattr(simulator, "PATIENCE", 1.0)


class Processes:
    """Finds the PX4 processes of one test, by their working folders."""

    def __init__(self, scratch):
        self.scratch = scratch

    def ids(self):
        found = []
        for each in Path("/proc").glob("[0-9]*"):
            try:
                if (each / "cwd").readlink().is_relative_to(self.scratch):
                    found.append(int(each.name))
            except OSError:
                continue
        return found

    def autopilots(self):
        """The processes without their watchdogs."""
        return [each for each in self.ids() if os.getsid(each) == each]

    def files(self):
        """The lock and the socket of each process."""
        arguments = [Path(f"/proc/{each}/cmdline").read_text().split("\0") for each in self.autopilots()]
        return [
            Path(f"/tmp/{name}-{each[each.index('-i') + 1]}") for each in arguments for name in ("px4_lock", "px4-sock")
        ]

    def are_gone(self):
        """Whether no process and no folder is left, after a wait for those that are on their way out."""
        for _ in range(1000):
            if not self.ids() and not any(self.scratch.glob("ffmpcc-px4-*")):
                return True
            time.sleep(0.01)
        return False


@pytest.fixture
def processes(tmp_path_factory, monkeypatch):
    """Watch the processes that a test starts, and fail if one outlives it."""
    scratch = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setenv("TMPDIR", str(scratch))
    yield (watched := Processes(scratch))
    assert watched.are_gone()


@pytest.fixture(scope="session")
def solo(make_scenario):
    """One drone, on a course along no axis."""
    path = {"type": "waypoints", "points": [[3, -2, 5], [7, 1, 6], [9, 6, 5]]}
    return make_scenario(path=path, formation={"keyframes": [{"offsets": [[0, 0, 0]]}]})
