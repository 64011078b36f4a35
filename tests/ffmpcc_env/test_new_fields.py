"""A record's definition is the only list of its fields: a new field needs only to be declared and filled."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import ffmpcc_env
from ffmpcc_env import measure, parallel_env
from ffmpcc_env.world.radio.messages import MESSAGE_BYTES

# The edits that a contributor would make: the file, the text to find, and the line to put in front of it.
EDITS = [
    ("core/schema.py", "    plan: Array = field(", '    extra_vector: Array = field("N", 3, low=-99, high=99)'),
    (
        "world/radio/messages.py",
        "    message.id = sender",
        "    put(message.extra_vector, 0, vector(observation.control))",
    ),
    ("core/schema.py", "\n\nMESSAGE = ", '    extra_level: float = field("1", low=0)'),
    ("world/radio/messages.py", "    message.id = sender", "    message.extra_level = observation.extra_level"),
    ("core/schema.py", "\n\nOWN_OBSERVATION = ", '    extra_level: float = field("1", low=0)'),
    ("world/sensors/own_state.py", "        drone.thrust_limit = limit", "        observation.extra_level = 1 + index"),
    ("core/schema.py", "    max_speed: float\n", "    extra_count: float"),
    ("world/evaluation/metrics.py", "    metrics.max_speed = ", "    metrics.extra_count = samples"),
    (
        "recording/recording.py",
        "    controls: Array | None = field(",
        '    extra_wind: Array | None = field(default=None, metadata={"shape": (3,)})',
    ),
    ("world/world.py", '        "message_age": ', '        "extra_wind": drones["wind"] + 7,'),
]

PROGRAM = """
import sys
import numpy as np
from ffmpcc_agents.policy.batch import BatchPolicy
import ffmpcc_env

assert "edited" in ffmpcc_env.__file__
scenario = ffmpcc_env.load_scenario("line_triangle", "ideal")
controls = np.arange(12.0).reshape(3, 4) / 10 + 2
policy = BatchPolicy()

for plan in ({}, {"plan": np.ones((21, 3))}):  # the radio copies a message without a plan in another way
    env = ffmpcc_env.parallel_env(scenario, record=True)
    env.reset(seed=0)
    policy.reset(env.briefing)
    for _ in range(2):
        actions = {agent: {"control": control, **plan} for agent, control in zip(env.agents, controls)}
        observations, _, _, _, infos = env.step(actions)
    seen, space = observations["drone_0"], env.observation_space("drone_0")
    assert seen["extra_level"] == 1 and seen["neighbours"]["extra_level"].tolist() == [2, 3]
    assert (seen["neighbours"]["extra_vector"] == controls[1:, :3]).all()
    assert seen in space and (space["neighbours"]["extra_vector"].high == np.full((2, 3), 99)).all()
    assert infos["drone_0"]["bytes_sent"] == int(sys.argv[1]) + 4 * (3 + 1)
    assert policy.read(observations)[0].inbox["extra_level"].tolist() == [[2, 3], [1, 3], [1, 2]]

assert env.metrics()["extra_count"] == 3
env.recording().save("flight.npz")
loaded = ffmpcc_env.Recording.load("flight.npz")
assert loaded.metrics["extra_count"] == 3 and (loaded.extra_wind == np.full((3, 3, 3), 7)).all()

env = ffmpcc_env.vector_env(scenario, 2, infos="numeric")
env.reset(seed=0)
policy.reset(env.briefings)
observations, _, _, _, infos = env.step(np.array([controls, controls]))
assert observations in env.observation_space and infos["extra_count"].tolist() == [2, 2]
assert observations["neighbours"]["extra_level"][1].tolist() == [[2, 3], [1, 3], [1, 2]]
assert policy.read(observations)[0].own["extra_level"].tolist() == [1, 2, 3, 1, 2, 3]
assert ffmpcc_env.parallel_env(scenario, flat=True).reset(seed=0)[0]["drone_0"].shape == (74,)
"""


def edited_package(folder):
    """Copy the package into a folder, and add fields to the message, the observation, the metrics and the recording."""
    package = folder / "ffmpcc_env"
    shutil.copytree(Path(ffmpcc_env.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for file, anchor, line in EDITS:
        text = (package / file).read_text(encoding="utf-8")
        assert text.count(anchor) == 1, (file, anchor)
        (package / file).write_text(text.replace(anchor, f"{line}\n{anchor}"), encoding="utf-8")
    return folder


def test_new_fields_reach_the_observations_spaces_bytes_policies_infos_and_files(tmp_path):
    """The edited copy runs as plain Python, because compiling it would take half a minute."""
    variables = os.environ | {"PYTHONPATH": str(edited_package(tmp_path / "edited")), "NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, str(MESSAGE_BYTES)], cwd=tmp_path, env=variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_every_metric_is_filled_in_a_flight_to_which_all_apply(make_scenario):
    scenario = make_scenario(obstacles=[{"type": "sphere", "position": [5, 20, 10], "radius": 1}])
    metrics = measure(scenario, scenario.course.places(np.linspace(0, scenario.course.length, 100)))
    assert metrics["success"] and [name for name, value in metrics.items() if value is None] == []


def test_the_derived_spaces_keep_their_released_order_types_and_bounds(make_scenario):
    """Wrappers flatten a space in the order of its keys. Fields that are added later are ignored here."""
    env = parallel_env(make_scenario(obstacles=[{"type": "forest", "density": 0}]))
    space, free, positive = env.observation_space("drone_0"), (-1e9, 1e9, "f"), (0, 1e9, "f")
    own = {"time": positive, "state": free, "progress": positive, "control": free, "thrust_limit": positive}
    neighbours = {"age": positive, "heard": (0, 1, "i"), "id": (-1, 2, "i"), "plan": free, "progress": positive}
    obstacles = {"kind": (0, 3, "i"), "id": (-1, 99_999, "i"), "mapped": (0, 1, "i"), "position": free}
    for part, released in [
        (space, own),
        (space["neighbours"], neighbours | {"state": free}),
        (space["obstacles"], obstacles | {"size": positive, "yaw": free}),
    ]:
        found = [(key, (box.low.min(), box.high.max(), box.dtype.kind)) for key, box in part.items() if key in released]
        assert found == list(released.items())
    assert list(space)[-2:] == ["neighbours", "obstacles"]
