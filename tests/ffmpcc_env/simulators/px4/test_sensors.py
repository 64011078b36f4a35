"""Test the frames, the sensors and the parameters that PX4 is given, against independent computations."""

import re
from pathlib import Path

import numpy as np
import pytest
from pymap3d import Ellipsoid, geodetic2ned
from scipy.spatial.transform import Rotation

from ffmpcc_env import Vehicle
from ffmpcc_env.simulators.px4 import sensors
from ffmpcc_env.simulators.px4.frames import swap_state
from ffmpcc_env.simulators.px4.parameters import parameters_for
from ffmpcc_env.vehicle.parameters import NAMED_VEHICLES

STEP, DRONES = 0.004, 2000
TO_NED, TO_FRD = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]]), np.diag([1, -1, -1])


def matrices(states):
    return Rotation.from_quat(states[..., 3:7], scalar_first=True).as_matrix()


def test_states_are_converted_to_north_east_down_and_back():
    states = np.random.default_rng(0).normal(size=(20, 13))
    theirs = swap_state(states)
    np.testing.assert_allclose(matrices(theirs), TO_NED @ matrices(states) @ TO_FRD, atol=1e-12)
    np.testing.assert_allclose(theirs[:, [0, 1, 2, 7, 8, 9]], states[:, [1, 0, 2, 8, 7, 9]] * [1, 1, -1, 1, 1, -1])
    np.testing.assert_allclose(theirs[:, 10:], states[:, 10:] @ TO_FRD)
    np.testing.assert_allclose(swap_state(theirs), states, atol=1e-12)


def circling(time):
    """The states of many drones that all fly a circle of 20 m at 10 m/s, 30 m up, banked and with the nose ahead."""
    attitude = Rotation.from_euler("xyz", [-np.arctan2(5, 9.81), 0, time / 2 + np.pi / 2])
    position, velocity = (
        [20 * np.cos(time / 2), 20 * np.sin(time / 2), 30],
        [-10 * np.sin(time / 2), 10 * np.cos(time / 2), 0],
    )
    rates = attitude.inv().apply([0, 0, 0.5])
    return np.tile([*position, *attitude.as_quat(scalar_first=True), *velocity, *rates], (DRONES, 1))


def readings_of(position, steps):
    team = sensors.Sensors(circling(0), STEP, position, np.full(DRONES, 0.15), seed=0)
    return [team.read(circling(STEP * count)) for count in range(1, steps + 1)]


def check(values, mean, deviation):
    """Check the mean of each column to four standard errors, and its standard deviation to 6%."""
    assert (np.abs(values.mean(axis=0) - mean) < 4 * np.array(deviation) / len(values) ** 0.5).all()
    np.testing.assert_allclose(values.std(axis=0), np.broadcast_to(deviation, values.shape[1:]), rtol=0.06)


def test_the_sensors_report_a_coordinated_turn_with_their_stated_errors():
    readings, state = readings_of("rtk", 50), circling(0.2)[0]
    before, last = readings[-2:]
    check(last.acceleration, [0, 0, -np.hypot(5, 9.81)], np.hypot(0.196, 0.00186 / STEP**0.5))
    check(last.acceleration - before.acceleration, 0, 0.00186 * (2 / STEP) ** 0.5)
    check(last.rates, TO_FRD @ state[10:], np.hypot(0.0087, 0.00018665 / STEP**0.5))
    check(last.rates - before.rates, 0, 0.00018665 * (2 / STEP) ** 0.5)
    field = Rotation.from_euler("yz", [-1.1494, 0.0674]).apply([0.4914, 0, 0])
    check(last.field, TO_FRD @ matrices(state).T @ TO_NED @ field, 0.0004 * 50**0.5)
    check(last.air[:, :1], 100965.1, 1)  # the standard atmosphere at 30 m
    then = circling(0.2 - 0.12)[0]
    local = np.transpose(geodetic2ned(*last.fix[:, :3].T, 50, 10, 0, Ellipsoid(6371000, 6371000))) - TO_NED @ then[:3]
    assert np.median(np.hypot(*local[:, :2].T)) == pytest.approx(0.011, rel=0.06)
    assert np.median(np.abs(local[:, 2])) == pytest.approx(0.011, rel=0.1)
    check(last.fix[:, 3:], TO_NED @ then[7:10], 0.05)
    counts = [sum(getattr(each, name) is not None for each in readings) for name in ("field", "air", "fix", "pose")]
    assert counts == [10, 10, 2, 0]


def test_motion_capture_replaces_the_receiver():
    readings, state = readings_of("mocap", 32), circling(32 * STEP)[0]
    assert [each.fix for each in readings] == [None] * 32 and sum(each.pose is not None for each in readings) == 4
    check(readings[-1].pose[:, :3], TO_NED @ state[:3], 0.00274)
    turn = Rotation.from_matrix(TO_NED @ matrices(state) @ TO_FRD).inv() * Rotation.from_euler(
        "xyz", readings[-1].pose[:, 3:]
    )
    check(turn.as_rotvec(), 0, 0.00274 / 0.15)


def test_a_bias_walks_at_its_stated_rate():
    error = sensors.SensorError(sensors.ErrorModel(0, 0.006, 300, 0), 0.1, DRONES, np.random.default_rng(0))
    check([error.draw() for _ in range(40)][-1], 0, 0.006 * 4**0.5)


@pytest.mark.parametrize("name", NAMED_VEHICLES)
def test_px4_keeps_every_axis_of_the_allocation(name):
    values = parameters_for(Vehicle(**NAMED_VEHICLES[name]), "rtk", STEP)
    assert min(abs(values["CA_ROTOR0_CT"] * values[f"CA_ROTOR0_{key}"]) for key in ("PX", "PY", "KM")) > 0.05


def test_the_manual_lists_every_parameter_that_is_changed():
    page = (Path(__file__).parents[4] / "docs/px4.md").read_text().partition("## Parameters")[2].partition("\n## ")[0]
    rows = " ".join(line.split("|")[1] for line in page.splitlines() if line.startswith("|"))
    listed = [name.replace("*", ".+") for name in re.findall(r"`([A-Z0-9_*]+)`", rows)]
    changed = {*parameters_for(Vehicle(), "rtk", STEP), *parameters_for(Vehicle(), "mocap", STEP)}
    assert {name for name in changed if not any(re.fullmatch(each, name) for each in listed)} == set()
    assert [each for each in listed if not any(re.fullmatch(each, name) for name in changed)] == []
