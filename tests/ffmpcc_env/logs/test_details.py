"""Options in combination, and the rows that attitudes and times belong to."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ffmpcc_env import score_log
from ffmpcc_env.logs.formats.reader import read_log

pytestmark = pytest.mark.filterwarnings("error")


def read(tmp_path, *lines):
    (tmp_path / "log.csv").write_text("\n".join(lines))
    return read_log(tmp_path / "log.csv", None, None, None)


def test_the_origin_is_in_metres_and_the_offsets_in_seconds_whatever_the_logs_units(drill):
    """At 500 Hz in milliseconds, only the speed in metres tells the times from seconds."""
    logs = [1000 * (rows + [late, 3, 4, 5]) for rows, late in zip(drill.logs(rate=500), [0, 2, -1], strict=True)]
    drill.check(score_log(drill.scenario, logs, scale=0.001, origin=[3, 4, 5], clock_offsets=[0, -2, 1]))


def test_a_given_time_unit_overrules_the_title(drill, tmp_path):
    rows = [[1000 * t, drone, *point] for drone, log in enumerate(drill.logs()) for t, *point in log]
    np.savetxt(tmp_path / "log.csv", rows, "%.6f", ",", header="t[s],id,x,y,z")
    drill.check(score_log(drill.scenario, tmp_path / "log.csv", time_unit="ms"))


def test_rows_with_one_time_are_averaged(drill):
    logs = [np.vstack([rows + [0, 0, 0, 0.05], rows - [0, 0, 0, 0.05]]) for rows in drill.logs()]
    drill.check(score_log(drill.scenario, logs))


def test_each_attitude_stays_with_its_drone_and_its_time_and_an_invalid_one_is_unknown(drill, tmp_path):
    rows = []
    for drone, log in enumerate(drill.logs()):
        attitudes = Rotation.from_euler("z", 0.2 * log[:, :1] + drone).as_quat()
        attitudes[(log[:, 0] > 3) & (log[:, 0] < 4)] *= 0.5
        rows += [[drone, *row] for row in np.hstack([log, attitudes])]
    shuffled = np.random.default_rng(0).permutation(rows)
    np.savetxt(tmp_path / "log.csv", shuffled, "%.6f", ",", header="id,t,x,y,z,qx,qy,qz,qw")
    attitudes = score_log(drill.scenario, tmp_path / "log.csv").state[..., 3:7]
    yaws = Rotation.from_quat(attitudes[100], scalar_first=True).as_euler("xyz")[:, 2]
    assert yaws == pytest.approx([0.4, 1.4, 2.4], abs=1e-3) and np.isnan(attitudes[175]).all()


def test_px4s_older_gps_topic_is_in_whole_numbers(tmp_path):
    header = "timestamp,lat,lon,alt,alt_ellipsoid,fix_type"
    (track,) = read(tmp_path, header, "1000,473000000,85000000,400500,0,3", "2000,473000010,85000000,400600,0,3")
    assert track.degrees and track.points[1] == pytest.approx([47.300001, 8.5, 400.6], abs=1e-9)


def test_a_short_row_between_spaces_is_a_dropout_as_any_cell_may_be_the_missing_one(tmp_path):
    (track,) = read(tmp_path, "t x y z battery", "0 1 2 3 90", "0.1 2 3 90", "0.2 1 2 3 90")
    assert np.isnan(track.points).any(axis=1).tolist() == [False, True, False]


def test_times_in_different_zones_are_on_one_clock(tmp_path):
    (track,) = read(tmp_path, "time,x,y,z", "2025-06-01T12:00:00Z,1,2,3", "2025-06-01T14:00:01+02:00,1,2,3")
    assert np.diff(track.times) == [1]
