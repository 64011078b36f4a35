"""Under NUMBA_DISABLE_JIT=1, kernels run as plain Python, give what they give compiled, and can be debugged.

Each case is a short flight. The test flies it compiled, and a second process, which runs this file as a script, flies
it as plain Python. So the cases check our compiler too.
"""

import contextlib
import functools
import os
import pickle
import subprocess
import sys
import traceback
import warnings
from collections.abc import Mapping

import numpy as np
import pytest

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_agents.flying.flight import choose_control_mode
from ffmpcc_agents.learned.neural.derivatives import Jacobians, backpropagate_inputs
from ffmpcc_env.compiler import JIT_DISABLED

PLAIN = os.environ | {"NUMBA_DISABLE_JIT": "1"}
WORLDS = 5  # a whole SIMD group of four, and one that is padded
COURSE = {
    "path": {"type": "sine", "length": 30, "amplitude": 3, "wavelength": 20, "altitude": 10},
    # One drone flies in the wake of another, and the shape changes.
    "formation": {
        "keyframes": [
            {"offsets": [[0, 0, 0.5], [0, 0.1, -0.5], [0, 2, 0]]},
            {"at": 0.6, "shape": "triangle", "size": 3},
        ]
    },
    "conditions": "ideal",
}
EFFECTS = {
    "wind": {"air": {"wind": 4}},
    "gusts": {"air": {"gust": 2, "gust_time": 0.3, "gust_correlation": 0.5}},
    "downwash as drag": {"air": {"downwash": 1}},
    "downwash as momentum": {"air": {"downwash": 1, "downwash_model": "momentum"}},
    "model error": {"mismatch": {"mass": 0.1, "inertia": 0.2, "drag": 0.3, "motor_lag": 0.3}},
    "start offset": {"start_offset": 0.1},
    "sensor noise": {"noise": {"position": 0.03, "velocity": 0.1, "attitude": 0.02, "rates": 0.04}},
    "sensor drift": {"drift": {"position": 0.05, "velocity": 0.05, "attitude": 0.02, "time": 1}},
    "actuation delay": {"actuation_delay": 0.03},
    "sensing delay": {"sensing_delay": 0.03, "delay_spread": 0.01},
    "clock offsets": {"clock_offset": 0.003},
    "radio delay": {"radio": {"rate": 25, "delay": [0.01, 0.07]}},
    "radio loss": {"radio": {"loss": 0.4, "burst": 2}},
    "radio congestion": {"radio": {"delay_bursts": {"share": 0.5, "delay": 0.04, "length": 2}}},
    "battery sag": {"battery_sag": 0.5},
    "detailed aerodynamics": {
        "air": {"wind": 4},
        "aerodynamics": {
            **{"hover_drag": [0.6, 0.7, 0.8], "rotor_drag": 0.7, "inflow": 0.7, "quadratic_drag": [0.3, 0.3, 0.6]},
            **{"translational_lift": 0.2, "rotor_speed_lag": True, "buffeting": [0.03] * 3, "buffeting_time": 0.1},
        },
    },
}
OBSTACLES = [
    {"type": "cylinder", "position": [5, 3.4], "radius": 0.4},
    {"type": "sphere", "position": [8, 0, 13], "radius": 1},
    {"type": "box", "position": [6, -4, 10], "size": [1, 2, 6], "yaw": 0.3},
    {"type": "forest", "density": 0.02, "radius": [0.2, 0.4]},
]
FEATURES = {
    **{name: {"conditions": {"base": "ideal", **changes}} for name, changes in EFFECTS.items()},
    "blackout": {"events": [{"type": "blackout", "start": 0.03, "duration": 0.04, "drone": 1}]},
    "gust event": {"events": [{"type": "gust", "start": 0.03, "velocity": [3, -5, 1]}]},
    "thrust cap": {"events": [{"type": "thrust_cap", "start": 0.03, "drone": 0, "fraction": 0.1}]},
    "short radio range": {"neighbours": {"range": 2, "limit": 1}},
    "mixed vehicles": {"vehicles": [{"mass": 1.3}, {"drag": [0.1, 0.5, 0.9]}, {"mass": 0.9}]},
    "obstacles": {"obstacles": OBSTACLES},
}
ON_THE_LINE = {
    "path": {"type": "line", "length": 3},
    "formation": {"keyframes": [{"shape": "line", "spacing": 2}], "drones": 2},
}
# The changes to the scenario that end a flight in each way, and the drones' velocity at the start.
ENDINGS = {
    "arrived": ({"rules": {"arrival_radius": 2.5}}, [[9, 0, 0], [9, 0, 0]]),
    "collision": ({}, [[0, 15, 0], [0, -15, 0]]),
    "ground": ({"path": {"type": "line", "length": 3, "altitude": 1}}, [[0, 0, -15], [0, 0, 0]]),
    "left_corridor": ({"rules": {"corridor": 1}}, [[0, 0, 15], [0, 0, 0]]),
    "obstacle": ({"obstacles": [{"type": "sphere", "position": [0, 0, 13], "radius": 2}]}, [[0, 0, 15], [0, 0, 15]]),
    "time_limit": ({"rules": {"time_limit": 0.07}}, [[0, 0, 0], [0, 0, 0]]),
}


def scenario(**changes):
    return ffmpcc_env.Scenario(**(COURSE | changes))


def random_flight(changes, worlds=WORLDS, steps=6, **options):
    """Return all that a batch of worlds reports under random actions."""
    env = ffmpcc_env.vector_env(scenario(**changes), worlds, **options)
    env.action_space.seed(0)
    return [env.reset(seed=1), *(env.step(env.action_space.sample()) for _ in range(steps))]


def flight_to_the_end(outcome):
    changes, velocities = ENDINGS[outcome]
    env = ffmpcc_env.parallel_env(scenario(**(ON_THE_LINE | changes)), control="velocity", record=True)
    env.reset(seed=0)
    states = env.truth().states.copy()
    states[:, 7:10] = velocities
    states[:, 8] *= -np.sign(states[0, 1])  # sideways means towards each other
    steps = [env.reset(seed=0, options={"states": states})]
    while env.agents:
        steps.append(env.step(dict(zip(env.agents, np.pad(states[:, 7:10], ((0, 0), (0, 1))), strict=True))))
    assert env.recording().metrics["outcome"] == outcome
    return steps, env.recording().state


def policy_flight(name, changes, steps=4, send_plans=True):
    """Return a policy's actions and what follows from them, from a flying start."""
    policy, results = ffmpcc_agents.make(name), []
    conditions = {"base": "harsh", "radio": {"rate": 50}}
    env = ffmpcc_env.parallel_env(scenario(conditions=conditions, **changes), control=choose_control_mode(None, policy))
    env.reset(seed=0)
    states = env.truth().states.copy()
    states[:, 7:10] = 3, 2, 0
    observations, _ = env.reset(seed=0, options={"states": states})
    policy.reset(env.briefing)
    for _ in range(steps):
        actions = policy.act(observations)
        observations = env.step(actions if send_plans else {key: each["control"] for key, each in actions.items()})[0]
        results.append((actions, observations))
    if name == "ffmpcc":
        results.append([policy.diagnostics()[key] for key in ("lag_error", "contour_error")])
    if name == "neural":
        own, neighbours, encounters = inputs = policy.last_inputs
        policy.differentiate(np.ones((len(own), 4), np.float32), jacobians := Jacobians.empty(len(own)))
        by_inputs = own / 100, neighbours.inputs, encounters.inputs  # any gradients will do
        results.append([*jacobians, backpropagate_inputs(inputs, jacobians, *by_inputs)])
    return results


def mpc_gradient():
    env, layer = ffmpcc_env.parallel_env(scenario()), ffmpcc_agents.mpc_layer()
    observations, _ = env.reset(seed=0)
    layer.reset(env.briefing)
    gains = layer.gains.requires_grad_()
    sum(each.sum() for each in layer(observations, gains)).backward()
    return gains.grad.numpy()


def other_simulator():
    env = ffmpcc_env.parallel_env(scenario(), simulator="rotorpy", control="velocity")
    return env.reset(seed=0), env.step(dict.fromkeys(env.agents, np.array([1, 2, 0, 0.5])))


def rollout():
    return ffmpcc_env.rollout(ffmpcc_env.Vehicle(), [0, 0, 9, 1, 0, 0, 0, 5, 0, 0, 0, 1, 0], [[3, 4, 2, 3]] * 3, 0.02)


case = functools.partial
WORLD_CASES = {
    "ideal": case(random_flight, {}),
    **{name: case(random_flight, changes) for name, changes in FEATURES.items()},
    **{
        f"{mode} control": case(random_flight, {"conditions": "field"}, control=mode)
        for mode in ("rotors", "rates", "velocity", "acceleration")
    },
    "detailed aerodynamics under rotor control": case(random_flight, {"conditions": "harsh"}, control="rotors"),
    "another control rate": case(random_flight, {"conditions": "harsh"}, steps=3, control_rate=20),
    "flat view": case(random_flight, {"conditions": "paper"}, flat=True),
    "flat view of obstacles": case(random_flight, {"obstacles": OBSTACLES}, steps=2, flat=True),
    "messages by slot": case(random_flight, FEATURES["radio delay"], flat=True, message_size=2),
    "pooled messages alone": case(random_flight, {}, steps=2, flat="path", message_size=2, message_only=True),
    "path view": case(random_flight, {"conditions": "field"}, steps=8, flat="path", control="acceleration"),
    "path view of obstacles": case(random_flight, {"obstacles": OBSTACLES}, steps=1, flat="path"),
    "autoreset": case(random_flight, {"rules": {"time_limit": 0.05}, "conditions": "field"}, flat=True),
    "threads": case(random_flight, {}, worlds=128, steps=0, flat=True, threads=2),
    "an obstacle on the path": case(
        random_flight, {"obstacles": [{"type": "cylinder", "position": [20, 0], "radius": 0.5}]}, worlds=1, steps=1
    ),
    "another simulator": other_simulator,
    "rollout": rollout,
    **{f"ends with {outcome}": case(flight_to_the_end, outcome) for outcome in ENDINGS},
}
POLICY_CASES = {
    **{name: case(policy_flight, name, {}) for name in ffmpcc_agents.policy_names()},
    **{
        f"{name} among obstacles": case(policy_flight, name, {"obstacles": OBSTACLES}, steps=2)
        for name in ("ffmpcc", "geometric", "neural", "ppo")
    },
    "ffmpcc without plans": case(policy_flight, "ffmpcc", {}, steps=6, send_plans=False),
    "gradient of the MPC": mpc_gradient,
}
CASES = WORLD_CASES | POLICY_CASES


def leaves(value, path=""):
    """Return the arrays, numbers and texts in nested containers, by their paths."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if not isinstance(value, Mapping | list | tuple):
        return {path: np.array(value)}
    entries = value.items() if isinstance(value, Mapping) else enumerate(value)
    return {name: leaf for key, entry in entries for name, leaf in leaves(entry, f"{path}/{key}").items()}


@functools.cache
def fly(name):
    return leaves(CASES[name]())


@pytest.fixture(scope="module")
def fly_plain():
    """A function that flies a case in the other process."""
    with subprocess.Popen(
        [sys.executable, __file__], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=PLAIN
    ) as other:

        def ask(name):
            pickle.dump(name, other.stdin)
            other.stdin.flush()
            result = pickle.load(other.stdout)
            if isinstance(result, str):
                pytest.fail(result, pytrace=False)
            return result

        yield ask
        other.kill()


@pytest.mark.filterwarnings("ignore:the network was trained without obstacles")
@pytest.mark.parametrize("name", CASES)
def test_a_plain_flight_is_the_compiled_flight(name, fly_plain):
    compiled, plain = fly(name), fly_plain(name)
    assert compiled.keys() == plain.keys()
    for path, expected in compiled.items():
        assert plain[path].dtype == expected.dtype, path
        if expected.dtype.kind == "f":
            # The MPC's solver, the networks and the flat view compute in float32.
            tolerance = 1e-4 if name in POLICY_CASES else 1e-6 if expected.dtype == np.float32 else 1e-9
            np.testing.assert_allclose(plain[path], expected, rtol=tolerance, atol=tolerance, err_msg=path)
        else:
            np.testing.assert_array_equal(plain[path], expected, err_msg=path)


@pytest.mark.parametrize("name", FEATURES)
def test_each_effect_changes_its_short_flight(name):
    ideal = fly("ideal")
    assert any(
        path not in ideal or leaf.tolist() != ideal[path].tolist() for path, leaf in fly(name).items() if "/0/" in path
    )


def test_every_condition_is_varied_by_some_case():
    def settings(changes):
        return leaves(scenario(**changes).conditions.model_dump())

    ideal, varied = settings({}), [settings(FEATURES[name]) for name in EFFECTS]
    assert [path for path in ideal if all(each[path] == ideal[path] for each in varied)] == []


KERNELS = """
import numpy as np
from ffmpcc_env.compiler import Array, kernel, subroutine, vectorize
from ffmpcc_env.core.records import Record, dtype_of, field

class Ball(Record):
    size: float = field("m")  # NumPy's records have an attribute of this name
    point: Array = field("m", 3)

@subroutine
def grow(ball, entry):
    ball.size += ball.point[entry]

@kernel
@vectorize(4)
def step(world, balls, shared, entry):
    ball = balls[world]
    ball.size = shared[world].size
    grow(ball, entry)
    print("size", ball.size, ball.point)
    if entry == 2:
        breakpoint()

balls, shared = np.zeros(2, dtype_of(Ball)), np.ones(1, dtype_of(Ball))
balls["point"] = [[1, 2, 3], [4, 5, 6]]
for worlds, entry in (([0, 1], 0), ([1], 2), ([2], 0), ([0], 3), ([0], -1)):
    try:
        step(np.array(worlds), balls, shared, entry)
    except IndexError as error:
        print(error)
print("at the end", balls["size"])
"""


def test_print_a_breakpoint_and_bounds_checks_work_in_a_kernel(tmp_path):
    (tmp_path / "script.py").write_text(KERNELS.replace("breakpoint()", "breakpoint()\n        pass"))
    commands = 'p f"in the debugger {world} {ball.size}"\n!ball.size = 70\ncontinue\n'
    environment = PLAIN | {"PYTHONBREAKPOINT": "pdb.set_trace"}
    run = subprocess.run(
        [sys.executable, tmp_path / "script.py"],
        input=commands,
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert run.returncode == 0, run.stderr
    for expected in (
        "size 2.0 [1. 2. 3.]\nsize 5.0 [4. 5. 6.]\n",
        "in the debugger 1 7.0",
        "index 2 is out of bounds for axis 0 with size 2",
        "index 3 is out of bounds for axis 0 with size 3",
        "index -1 is negative",
        "at the end [ 1. 70.]",
    ):
        assert expected in run.stdout


def serve():
    """Fly each case that is named on standard input, and answer with its result or its traceback."""
    assert JIT_DISABLED
    warnings.simplefilter("error", RuntimeWarning)
    questions, answers = sys.stdin.buffer, sys.stdout.buffer
    with contextlib.suppress(EOFError), contextlib.redirect_stdout(sys.stderr):
        while name := pickle.load(questions):
            try:
                result = fly(name)
            except Exception:
                result = traceback.format_exc()
            pickle.dump(result, answers)
            answers.flush()


if __name__ == "__main__":
    serve()
