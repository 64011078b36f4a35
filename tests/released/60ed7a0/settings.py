"""Vehicles, conditions, obstacles and paths, as a user of the release wrote them."""

from pathlib import Path

import numpy as np

import ffmpcc_env

LINE = {"type": "line", "length": 20}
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
    "drag": [0.2, 0.2, 0.3],
    "motor_time_constant": 0.03,
    "min_rotor_thrust": 0.2,
    "max_rotor_thrust": 10,
    "max_collective_thrust": 35,
    "max_rates": [5, 5, 2],
    "max_speed": 15,
    "rate_bandwidth": 25,
    "span": 0.35,
}
vehicle = ffmpcc_env.Vehicle(**AIRFRAME)
assert holds(vehicle, AIRFRAME) and holds(
    ffmpcc_env.Scenario(path=LINE, formation=TRIO, vehicle=AIRFRAME).vehicle, AIRFRAME
)

MASSES = {"paper": 1.2, "crazyflie": 0.03, "crazyflie_brushless": 0.0434, "hummingbird": 0.5, "x500": 2.064}
for name, mass in MASSES.items():
    assert round(ffmpcc_env.Scenario(path=LINE, formation=TRIO, vehicle=name).vehicle.mass, 3) == round(mass, 3)
heavier = ffmpcc_env.Scenario(path=LINE, formation=TRIO, vehicle={"base": "crazyflie", "mass": 0.035}).vehicle
assert (heavier.mass, heavier.max_speed) == (0.035, 4)

EVERYTHING = {
    "version": 2,
    "vehicles": [AIRFRAME, {"mass": 1.6}, {"max_speed": 10}],
    "conditions": {
        "radio": {"delay_bursts": {"share": 0.1, "delay": 0.1, "length": 4}},
        "clock_offset": 0.002,
        "drift": {"position": 0.02, "velocity": 0.01, "attitude": 0.01, "time": 5},
        "air": {"gust": 1, "gust_correlation": 0.5},
        "sensing_delay": 0.02,
        "delay_spread": 0.005,
        "battery_sag": 0.1,
        "aerodynamics": {
            "hover_drag": [0.6, 0.6, 0.6],
            "rotor_drag": 0.7,
            "inflow": 0.6,
            "quadratic_drag": [0.3, 0.3, 0.5],
            "translational_lift": 0.2,
            "rotor_speed_lag": True,
            "buffeting": [0.02, 0.02, 0.04],
            "buffeting_time": 0.3,
        },
    },
    "obstacles": [
        {"type": "cylinder", "position": [8, 6], "radius": 0.5, "height": 12, "mapped": True},
        {"type": "sphere", "position": [10, 0, 14], "radius": 1, "mapped": False},
        {"type": "box", "position": [12, -6, 10], "size": [2, 1, 4], "yaw": 0.3, "mapped": True},
        {"type": "window", "position": [15, 0, 10], "size": [8, 4], "mapped": False},
        {"type": "forest", "density": 0.02, "radius": [0.1, 0.3], "mapped": False},
    ],
    "sensing_range": 20,
}
scenario = ffmpcc_env.Scenario(path=LINE, formation=TRIO, **EVERYTHING)
assert holds(scenario, EVERYTHING) and scenario.vehicle_of(1).mass == 1.6
ffmpcc_env.save_scenario(scenario, "saved.yaml")
assert holds(ffmpcc_env.load_scenario("saved.yaml"), EVERYTHING)
assert ffmpcc_env.load_scenario("swap", "harsh").conditions.sensing_delay == 0.03

env = ffmpcc_env.parallel_env(scenario)
assert env.reset(seed=0)[0]["drone_0"]["thrust_limit"] == 35
told = env.briefing
assert (len(told.obstacles), told.sensing_range) == (2, 20) and list(told.obstacles["kind"]) == [1, 3]
assert told.vehicle_of(0) == told.vehicles[0] == vehicle and told.drone_radius == scenario.rules.collision_distance / 2
mine = ffmpcc_env.Briefing(told.course, vehicle, "rates", 0.02, 21, 0.05, told.vehicles, told.obstacles, 10, 0.3)
assert (mine.vehicle_of(2).max_speed, len(mine.obstacles), mine.sensing_range, mine.drone_radius) == (10, 2, 10, 0.3)

window = {"type": "window", "position": [30, 0, 10], "size": [4, 3], "mapped": True}
adapted = ffmpcc_env.Scenario(path=LINE | {"length": 60}, formation=TRIO | {"adapt": True}, obstacles=[window])
assert len(adapted.formation.keyframes) > 1 and np.ptp(adapted.course.shape(30)[:, 1]) < 3

for curve, frame, points, end in (
    ("spline", "enu", [[0, 0, 5], [10, 0, 5], [20, 5, 5]], [20, 5, 5]),
    ("tight", "ned", [[0, 0, -5], [10, 0, -5], [20, 5, -5]], [5, 20, 5]),
    ("straight", "wgs84", [[0, 0, 5], [0, 0.0001, 5], [0, 0.0002, 5]], [22.26, 0, 5]),
):
    Path("points.csv").write_text("".join(f"{a},{b},{c}\n" for a, b, c in points))
    for path in ({"type": "waypoints", "points": points}, {"type": "file", "file": "points.csv"}):
        course = ffmpcc_env.Scenario(path=path | {"curve": curve, "frame": frame}, formation=TRIO).course
        assert np.allclose(course.centre(course.length), end, atol=0.01), (path, frame)

for name in (
    "forest",
    "forest_window",
    "indoor_circuit",
    "indoor_figure_eight",
    "indoor_spiral",
    "windows_ring",
    "windows_triangle",
):
    assert name in ffmpcc_env.scenario_names() and ffmpcc_env.load_scenario(name).name == name
