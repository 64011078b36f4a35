"""Logs and lists of gates in the forms that are published, and the choice of their columns and frame."""

import json

import numpy as np
import pytest

from ffmpcc_env import InputError
from ffmpcc_env.course.validation import course_diagnostics

POINTS = [[0, 0, 5], [10.5, 2.25, 5], [20, -3.5, 6.5]]
EUROC = "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z [], "
EUROC += "v_RS_R_x [m s^-1], v_RS_R_y [m s^-1], v_RS_R_z [m s^-1]"
PX4 = "timestamp,ref_lat,ref_lon,x,y,z,delta_xy[0],delta_z,vx,ref_alt,xy_valid,z_valid"


def table(header, row):
    """`row` may use i, x, y and z; and d for down."""
    return "\n".join([header, *(row.format(i=i, x=x, y=y, z=z, d=-z) for i, (x, y, z) in enumerate(POINTS))])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("# ground truth trajectory\n# timestamp tx ty tz qx qy qz qw", "1305031102.{i} {x} {y} {z} 0 0 0 1"),
        ("", "1305031102.{i} {x} {y} {z} 0 0.6 0 0.8"),
        ("# id timestamp tx ty tz qx qy qz qw", "{i} 4908.{i} {x} {y} {z} 0 0 0 1"),
        ("", "{i} 4908.{i} {x} {y} {z} 0 0 0 1"),
        (EUROC, "140371552490714316{i},{x},{y},{z},1,0,0,0,7,8,9"),
        ("", "14037155249{i}7143168,{x},{y},{z},1,0,0,0" + ",0.5" * 9),
        (PX4, "{i},nan,nan,{y},{x},{d},0,0,9,488,1,1"),
        ("timestamp,pose_frame,position[0],position[1],position[2],velocity[0]", "{i},1,{y},{x},{d},9"),
        (
            "%time,field.pose.position.x,field.pose.position.y,field.pose.position.z,field.pose.orientation.x",
            "{i},{x},{y},{z},1",
        ),
        ("tx,ty,tz,px,py,pz", "1,2,3,{x},{y},{z}"),
        ("ref_x,x,y,alt,z", "7,{x},{y},488,{z}"),
        ("x,y,z,note", '{x},{y},{z},"first line\n1,2,3\n\n# ""third"""'),
        ('note,"x\n[m]",y,z', '"gate # {i}\nleft",{x},{y},{z}'),
        ('# the 5" quad\nx;y;z;size', '{x};{y};{z};5"'),
        ("# format: timestamp tx ty tz qx qy qz qw", "{i} {x} {y} {z} 0 0 0 1"),
        ("name,kind,side,note,x,y,z", "g,ring,left,none,{x},{y},{z}"),
        ("name x y z", '"gate {i}" {x} {y} {z}'),
    ],
)
def test_a_log_is_read_as_it_is(read, header, row):
    np.testing.assert_allclose(read(table(header, row)).path.points, POINTS)


def test_the_small_cases_have_their_points(case, data):
    tum, px4 = np.loadtxt(data / "cases/tum.txt"), np.loadtxt(data / "cases/px4.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(case("tum.txt").path.points, tum[:, 1:4])
    np.testing.assert_array_equal(case("tum.txt", columns=["t", "x", "y", "z"]).path.points, tum[:, 1:4])
    for name, options in [("px4.csv", {}), ("px4.csv", {"frame": "ned"}), ("ned.csv", {"frame": "ned"})]:
        np.testing.assert_array_equal(case(name, **options).path.points, px4[:, [4, 3, 5]] * [1, 1, -1])
    np.testing.assert_array_equal(case("px4.csv", frame="enu").path.points, px4[:, 3:6])
    assert case("gates.toml").path.points == ((0, 0, 1), (5, 2, 1.5))
    assert case("arrays.json", altitude=3).path.points == ((0, 0), (5, 2), (10, 0))
    assert case("named_gates.yaml").path.points == ((0, 0, 2), (5, 3, 2), (12, -3, 2), (20, 0, 2))


def test_rows_in_which_px4_has_no_position_are_left_out_and_counted(read):
    unknown = "\n0,nan,nan,50,50,0,0,0,0,nan,0,1\n0,nan,nan,nan,nan,nan,0,0,0,nan,1,1"
    path = read(table(PX4 + unknown, "{i},47,8,{y},{x},{d},0,0,9,488,1,1")).path
    np.testing.assert_allclose(path.points, POINTS)
    assert "left out 2 rows" in path.source
    with pytest.raises(InputError, match=r"no valid position.*xy_valid"):
        read(PX4 + unknown)


@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("", "{i} {x} {y} {z} 7 7 7", {"columns": ["t", "x", "y", "z"]}),
        ("a,b,c,d,e", "{i},{x},{y},{z},7", {"columns": ["t", "x", "y", "z"]}),
        ("a,b,c,d,e", "{z},7,{x},{i},{y}", {"columns": ["C", "e", "a"]}),
        ("a,b,c", "{z},{x},{y}", {"columns": ["b", "c", "a"]}),
        ("t,x,y,z,baro", "{i},{x},{y},7,{z}", {"columns": ["x", "y", "baro"]}),
        ("t,x,y,z,baro", "{i},{x},{y},{z},7", {"columns": ["x", "y", "z"]}),
        ("q,z,y,x,t", "7,{z},{y},{x},{i}", {"columns": ["t", "x", "y", "z"]}),
        ("t,north,east,down", "{i},{y},{x},{d}", {"columns": ["north", "east", "down"]}),
        ("y,x,z", "{x},{y},{z}", {"columns": ["x", "y", "z"]}),
        (EUROC, "{i},{x},{y},{z},1,0,0,0,7,8,9", {"columns": ["p_RS_R_x", "p_RS_R_y", "p_RS_R_z"]}),
        (PX4, "{i},47,8,{y},{x},{d},0,0,9,488,1,1", {"columns": ["x", "y", "z"]}),
        ("", "{y},{x},{d}", {"frame": "NED"}),
        ("north,east,down", "{y},{x},{d}", {"frame": "ned"}),
        ("x,y,down", "{y},{x},{d}", {"frame": "ned"}),
        ("x,y,altitude", "{y},{x},{z}", {"frame": "ned"}),
    ],
)
def test_columns_are_named_from_the_first_or_picked_by_name(read, header, row, options):
    np.testing.assert_allclose(read(table(header, row), **options).path.points, POINTS)


def test_a_picked_column_keeps_its_unit(read):
    assert read("t,a [cm],b [cm],c [m]\n0,0,0,5\n1,300,400,5", columns=["a", "b", "c"]).path.points[1] == (3, 4, 5)


def test_polynomial_pieces_may_be_north_east_down(read):
    course = read("duration,x^0,x^1,y^0,y^1,z^0,z^1\n1,0,8,0,0,-2,-6", frame="ned").course
    np.testing.assert_allclose(course.centre([0, 10]), [[0, 0, 2], [0, 8, 8]], atol=1e-6)


X, Y, Z = (list(map(float, axis)) for axis in zip(*POINTS, strict=True))


@pytest.mark.parametrize(
    ("name", "content", "options"),
    [
        ("t.toml", "".join(f"[[env.track.gates]]\npos = {point} # a.b\nrpy = [0, 0, 1]\n" for point in POINTS), {}),
        ("t.toml", f'note = "{"." * 50}"\nwaypoints = {POINTS}', {}),
        ("t.toml", f"[path]\nx = {X}\ny = {Y}\nz = {Z}", {}),
        ("t.json", json.dumps({"T": [0, 1, 2], "Z": Z, "X": X, "Y": Y, "X_i": Y}, indent="\t"), {}),
        ("t.txt", json.dumps({"x": Y, "y": X, "z": [-z for z in Z]}), {"frame": "ned"}),
        ("t.json", json.dumps({"a": X, "b": Y, "c": Z}), {"columns": ["a", "b", "c"]}),
        ("t.json", json.dumps([{"c": z, "a": x, "b": y} for x, y, z in POINTS]), {"columns": ["a", "b", "c"]}),
        ("t.json", json.dumps([{"north": y, "east": x, "up": z} for x, y, z in POINTS]), {}),
        ("t.json", json.dumps({"units": "cm", "race": {"gates": (100 * np.array(POINTS)).tolist()}}), {}),
        ("t.yaml", str([[7, *point, 1, 1] for point in POINTS]), {"columns": ["t", "x", "y", "z"]}),
        ("t.yaml", str([[y, x, -z] for x, y, z in POINTS]), {"frame": "ned"}),
        ("t.yaml", "orders: [C, A, B]\nA: {{pos: {1}}}\nB: {2}\nC: {0}\nD: [9, 9, 9]".format(*POINTS), {}),
        ("t.yaml", "order: [3, 1, 2]\ngates: {{1: {1}, 2: {2}, 3: {0}}}".format(*POINTS), {}),
        ("t.yaml", "start: {}\ntrack: {{gates: [{}]}}\nend: {}".format(*POINTS), {}),
        ("t.yaml", "Gate10: {2}\nGate1: {0}\nGate2: {1}".format(*POINTS), {}),
    ],
)
def test_documents_in_every_layout_give_the_same_points(read, name, content, options):
    np.testing.assert_allclose(read(content, name, **options).path.points, POINTS)


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("t.csv", table("t,pa,pb,pc", "{i},{x},{y},{z}"), {"columns": ["pa", "pb", "pcc"]}, "Did you mean 'pc'"),
        ("t.csv", table("t,x,y,height", "{i},{x},{y},{z}"), {"columns": ["x", "y", "z"]}, "unknown column 'z'"),
        ("t.csv", table("t,a,b", "{i},{x},{y}"), {"columns": ["a", "a"]}, "one column twice"),
        ("t.csv", table("pos_x,ref_x,y", "{i},{x},{y}"), {}, "both 'pos_x' and 'ref_x'"),
        ("t.csv", table("east,north,up", "{x},{y},{z}"), {"frame": "ned"}, "do not fit"),
        ("t.csv", table("", "{i} {x} {y} {z} 7 7 7 7"), {}, "8 columns and no header"),
        ("t.csv", 'x,y,z,note\n0,0,5,"a\nb\nc"\n9,oops,5,d', {}, "line 5: 'oops'"),
        ("t.csv", "0,0,0,5,1\n1,8,0,5,1,1", {"columns": ["t", "x", "y", "z"]}, "line 2 has 6 columns"),
        ("t.json", '{"x": [0, 5, 9], "y": [0, 1]}', {}, "3 in x, 2 in y"),
        ("t.json", '{"x": [0, 5', {}, "not valid JSON"),
        ("t.json", '{"a": {"gates": []}, "b": {"gates": []}}', {}, "both `a` and `b`"),
        ("t.csv", "name,x,y,z,note\na,n/a,0,5,b\nc,5,0,5,d\ne,9,0,5,f", {}, "line 2: 'n/a'"),
        ("t.csv", "name,x,y,z\na,1,0,5\nb,9,0,5\nTotal,10,0,10", {}, "line 4 is a row of totals"),
        ("t.json", '{"speed": 3}', {}, "no list of points"),
        ("t.toml", "gates = [", {}, "not valid TOML"),
        ("t.yaml", "orders: [Gate1, Gat2]\nGate1: [0, 0, 1]\nGate2: [5, 0, 1]", {}, "Did you mean 'gate2'"),
        ("t.yaml", "- {x: 0, y: 0, z: 5}\n- {lat: 47, lon: 8, alt: 5}", {}, "in different ways"),
    ],
)
def test_what_cannot_be_read_is_refused_with_the_cause(read, name, content, options, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read(content, name, **options)


def test_a_frame_that_was_given_is_not_doubted(read):
    for options in ({"frame": "ned"}, {"frame": "enu"}):
        content = "0,0,1\n9,0,4" if options["frame"] == "ned" else "0,0,-1\n9,0,-4"
        (diagnostic,) = course_diagnostics(read(content, **options).course, 0.4)
        assert "`altitude: 4.0`" in diagnostic.message


@pytest.mark.parametrize(
    ("name", "content", "called"),
    [
        ("a.kml", '<?xml version="1.0"?><kml><coordinates>8,47,5</coordinates></kml>', "KML"),
        ("a.xml", '<?xml version="1.0"?>\n<kml xmlns="k"></kml>', "KML"),
        ("a.kmz", b"PK\x03\x04\x00", "KML"),
        ("a.csv", b"ULog\x01\x125\x01\x00", "PX4 log"),
        ("a.bag", b"#ROSBAG V2.0\n\x00", "ROS bag"),
        ("a.xlsx", b"PK\x03\x04\x00", "Excel"),
        ("a.MAT", b"MATLAB 5.0 MAT-file\x00", "MATLAB"),
        ("a.npy", b"\x93NUMPY\x01\x00", "NumPy"),
        ("a.json", '{"type": "LineString", "coordinates": [[8, 47], [8.1, 47]]}', "GeoJSON"),
        ("a.log", "$GPGGA,123519,4807.038,N,01131.000,E,1,08,0.9,545.4,M,46.9,M,,*47\n" * 2, "NMEA"),
        ("a.xml", '<?xml version="1.0"?><flight_plan/>', "XML .<flight_plan>"),
    ],
    ids=lambda value: str(value[:12]),
)
def test_a_format_that_is_not_read_is_named(read, name, content, called):
    with pytest.raises(InputError, match=f"{name}: is (an? )?{called}"):
        read(content, name)


def test_a_table_under_another_formats_name_is_still_read(read):
    np.testing.assert_allclose(read(table("x\ty\tz", "{x}\t{y}\t{z}"), "export.xls").path.points, POINTS)


ITEM = "1\t0\t3\t16\t0\t0\t0\t0\t47.{}\t8\t10\t1\n"
JUMPS = "QGC WPL 120\n" + ITEM.format(0) + "2" + ITEM.format(1)[1:] + "3\t0\t2\t177\t{}\t1e9\t0\t0\t0\t0\t0\t1"
TOO_LARGE = {
    "bytes.gpx": (lambda: "<gpx>" + " " * 9 * 2**20, "8 MiB. Keep every"),
    "points.gpx": (lambda: "<gpx>" + '<wpt lat="1" lon="1"/>' * 50_001, "more points than the limit of 50,000"),
    "elements.gpx": (lambda: "<gpx>" + "<a/>" * 2_000_000, "more elements than the limit"),
    "deep.gpx": (lambda: "<gpx>" + "<a>" * 2_000_000, "deeper than the limit"),
    "entity.gpx": (lambda: '<!DOCTYPE gpx [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><gpx>&b;</gpx>', "DOCTYPE"),
    "items.waypoints": (lambda: "QGC WPL 110\n" + ITEM.format(0) * 50_001, "the limit is 50,000"),
    "lines.waypoints": (lambda: "QGC WPL 110" + "\n" * 8_000_000, "more lines than the limit"),
    "jumps.waypoints": (lambda: JUMPS.format(1), "more points than the limit"),
    "spins.waypoints": (lambda: JUMPS.format(3), "more items than the limit"),
    "items.plan": (lambda: '{"mission": {"items": [' + "{}," * 2_000_000, "more tables than the limit"),
    "deep.plan": (lambda: '{"mission": ' + "[" * 1_000_000, "nest"),
    "arrays.json": (lambda: '{"x": [' + "1," * 50_001, "more entries than the limit"),
    "values.toml": (lambda: "x = [" + "1," * 4_000_000, "more values than the limit"),
    "entries.toml": (lambda: "x = [" + "1," * 50_001 + "]", "more entries than the limit"),
    "tables.toml": (lambda: "[[gates]]\n" * 3001, "more tables than the limit"),
    "deep.toml": (lambda: "x = " + "[" * 100_000, "deeper than the limit"),
    "nested.toml": (lambda: "x = " + "[" * 30 + "]" * 30, "deeper than the limit"),
    "key.toml": (lambda: '"a,".' * 100_000 + "a = 1", "deeper than the limit"),
    "cells.csv": (lambda: ("1," * 199 + "1\n") * 6001 + "1,2", "more cells than the limit"),
    "quote.csv": (lambda: 'x,y,z,a\n0,0,5,"' + "a\n" * 100_000 + '"', "line 2 is longer than the limit"),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_the_limits_hold_for_every_reader(read, name):
    content, message = TOO_LARGE[name]
    with pytest.raises(InputError, match=message):
        read(content(), name)


@pytest.mark.parametrize(("name", "value"), [("vehicle", 2), ("decimal", "."), ("columns", ["t", "x", "y", "z"])])
def test_an_option_that_a_list_of_points_cannot_use_is_warned_of(read, name, value):
    with pytest.warns(UserWarning, match=f"path.{name} .*ignored"):
        np.testing.assert_allclose(read(str(POINTS), "t.yaml", **{name: value}).path.points, POINTS)
