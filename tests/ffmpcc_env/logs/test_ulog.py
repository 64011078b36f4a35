"""Test PX4's `.ulg` files as logs to score and as paths to fly."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from pymap3d import Ellipsoid, enu2geodetic

from ffmpcc_env import InputError, Scenario, score_log
from ffmpcc_env.files.path_formats.px4 import geodetic_to_local, local_to_geodetic

WRITER = runpy.run_path(str(Path(__file__).with_name("ulog_writer.py")))
write_flight, write_ulog = WRITER["write_flight"], WRITER["write_ulog"]
FIELD = (47.4, 8.5, 488.0)
SPHERE = Ellipsoid(6371000, 6371000)


def ned(points):
    return np.column_stack([points[:, 1], points[:, 0], -points[:, 2]])


def test_the_local_frame_is_on_px4s_sphere():
    points = np.random.default_rng(0).uniform(-300, 300, (20, 3))
    places = local_to_geodetic(ned(points), np.array(FIELD))
    expected = np.transpose(enu2geodetic(*points[:, :2].T, 0, *FIELD[:2], 0, SPHERE)[:2])
    np.testing.assert_allclose(places[:, :2], expected, rtol=0, atol=1e-9)
    np.testing.assert_allclose(places[:, 2], FIELD[2] + points[:, 2])
    np.testing.assert_allclose(geodetic_to_local(places, np.array(FIELD)), ned(points), atol=1e-6)


@pytest.mark.parametrize("reference", [None, FIELD])
def test_logs_in_one_local_frame_are_scored_in_it(drill, tmp_path, reference):
    files = []
    for drone, log in enumerate(drill.logs()):
        points, valid = ned(log[:, 1:]), np.arange(len(log)) != 40
        points[40] = 0.3 + points[39]
        north = np.tile([1, 0, 0, 0], (len(log), 1))
        files.append(
            write_flight(tmp_path / f"{drone}.bin", 9 + log[:, 0], points, reference, attitudes=north, valid=valid)
        )
    drill.check(recording := score_log(drill.scenario, files))
    np.testing.assert_allclose(recording.state[5, :, 3:7], [[0.5**0.5, 0, 0, 0.5**0.5]] * 3, atol=1e-6)


@pytest.fixture
def from_the_ground(drill, tmp_path):
    """The logs of drones that were switched on at different times, each on the ground below its start."""
    files = []
    for drone, log in enumerate(drill.logs(-8)):
        places = np.column_stack([*enu2geodetic(*log[:, 1:3].T, 0, *FIELD)[:2], FIELD[2] + log[:, 3]])
        times, east = 20 + 7 * drone + log[:, 0], np.tile([0.5**0.5, 0, 0, 0.5**0.5], (len(log), 1))
        points = geodetic_to_local(places, places[0])
        files.append(
            write_flight(tmp_path / f"{drone}.ulg", times, points, places[0], attitudes=east, utc=1.7e9 - 7 * drone)
        )
    return files


def test_drones_with_their_own_origins_and_clocks_are_scored_together(drill, from_the_ground):
    with pytest.warns(UserWarning, match="placed so that the team begins at the start"):
        drill.check(recording := score_log(drill.scenario, from_the_ground), seconds=0.05)
    np.testing.assert_allclose(recording.state[5, :, 3:7], [[1, 0, 0, 0]] * 3, atol=1e-6)
    drill.check(score_log(drill.scenario, from_the_ground, origin=FIELD), seconds=0.05)
    drill.check(score_log(drill.scenario, from_the_ground, origin=FIELD, frame="wgs84"), seconds=0.05)
    origins = -drill.scenario.course.places(0.0) * [1, 1, 0]
    drill.check(score_log(drill.scenario, from_the_ground, origin=origins), seconds=0.05, share=0.05)


def path_from(file, **options):
    scenario = {
        "path": {"type": "file", "file": str(file), **options},
        "formation": {"keyframes": [{"offsets": [[0, 0, 0]]}]},
    }
    return np.array(Scenario(**scenario).path.points)


def test_a_log_is_a_path_at_10_hz_even_if_its_origin_moves(tmp_path):
    times = np.arange(0, 4, 0.02)
    points = np.column_stack([5 * times, times**2, 3 + times])
    places = local_to_geodetic(ned(points), np.array(FIELD))
    logged, references = ned(points), np.tile(FIELD, (len(times), 1))
    references[:50] += 1e-4, -2e-4, 3
    logged[:50] = geodetic_to_local(places[:50], references[0])
    file = write_flight(tmp_path / "flight.ulg", 1 + times, logged, references)
    np.testing.assert_allclose(path_from(file), points[::5], atol=1e-4)
    np.testing.assert_allclose(path_from(file, frame="wgs84"), points[::5] + [0, 0, FIELD[2]], atol=0.07)


def test_what_cannot_be_read_is_explained(drill, tmp_path, monkeypatch):
    times, points = np.arange(9.0), np.arange(27).reshape(9, 3)
    indoor = write_flight(tmp_path / "indoor.ulg", times, points)
    (short := tmp_path / "short.ulg").write_bytes(indoor.read_bytes()[:10])
    for file, options, message in [
        (short, {}, "short.ulg: is a PX4 log that is damaged"),
        (write_ulog(tmp_path / "a.ulg", {"wind": {"timestamp": np.uint64(times)}}), {}, "without the topic"),
        (write_ulog(tmp_path / "b.ulg", {"vehicle_local_position": {"timestamp": np.uint64(times)}}), {}, "field 'x'"),
        (write_flight(tmp_path / "c.ulg", times, points, valid=False), {}, "no valid position"),
        (indoor, {"frame": "wgs84"}, "no latitude and longitude"),
        (indoor, {"columns": ["x", "y"]}, "no meaning"),
    ]:
        with pytest.raises(InputError, match=message):
            score_log(drill.scenario, file, **options)
        with pytest.raises(InputError, match=message):
            path_from(file, **options)
    monkeypatch.setitem(sys.modules, "pyulog", None)
    with pytest.raises(InputError, match=r'needs pyulog.*pip install "\.\[px4\]"'):
        path_from(indoor)
