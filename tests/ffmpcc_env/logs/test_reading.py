"""One flight, in each way that a log may hold it."""

import re
from datetime import datetime, timedelta

import numpy as np
import pytest
from pymap3d import enu2geodetic
from scipy.spatial.transform import Rotation

from ffmpcc_env import InputError, score_log

pytestmark = pytest.mark.filterwarnings("error")
HOME = (47.3, 8.5, 0.0)


def date(time):
    return datetime(2025, 6, 1, 23, 59, 58) + timedelta(seconds=time)


def degrees(x, y):
    return enu2geodetic(x, y, 0, *HOME)[:2]


@pytest.fixture
def table(drill, tmp_path):
    """One file, with a line made of each time, drone and position."""

    def write(header, line, encoding="utf-8", rate=20):
        lines = [line(t, drone, *point) for drone, rows in enumerate(drill.logs(rate=rate)) for t, *point in rows]
        (tmp_path / "log.csv").write_text("\n".join([header, *lines]), encoding)
        return tmp_path / "log.csv"

    return write


@pytest.fixture
def files(drill, tmp_path):
    def write(header, line, footer="", suffix="csv"):
        paths = [tmp_path / f"uav{drone}.{suffix}" for drone in range(3)]
        for path, rows in zip(paths, drill.logs(), strict=True):
            path.write_text("\n".join([header, *(line(*row) for row in rows), footer]))
        return paths

    return write


@pytest.mark.parametrize(
    ("title", "stamp"),
    [
        ("t", lambda t: f"{t:.3f}"),
        ("Time [ms]", lambda t: f"{1e3 * t:.0f}"),
        ("time", lambda t: f"{1e3 * t:.0f}"),
        ("TimeUS", lambda t: f"{1e6 * t + 1.7e9:.0f}"),
        ("timestamp", lambda t: f"{1.75e9 + t:.3f}"),
        ("timestamp", lambda t: str(1_750_000_000_000 + round(1e3 * t))),
        ("stamp", lambda t: str(1_750_000_000 * 10**9 + round(1e9 * t))),
        ("header.stamp.sec,header.stamp.nanosec", lambda t: "{},{}".format(*divmod(round(1e9 * t), 10**9))),
        ("time", lambda t: f"{date(t).isoformat()}Z"),
        ("datetime (UTC)", lambda t: f"{date(t)}+02:00"),
        ("date,time", lambda t: f"{date(t):%d/%m/%Y,%H:%M:%S.%f}"),
        ("time", lambda t: f"{date(t):%m/%d/%Y %I:%M:%S.%f %p}"),
    ],
)
def test_times_are_read_in_any_unit_and_spelling(drill, table, title, stamp):
    log = table(f"{title},drone,x,y,z", lambda t, drone, x, y, z: f"{stamp(t)},cf{9 + drone},{x},{y},{z}")
    drill.check(score_log(drill.scenario, log))


def test_milliseconds_at_a_high_rate_are_not_taken_for_seconds(drill):
    drill.check(score_log(drill.scenario, [rows * [1000, 1, 1, 1] for rows in drill.logs(rate=500)]))


def test_a_spreadsheets_table_with_empty_cells_is_read(drill, table):
    def line(t, drone, x, y, z):
        point = ["", "#N/A", "NaN"] if 2 < t < 2.2 else [f"{1000 * value:.1f}" for value in (x, y, z)]
        return ";".join([f"{t:.2f}", str(drone), *point]).replace(".", ",")

    drill.check(score_log(drill.scenario, table("Flug 3\n\nt;ID;X;Y;Z\ns;;mm;mm;mm", line, "utf-16")))


@pytest.mark.parametrize(
    ("header", "options"),
    [("", {}), ("Zeit,wer,a,b,c", {"columns": ["Zeit", "wer", "a", "b", "c"]}), ("t,uav,east,north,up", {})],
)
def test_columns_are_guessed_picked_or_named(drill, table, header, options):
    drill.check(score_log(drill.scenario, table(header, lambda *row: ",".join(map(str, row))), **options))


def test_px4s_invalid_rows_are_dropouts(drill, files):
    def line(t, x, y, z):
        return f"{1e6 * t + 8e7:.0f},0,5,5,5" if 2 < t < 2.3 else f"{1e6 * t + 8e7:.0f},1,{y},{x},{-z}"

    drill.check(score_log(drill.scenario, files("timestamp,xy_valid,x,y,z", line)))


def test_tums_attitude_is_kept_and_neds_is_turned(drill, files):
    logs = files("# timestamp tx ty tz qx qy qz qw", lambda t, x, y, z: f"{t} {x} {y} {z} 0 0.6 0 0.8", suffix="txt")
    recording = score_log(drill.scenario, logs)
    drill.check(recording)
    assert recording.state[50, 0, 3:7] == pytest.approx([0.8, 0, 0.6, 0])
    level = files("t,x,y,z,qw,qx,qy,qz", lambda t, x, y, z: f"{t},{y},{x},{-z},1,0,0,0")  # facing north
    attitude = score_log(drill.scenario, level, frame="ned").state[50, 0, 3:7]
    assert Rotation.from_quat(attitude, scalar_first=True).as_euler("xyz") == pytest.approx([0, 0, np.pi / 2])


def test_a_pose_with_no_header_gives_no_attitude(drill, files):
    recording = score_log(drill.scenario, files("", lambda t, x, y, z: f"{t} {x} {y} {z} 0 0 0 1"))
    drill.check(recording)
    assert np.isnan(recording.state[..., 3:7]).all()


def test_degrees_are_placed_by_the_origin_or_else_at_the_start(drill, table):
    log = table("time,id,lat,lon,alt", lambda t, drone, x, y, z: ",".join(map(str, [t, drone, *degrees(x, y), z])))
    drill.check(score_log(drill.scenario, log, origin=HOME))
    with pytest.warns(UserWarning, match="in degrees"):
        drill.check(score_log(drill.scenario, log))


def test_gpx_above_the_sea_is_told_its_origin(drill, files):
    def point(t, x, y, z):
        place = '<trkpt lat="{}" lon="{}">'.format(*degrees(x, y))
        return f"{place}<ele>{z + 400}</ele><time>{date(t).isoformat()}Z</time></trkpt>"

    logs = files("<gpx><trk><trkseg>", point, "</trkseg></trk></gpx>", "gpx")
    with pytest.raises(InputError) as refusal:
        score_log(drill.scenario, logs)
    origin = re.search(r"--origin=(\S+)\.$", str(refusal.value))[1].split(",")
    assert list(map(float, origin)) == pytest.approx([47.3, 8.5, 400.1], abs=1e-5)
    drill.check(score_log(drill.scenario, logs, origin=(47.3, 8.5, 400)))


@pytest.mark.parametrize(
    ("header", "line", "message"),
    [
        ("drone,x,y,z", lambda t, *rest: ",".join(map(str, rest)), "has no time among"),
        ("t,drone,x,y", lambda *row: ",".join(map(str, row[:4])), "has no heights"),
        ("t,drone,a,b,c", lambda *row: ",".join(map(str, row)), "by name in --columns"),
        ("t,who,x,y,z", lambda *row: ",".join(map(str, row)), "has 1 drone .* `drone` column"),
        ("t,drone,x,y,z", lambda t, *rest: ",".join(map(str, [round(t), *rest])), "count 0, 1, 2"),
        ("t[s],drone,x,y,z", lambda t, *rest: ",".join(map(str, [round(t), *rest])), "apart at one time"),
        ("t[s],drone,x,y,z", lambda t, *rest: ",".join(map(str, [1000 * t, *rest])), "only every 50 s"),
        ("t,drone,x,y,z", lambda t, *rest: ",".join(map(str, [t, *rest])) + "x" * bool(t > 2), "line 43: '10.0x'"),
        ("t,id,x,y,z", lambda t, id, x, y, z: ",".join(map(str, [t, id, *degrees(x, y), z])), "If x and y are degrees"),
    ],
)
def test_a_table_that_is_no_log_says_what_it_lacks(drill, table, header, line, message):
    with pytest.raises(InputError, match=message):
        score_log(drill.scenario, table(header, line))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frame": "xyz"}, "frame.*such as enu"),
        ({"scale": 0}, "scale"),
        ({"origin": [1, 2]}, "origin"),
        ({"origin": [[0, 0, 0]] * 2}, "2 times for 3 drones"),
        ({"clock_offsets": [1]}, "1 entries for 3"),
        ({"time_unit": "min"}, "time_unit"),
        ({"decimal": ","}, "no meaning"),
        ({"drones": ["a"]}, "unknown drone 'a'"),
    ],
)
def test_bad_options_are_refused(drill, options, message):
    with pytest.raises(InputError, match=message):
        score_log(drill.scenario, drill.logs(), **options)


def test_yaw_turns_a_log_in_degrees_that_is_placed_at_the_start(make_drill, drill, tmp_path):
    """The course starts away from its zero, so the yaw also decides where on the globe that zero is."""
    shifted = make_drill(drill.scenario.replace(path={"type": "waypoints", "points": [[30, 10, 10], [90, 10, 10]]}))
    clockwise = Rotation.from_euler("z", -0.7)
    rows = [
        [t, drone, *degrees(*clockwise.apply(point)[:2]), point[2]]
        for drone, log in enumerate(shifted.logs())
        for t, *point in log
    ]
    np.savetxt(tmp_path / "log.csv", rows, "%.10f", ",", header="t,id,lat,lon,alt")
    shifted.check(score_log(shifted.scenario, tmp_path / "log.csv", yaw=0.7, origin=HOME))
    with pytest.warns(UserWarning, match="in degrees"):
        shifted.check(score_log(shifted.scenario, tmp_path / "log.csv", yaw=0.7))


@pytest.mark.parametrize(
    ("frame", "line"),
    [  # each flies south, faces south, and has its nose 0.2 rad down
        ("enu", lambda x, y, z: (y, -x, z, *Rotation.from_euler("ZY", [-np.pi / 2, 0.2]).as_quat())),
        ("ned", lambda x, y, z: (-x, y, -z, *Rotation.from_euler("ZY", [np.pi, -0.2]).as_quat())),
        ("eus", lambda x, y, z: (y, z, x, *Rotation.from_euler("YZ", [-np.pi / 2, -0.2]).as_quat())),
    ],
)
def test_yaw_turns_the_attitudes_with_the_positions(drill, files, frame, line):
    logs = files("t,x,y,z,qx,qy,qz,qw", lambda t, *point: ",".join(map(str, [t, *line(*point)])))
    recording = score_log(drill.scenario, logs, frame=frame, yaw=np.pi / 2)
    drill.check(recording)
    assert recording.state[50, 0, 3:7] == pytest.approx([np.cos(0.1), 0, np.sin(0.1), 0])
