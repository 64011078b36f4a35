"""The command line, as a user of the release scripted it."""

import contextlib
import io
import json
import shlex
from importlib.metadata import entry_points
from pathlib import Path


def ffmpcc(line, status=0):
    """What the command prints: on standard error if the status is 2, and else on standard output."""
    out, error = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(error):
        try:
            entry_points(group="console_scripts")["ffmpcc"].load()(shlex.split(line))
        except SystemExit as stop:
            assert (stop.code or 0) == status, f"ffmpcc {line}: {error.getvalue()}"
    return (error if status == 2 else out).getvalue()


Path("short.yaml").write_text("path: {type: line, length: 4}\nformation: {keyframes: [{shape: triangle, size: 4}]}\n")
Path("brief.yaml").write_text(Path("short.yaml").read_text() + "rules: {time_limit: 0.1}\n")

ffmpcc("check short.yaml --save whole.yaml")
assert "keyframes" in Path("whole.yaml").read_text()

flags = "--policy geometric --vehicle hummingbird,max_speed=10 --simulator rotorpy --control-rate 25"
ffmpcc(f"run brief.yaml {flags} --conditions paper,sensing_delay=0.04 --out elsewhere", 1)
run = json.loads(Path("elsewhere/run.json").read_text())
assert (run["simulator"], run["control_rate"]) == ("rotorpy", 25)
ffmpcc(f"bench brief.yaml {flags} --seeds 1 --workers 1 --out bench")
assert "rotorpy" in Path("bench/trials.csv").read_text()

# Three drones that cruise at 2 m/s, logged in centimetres and milliseconds, with z down.
STARTS = [(2.309, 0), (-1.155, 2), (-1.155, -2)]
rows = [
    f"{20 * step};cf{drone};{100 * y};{100 * (1 + x) + 4 * step};-1000\n".replace(".", ",")
    for step in range(100)
    for drone, (x, y) in enumerate(STARTS)
]
Path("log.csv").write_text("".join(rows))
flags = "--columns t,drone,x,y,z --decimal , --drones cf0,cf1,cf2 --time-unit ms --clock-offsets 0,0,0 --frame ned"
flags += " --scale 0.01 --origin 1,0,0 --yaw 0 --as-is --seed 0 --out scored --overwrite --json"
metrics = json.loads(ffmpcc(f"score short.yaml log.csv {flags}"))
assert metrics == json.loads(Path("scored/metrics.json").read_text()) and abs(metrics["max_speed"] - 2) < 0.01

# The rest takes minutes, and has tests of its own. Here each command reads all its flags, and then refuses one value.
assert "indoor" in ffmpcc("bench --suite indor", 2)
assert "forest_50" in ffmpcc("leaderboard --policy ppo --suite forest_55 --seeds 1 --workers 1 --out board", 2)
Path("taken").write_text("")
for task in ("neural", "adaptive"):
    assert "taken" in ffmpcc(f"train {task} --quick --scenarios 1 --out taken", 2)
