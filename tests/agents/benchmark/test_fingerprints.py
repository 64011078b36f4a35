"""A policy's identity is the same in every process, and changes with whatever changes its flights."""

import importlib
import json
import os
import subprocess
import sys

import pytest
import torch

from ffmpcc_agents import bench, fly, make
from ffmpcc_agents.benchmark.fingerprints import identity_of
from ffmpcc_env import InputError

CELL = """
import dataclasses, enum, functools, threading, typing
import numpy as np
import ffmpcc_agents
from random import uniform

SPEED = 5.0
TABLE = np.array([1.0, 2.0])

class Mode(enum.Enum):
    FAST = 11

class Pair(typing.NamedTuple):
    first: int = 12

@dataclasses.dataclass
class Options:
    mode: Mode = Mode.FAST
    marker: object = object()
    words: set = dataclasses.field(default_factory=lambda: {"a", "b", "c", "d"})

@functools.cache
def helper(word):
    return word in {"one", "two", "three", "four"} and SPEED * TABLE[0]

class Base(ffmpcc_agents.DronePolicy):
    control_modes = ("velocity",)
    lock, names = threading.Lock(), {"p", "q", "r", "s"}

    @property
    def climb(self):
        return 0.13 * uniform(1, 1)

def with_drift(drift):
    class Mine(Base):
        def act(self, observation, turn=0.14):
            self.results = Options(), Pair(), super().climb, Mine
            return [helper("one"), drift, self.climb, turn]
    return Mine

Mine = with_drift(0.15)
results = "not read by the policy"
"""
RESUME = """
import json, sys
import ffmpcc_env
scenario = ffmpcc_env.load_scenario("line_triangle").replace(rules={"time_limit": 0.1})
policies = {"class": Mine, "object": ffmpcc_agents.make(Mine), "function": lambda: ffmpcc_agents.make(Mine)}
print(json.dumps(ffmpcc_agents.bench(policies, scenario, seeds=SEEDS, out="out", workers=1, progress=False).trials))
"""


def identity_in(cell, file="<cell 1>"):
    names = {"__name__": "__main__"}
    exec(compile(cell, file, "exec"), names)
    return identity_of(names["Mine"])


def test_a_benchmark_from_a_script_resumes_in_a_new_process_as_from_a_cell(tmp_path):
    def run(seeds, *arguments):
        environment = os.environ | {"PYTHONHASHSEED": str(seeds)}
        done = subprocess.run([sys.executable, *arguments], cwd=tmp_path, env=environment, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        return json.loads(done.stdout)

    (tmp_path / "script.py").write_text("\n\n# moved down\nSEEDS = 1" + CELL + RESUME, newline="\r\n")
    first, second = run(1, "script.py"), run(2, "-c", "SEEDS = 2" + CELL + RESUME)
    assert [row["outcome"] for row in first] == ["time_limit"] * 3
    assert second[::2] == first  # with their wall times: not flown again


def test_the_cell_the_line_numbers_and_other_variables_do_not_count():
    assert identity_in("\n\n" + CELL.replace("not read", "unread"), "<cell 7>") == identity_in(CELL)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *[(value, value + "1") for value in ("SPEED = 5.0", "2.0", "FAST = 11", "= 12", "0.13", "0.14", "0.15")],
        ('"four"', '"five"'),
        ('"d"', '"e"'),
        ('"s"', '"t"'),
        ("SPEED *", "SPEED +"),
        ('"velocity"', '"rates"'),
        ("import uniform", "import gauss as uniform"),
    ],
)
def test_whatever_the_code_reads_counts(old, new):
    assert identity_in(CELL.replace(old, new)) != identity_in(CELL)


@pytest.mark.parametrize("name", ["ffmpcc", "geometric", "ffmpcc_learned", "ppo", "neural"])
def test_a_policy_object_is_known_by_its_settings_and_not_by_its_last_flight(name, make_scenario):
    policy = make(name)
    fly(policy, make_scenario(rules={"time_limit": 0.1}))
    assert identity_of(policy) == identity_of(make(name)) != identity_of(make("ffmpcc", gains={"lag": 7}))


def test_a_network_is_known_by_its_weights():
    def identity(seed):
        torch.manual_seed(seed)
        return identity_of(torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Tanh()))

    assert identity(0) == identity(0) != identity(1)


def test_a_module_is_known_by_its_text_and_that_of_its_helpers_whatever_the_line_ends(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)

    def identity(gain, newline):
        (tmp_path / "identity_main.py").write_text("import identity_helper\nclass Mine:\n    pass\n", newline=newline)
        (tmp_path / "identity_helper.py").write_text(f"GAIN = {gain}\n", newline=newline)
        (tmp_path / "gains.yaml").write_text("lag: 3\n", newline=newline)
        return identity_of([importlib.import_module("identity_main").Mine, {"gains": tmp_path / "gains.yaml"}])

    assert identity(1, "\n") == identity(1, "\r\n") != identity(2, "\n")


def test_the_line_ends_of_a_binary_file_are_content(tmp_path):
    def identity(data):
        (tmp_path / "weights.npz").write_bytes(data)
        return identity_of(tmp_path / "weights.npz")

    assert identity(b"\0\r\n") != identity(b"\0\n")


def test_what_cannot_be_compared_is_refused(tmp_path):
    numbers = (number for number in range(3))
    with pytest.raises(InputError, match="refer to a generator"):
        bench(lambda: next(numbers), "line_triangle", seeds=1, out=tmp_path, progress=False)
