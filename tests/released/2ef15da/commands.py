"""The command line, as a user of the release scripted it."""

import contextlib
import io
import json
import shlex
import sys
from importlib.metadata import entry_points
from pathlib import Path

import ffmpcc_agents
import ffmpcc_env


def ffmpcc(line, status=0):
    """What the command prints: on standard error if the status is 2, and else on standard output."""
    out, error = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(error):
        try:
            entry_points(group="console_scripts")["ffmpcc"].load()(shlex.split(line))
        except SystemExit as stop:
            assert (stop.code or 0) == status, f"ffmpcc {line}: {error.getvalue()}"
    return (error if status == 2 else out).getvalue()


def written(folder, *names):
    return all(Path(folder, name).stat().st_size for name in names)


SHORT = "path: {type: line, length: 4}\nformation: {keyframes: [{shape: triangle, size: 4}]}\n"
Path("short.yaml").write_text(SHORT)
Path("brief.yaml").write_text(SHORT + "rules: {time_limit: 0.1}\n")
Path("cruising.py").write_text(
    "class Cruise:\n"
    "    control_modes = ('velocity',)\n"
    "    def reset(self, briefing): pass\n"
    "    def act(self, observations): return dict.fromkeys(observations, [3, 0, 0, 0])\n"
)

assert ffmpcc("--version").startswith("ffmpcc ")
assert "sine_triangle_line" in ffmpcc("scenarios")
ffmpcc("new mine.yaml")
assert "mine.yaml" in ffmpcc("new mine.yaml", 2) and ffmpcc("new mine.yaml --overwrite")
assert ffmpcc("check mine.yaml --figure course.svg --overwrite") and written(".", "course.svg")

MPC = "--policy ffmpcc,threads=1 --solver simd --gain formation=300"
Path("start.yaml").write_text("format: ffmpcc gains\nversion: 1\ngains: {lag: 200}\n")
ffmpcc(f"tune short.yaml {MPC} --gains start.yaml --trials 2 --seed 1 --workers 1 --out tuned")
assert written("tuned", "gains.yaml", "study.journal", "front.png")

flags = "--gains start.yaml --conditions field --control rates --seed 3 --out flight --overwrite --json"
metrics = json.loads(ffmpcc(f"run brief.yaml {MPC} {flags}", 1))
assert metrics == json.loads(Path("flight/metrics.json").read_text()) and metrics["outcome"] == "time_limit"
assert written("flight", "trajectory.csv", "scenario.yaml", "recording.npz", "report.html", "flight.png", "flight.pdf")
run = json.loads(Path("flight/run.json").read_text())
gains = run["options"]["gains"]
assert (run["seed"], run["control"], gains["formation"], gains["lag"]) == (3, "rates", 300, 200)
assert json.loads(ffmpcc("run short.yaml --policy cruising:Cruise --json"))["success"]
assert "nowhere" in ffmpcc("run nowhere", 2)

ffmpcc("report flight flight/recording.npz --out both.html --overwrite")
ffmpcc("video flight flight.gif --overwrite")
assert written(".", "both.html", "flight.gif")

flags = "--gains tuned/gains.yaml --conditions ideal --conditions paper --control rotors --seeds 1 --workers 1"
assert "radio.loss" in ffmpcc(f"bench short.yaml {MPC} --policy geometric {flags} --sweep radio.loss=0.5 --out bench")
assert len(Path("bench/trials.csv").read_text().splitlines()) == 1 + 4 and written("bench", "paired.csv")

ffmpcc("train tuner --steps 1 --scenarios 1 --seed 1 --threads 1 --out trained")
assert written("trained", "policy.npz", "checkpoint.npz", "curve.png")

# The rest takes minutes or downloads, and has tests of its own. With Dask hidden, a cluster gives its error at once.
assert "--wheel" in ffmpcc("setup-acados --wheel acados.whl --help")
assert "--workers" in ffmpcc("reproduce --workers 1 --help")
dask, sys.modules["distributed"] = sys.modules.get("distributed"), None
try:
    for command in ("bench short.yaml", "tune short.yaml --out far", "reproduce --out paper --seeds 1"):
        assert "needs Dask" in ffmpcc(f"{command} --cluster nowhere://", 2)
    ffmpcc_agents.bench("geometric", "short.yaml", seeds=1, cluster="nowhere://")
except ffmpcc_env.InputError as error:
    assert "needs Dask" in str(error)
else:
    raise AssertionError("the cluster was ignored")
finally:
    del sys.modules["distributed"]
    sys.modules.update({"distributed": dask} if dask else {})
