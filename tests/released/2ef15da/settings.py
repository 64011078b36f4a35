"""Scenarios, courses and vehicles, as a user of the release wrote them."""

from pathlib import Path

import numpy as np

import ffmpcc_env

TRIO = {"keyframes": [{"shape": "triangle", "size": 4}]}


def holds(settings, table):
    """Each value that was given can be read back under its key."""
    if isinstance(table, dict):
        return all(holds(getattr(settings, key), value) for key, value in table.items())
    if isinstance(table, list):
        return all(holds(*pair) for pair in zip(settings, table, strict=True))
    return settings == table


AIRFRAME = {
    "mass": 1.0,
    "arm_length": 0.12,
    "inertia": [0.006, 0.006, 0.009],
    "torque_coefficient": 0.013,
    "drag": [0, 0, 0],
    "motor_time_constant": 0,
    "min_rotor_thrust": 0.2,
    "max_rotor_thrust": 10,
    "max_collective_thrust": 45,
    "max_rates": [5, 5, 2],
    "max_speed": 15,
}
vehicle = ffmpcc_env.Vehicle(**AIRFRAME)
assert holds(vehicle, AIRFRAME)
assert (vehicle.weight, vehicle.thrust_limit, vehicle.replace(mass=2).mass) == (9.81, 40, 2)
start = [0, 0, 10, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0]
states = ffmpcc_env.rollout(vehicle, start, np.full((50, 4), 3.0), dt=0.02)
assert states.shape == (51, 13) and np.isclose(states[-1, 2], 10 + (12 - 9.81) / 2)

EVERYTHING = {
    "version": 1,
    "name": "everything",
    "description": "Every key.",
    "path": {"type": "line", "length": 10, "scale": 2, "altitude": 6, "laps": 1, "heading": "tangent"},
    "formation": {
        "drones": 2,
        "assign": True,
        "keyframes": [
            {"at": 0.2, "offsets": [[0, 1, 0], [0, -1, 0]]},
            {"at": 0.5, "shape": "line", "size": 3},
            {"at": 0.8, "shape": "line", "spacing": 4},
        ],
    },
    "vehicle": AIRFRAME,
    "conditions": {
        "radio": {"rate": 25, "delay": [0.01, 0.03], "loss": 0.1, "burst": 2},
        "noise": {"position": 0.01, "velocity": 0.02, "attitude": 0.003, "rates": 0.01},
        "start_offset": 0.02,
        "air": {"wind": 1, "gust": 0.5, "gust_time": 2, "downwash": 0.5},
        "mismatch": {"mass": 0.05, "inertia": 0.1, "drag": 0.2, "motor_lag": 0.15},
        "actuation_delay": 0.01,
    },
    "neighbours": {"range": 30, "limit": 1},
    "events": [
        {"type": "blackout", "start": 0.1, "duration": 0.2, "drone": 0},
        {"type": "gust", "start": 0, "duration": 1, "drone": 1, "velocity": [0, 2, 0]},
        {"type": "thrust_cap", "start": 0, "duration": 1, "drone": 1, "fraction": 0.5},
    ],
    "rules": {"corridor": 4, "arrival_radius": 0.5, "collision_distance": 0.3, "time_limit": 20},
}
scenario = ffmpcc_env.Scenario(**EVERYTHING)
assert holds(scenario, EVERYTHING)
assert ffmpcc_env.parallel_env(scenario).reset(seed=0)[0]["drone_1"]["thrust_limit"] == 20
assert scenario.replace(rules={"corridor": 3}).rules.arrival_radius == 0.5
assert scenario.plot().axes
ffmpcc_env.save_scenario("swap", "saved.yaml")
ffmpcc_env.save_scenario(scenario, Path("saved.yaml"), overwrite=True)
assert holds(ffmpcc_env.load_scenario("saved.yaml"), EVERYTHING)

course = scenario.course
assert course.drones == 2 and np.isclose(course.length, 20) and (course.lane_lengths > 20).all()
assert np.allclose(course.centre(3), [3, 0, 6]) and np.allclose(course.heading([0, 3]), 0)
assert np.allclose(course.shape(3), [[0, 1, 0], [0, -1, 0]]) and np.allclose(course.places(3), [[3, 1, 6], [3, -1, 6]])
assert np.allclose(course.lane(0, 3), [3, 1, 6], atol=1e-3) and np.allclose(course.tangent(0, 2), [1, 0, 0], atol=1e-3)
assert np.isclose(course.tau(1, course.progress(1, 12)), 12)
assert ffmpcc_env.Course(scenario.path, scenario.formation).length == course.length

briefing = ffmpcc_env.Briefing(course, vehicle, "rates", 0.02, 21, 0.05)
assert briefing.course is course and briefing.vehicle is vehicle and briefing.agents == ["drone_0", "drone_1"]
assert (briefing.control, briefing.control_period) == ("rates", 0.02)
assert (briefing.plan_points, briefing.plan_step) == (21, 0.05)

SHARED = {"scale": 2, "altitude": 7, "heading": 0.5}
SQUARE = [[0, 0, 5], [10, 0, 5], [10, 10, 5], [0, 10, 5]]
for path in (
    {"type": "sine", "laps": 1, "length": 20, "amplitude": 2, "wavelength": 10},
    {"type": "spiral", "laps": 1, "radius": 5, "turns": 0.5, "rise": 1},
    {"type": "circle", "laps": 2, "radius": 5},
    {"type": "figure_eight", "laps": 2, "length": 20, "width": 8},
    {"type": "waypoints", "laps": 2, "points": SQUARE, "closed": True, "smoothing": 0, "source": "a square"},
):
    made = ffmpcc_env.Scenario(path=path | SHARED, formation=TRIO)
    assert holds(made.path, path | SHARED) and np.allclose(made.course.centre(0), [0, 0, 7])

Path("log.csv").write_text("".join(f"{n};{x},5;{y};{n}\n" for n in (1, 2) for x, y, _ in SQUARE))
log = {"type": "file", "file": "log.csv", "columns": ["id", "x", "y", "z"], "vehicle": 2, "decimal": ","}
made = ffmpcc_env.Scenario(path=log | SHARED | {"laps": 2, "closed": True, "smoothing": 0}, formation=TRIO)
assert made.path.points[1] == (10.5, 0, 2)

for path in (np.array([[0, 0, 5], [8, 0, 5]]), lambda u: (8 * u, 0, 5)):
    assert np.isclose(ffmpcc_env.Scenario(path=path, formation=TRIO).course.length, 8)

for shape in ("triangle", "vee", "column", "ring", "line", "grid", "cube"):
    formation = {"drones": 4, "keyframes": [{"shape": shape, "spacing": 2}]}
    assert ffmpcc_env.Scenario(path={"type": "line"}, formation=formation).course.shape(0).shape == (4, 3)

PAPER = [
    f"{path}_{shapes}"
    for path in ("line", "spiral", "sine")
    for shapes in ("triangle", "triangle_line", "triangle_line_triangle")
]
for name in (*PAPER, "circle_swarm", "figure_eight_vee", "sine_blackout", "sine_slow_member", "swap", "tower_cube"):
    assert name in ffmpcc_env.scenario_names() and ffmpcc_env.load_scenario(name).name == name

for conditions, wind in (("ideal", 0), ("paper", 0), ("field", 4), ({"base": "field", "radio": {"loss": 0.5}}, 4)):
    assert ffmpcc_env.load_scenario("swap", conditions).conditions.air.wind == wind

for difficulty in ("easy", "medium", "hard"):
    assert ffmpcc_env.generate_scenario(7, difficulty, drones=2).course.drones == 2

course = ffmpcc_env.load_scenario("line_triangle").course
assert round(ffmpcc_env.measure("line_triangle", [course.centre(0) + 1.1 * course.shape(0)])["mapde"], 6) == 1

try:
    ffmpcc_env.Vehicle(mass=-1)
except ffmpcc_env.InputError as error:
    assert isinstance(error, ValueError) and "mass" in str(error)
else:
    raise AssertionError("a negative mass was taken")
