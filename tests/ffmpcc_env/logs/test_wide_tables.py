"""Several drones in one row, the exports of motion-capture programs, and positions written as lists."""

import numpy as np
import pytest

from ffmpcc_env import InputError, score_log
from ffmpcc_env.logs.formats.reader import read_log

pytestmark = pytest.mark.filterwarnings("error")
TIMES = np.arange(6) / 4
POINTS = np.arange(36).reshape(6, 2, 3) / 8 - 1  # (samples, drones, 3)


@pytest.fixture
def read(tmp_path):
    """The tracks of a file with this header, and a line made of each time and two points."""

    def read(header, line=lambda t, a, b: ",".join(map(str, [t, *a, *b])), columns=None, frame=None, footer=""):
        lines = [line(time, *team) for time, team in zip(TIMES.tolist(), POINTS.tolist(), strict=True)]
        (tmp_path / "log.csv").write_text("\n".join([header, *lines, footer]))
        return read_log(tmp_path / "log.csv", columns and columns.split(","), None, frame)

    return read


def check(tracks, names, scale=1.0):
    assert [track.name for track in tracks] == names
    for drone, track in enumerate(tracks):
        assert track.points == pytest.approx(scale * POINTS[:, drone])
        assert track.times - track.times[0] == pytest.approx(TIMES)


def titles(pattern, names=("cf1", "cf2")):
    return ",".join(pattern.format(name=name, axis=axis) for name in names for axis in "xyz")


@pytest.mark.parametrize("files", [["wide"], ["vicon"], ["motive"], ["lists_a", "lists_b"]])
def test_a_pair_arrives_a_metre_apart_in_each_form(data, files):
    recording = score_log(data / "logs" / "pair.yaml", [data / "logs" / f"pair_{name}.csv" for name in files])
    assert recording.metrics["success"] and recording.metrics["min_separation"] == pytest.approx(1)
    assert recording.metrics["path_error_max"] < 1e-3 and recording.time[-1] == pytest.approx(5.27, abs=0.02)


@pytest.mark.parametrize(
    ("header", "names", "scale"),
    [
        (titles("{axis}_{name}"), ["cf1", "cf2"], 1),
        (titles("{axis}{name}", ["9", "10"]), ["9", "10"], 1),
        (titles("{name}_{axis}", "ab"), ["a", "b"], 1),
        (titles("{name}.pos.{axis} [mm]", ["drone_0", "drone_1"]), ["drone_0", "drone_1"], 1e-3),
        (titles("{name}_p{axis}_cm", ["right", "left"]), ["right", "left"], 1e-2),
        (titles("/{name}/pose/position/{axis}"), ["cf1", "cf2"], 1),
        ("x,y,z,x,y,z", ["1", "2"], 1),
        (titles("{name}_{axis}") + "\ns" + ",mm" * 6, ["cf1", "cf2"], 1e-3),
    ],
)
def test_a_wide_table_gives_a_drone_for_each_name(read, header, names, scale):
    check(read(f"time,{header}"), names, scale)


def test_velocities_and_set_points_beside_the_positions_are_no_drones(read):
    others = ",".join(titles(each) for each in ("{name}_v{axis}", "{name}_vel_{axis}", "{name}_setpoint_{axis}"))
    tracks = read(f"t,{others},{titles('{name}_{axis}')}", lambda t, a, b: ",".join(map(str, [t, *[7] * 18, *a, *b])))
    check(tracks, ["cf1", "cf2"])


@pytest.mark.parametrize("name", ["vicon", "motive"])
def test_an_export_may_have_been_through_a_spreadsheet(data, tmp_path, name):
    original = data / "logs" / f"pair_{name}.csv"
    rows = [line.split(",") for line in original.read_text().splitlines()]
    lines = [";".join(f'"{cell}"' for cell in row).replace(".", ",") for row in rows]
    (tmp_path / "log.csv").write_text("\n".join(["sep=;", *lines]))
    for saved, expected in zip(
        *(read_log(each, None, None, None) for each in (tmp_path / "log.csv", original)), strict=True
    ):
        assert saved.name == expected.name and np.array_equal(saved.points, expected.points)


def test_a_log_may_begin_before_any_drone_is_seen(read):
    check(
        [
            each._replace(times=each.times[-6:], points=each.points[-6:])
            for each in read(f"t,{titles('{name}_{axis}')}\n-1,,,,,,")
        ],
        ["cf1", "cf2"],
    )
    check(read("t,cf1,cf2\n-1,,", lambda t, a, b: f'{t},"{a}","{b}"'), ["cf1", "cf2"])


def test_a_plain_position_is_the_only_one(read):
    check(read("t,x,y,z,est_x,est_y,est_z"), [""])


def test_each_drone_may_have_its_own_time_and_attitude(read):
    header = ",".join(
        f"{name}_{part}" for name in ("cf1", "cf2") for part in ["t", "x", "y", "z", "qx", "qy", "qz", "qw"]
    )
    tracks = read(header, lambda t, a, b: ",".join(map(str, [t, *a, 0.6, 0, 0, 0.8, t + 5, *b, 0, 0, 1, 0])))
    check(tracks, ["cf1", "cf2"])
    assert [(each.times[0], *each.attitudes[0]) for each in tracks] == [(0, 0.8, 0.6, 0, 0), (5, 0, 0, 0, 1)]


@pytest.mark.parametrize("header", ["", "a,b,c,d,e,f,g"])
def test_columns_name_the_drones_of_a_table_that_does_not(read, header):
    check(read(header, columns=f"t,{titles('{name}_{axis}')}"), ["cf1", "cf2"])


def test_columns_pick_one_drone_of_a_wide_table(read):
    (track,) = read(f"t,{titles('{name}_{axis}')}", columns="t,cf2_x,cf2_y,cf2_z")
    assert track.points == pytest.approx(POINTS[:, 1])


@pytest.mark.parametrize(
    ("header", "line", "columns", "names"),
    [
        ("t,cf1,cf2", lambda t, a, b: f'{t},"{a}","{tuple(b)}"', None, ["cf1", "cf2"]),
        ("t;cf1;cf2", lambda t, a, b: f"{t};{a};{b}", None, ["cf1", "cf2"]),
        ("t,cf1,cf2", lambda t, a, b: f"{t},{np.array(a)},{b}", None, ["cf1", "cf2"]),
        ("t,positions", lambda t, a, b: f'{t},"{[a, b]}"', None, ["0", "1"]),
        ("t,pos", lambda t, a, b: f'{t},"{np.array([a, b])}"', None, ["0", "1"]),
        ("t,vel,position", lambda t, a, b: f'{t},"{b}","{list(np.array(a))}"', None, [""]),
        ("t,pos [m],quat", lambda t, a, b: f'{t},"{np.array(a)!r}","[0, 0, 0, 1]"', None, [""]),
        ("t,other,mine", lambda t, a, b: f'{t},"{b}","{a}"', "t,mine", [""]),
        ("t,state", lambda t, a, b: f'{t},"{[*a, *b, 0]}"', "t,state[0],state[1],state[2]", [""]),
        ("", lambda t, a, b: f"{t} {a}", None, [""]),
    ],
)
def test_a_position_may_be_a_list(read, header, line, columns, names):
    check(read(header, line, columns), names)


def test_a_missing_list_is_a_dropout_and_a_short_one_an_error(read):
    first, second = read("t,cf1,cf2", lambda t, a, b: f'{t},"{ {0.25: "", 0.5: "[]", 1: [None] * 3}.get(t, a) }","{b}"')
    assert np.isnan(first.points[:, 0]).tolist() == [False, True, True, False, True, False]
    assert second.points == pytest.approx(POINTS[:, 1])
    with pytest.raises(InputError, match=r"line 4: '\[0.5, 0.625\]' is not a list of 3"):
        read("t,p", lambda t, a, b: f'{t},"{a[:2] if t == 0.5 else a}"')


def test_a_vicon_export_may_have_quaternions_dropouts_and_a_second_section(read):
    header = (
        "Objects,,\n4,,\n,,Global Angle (Quaternion) cf1:cf1,,,,,,,Global Angle (Quaternion) cf2:cf2\n"
        f"Frame,Sub Frame{',RX,RY,RZ,RW,TX,TY,TZ' * 2}\n,{',,,,,mm,mm,mm' * 2}"
    )

    def line(t, a, b):
        return ",".join(map(str, [int(4 * t + 1), 0, 0, 0.6, 0, 0.8, *a, 0, 0, 0, 1, *b]))

    tracks = read(header, line, footer="\nTrajectories\n4\n,,cf1:m1\nFrame,Sub Frame,X,Y,Z\n,,mm,mm,mm\n1,0,5,5,5")
    check(tracks, ["cf1", "cf2"], 1e-3)
    assert tracks[0].attitudes[0].tolist() == [0.8, 0, 0.6, 0]
    hidden = read(header, line, footer="7,0,,,,,,,,0,0,0,1,1,1,1")
    assert np.isnan([track.points[-1, 0] for track in hidden]).tolist() == [True, False]
    for broken, message in [
        (header.replace("4,,", "0"), "frame rate"),
        (header.replace("Objects", "Devices"), "Devices"),
    ]:
        with pytest.raises(InputError, match=message):
            read(broken, line)
    with pytest.raises(InputError, match="--columns has no meaning"):
        read(header, line, "t,x,y,z")


def test_a_motive_export_gives_its_rigid_bodies_and_not_their_markers(read):
    def row(*cells):
        return ",," + ",".join(cell for cell in cells for _ in range(3))

    header = [
        "Format Version,1.23,Take Name,Take 2025-06-01 03.49.50 PM,Take Notes,,Length Units,Millimeters",
        "",
        row("Rigid Body", "Rigid Body", "Rigid Body Marker", "Rigid Body") + ",Rigid Body",
        row("cf 1", "cf 1", "cf 1:Marker1", "cf 2") + ",cf 2",
        row('"A1"', '"A1"', "7", '"B2"') + ',"B2"',
        row("Rotation", "Position", "Position", "Position") + ",Mean Marker Error",
        "Frame,Time (Seconds)" + ",X,Y,Z" * 4 + ",",
    ]
    tracks = read("\n".join(header), lambda t, a, b: ",".join(map(str, [9, t, 0, 90, 0, *a, 5, 5, 5, *b, 0.1])))
    check(tracks, ["cf 1", "cf 2"], 1e-3)
    assert tracks[0].attitudes is None  # Euler angles are not read


def test_motives_y_is_up_unless_a_frame_is_given(data, tmp_path):
    scenario, export = data / "logs" / "pair.yaml", data / "logs" / "pair_motive.csv"
    assert score_log(scenario, export).state[50, 0, 3:7] == pytest.approx([1, 0, 0, 0])
    lines = export.read_text().splitlines()
    rows = np.loadtxt(lines[7:], delimiter=",")
    rows[:, [7, 8, 14, 15]] = rows[:, [8, 7, 15, 14]] * [-1, 1, -1, 1]
    np.savetxt(tmp_path / "z_up.csv", rows, "%g", ",", header="\n".join(lines[:7]), comments="")
    with pytest.raises(InputError, match="fits with: --frame enu"):
        score_log(scenario, tmp_path / "z_up.csv")
    assert score_log(scenario, tmp_path / "z_up.csv", frame="enu").metrics["success"]
