"""Latitude and longitude: in tables, GPX and missions."""

import json

import numpy as np
import pytest

from ffmpcc_env import InputError

HOME = (47.4, 8.5, 488.0)
POINTS = [[0, 0, 10], [0, 120, 10], [80, 120, 25], [80, -40, 25]]  # east, north, up


def degrees(east, north, origin=HOME):
    """By the two radii of curvature of the WGS 84 ellipsoid, which is good to a few millimetres at 150 m."""
    latitude, squared = np.radians(origin[0]), 6.69437999014e-3
    normal = 6378137 / np.sqrt(1 - squared * np.sin(latitude) ** 2)
    meridian = normal * (1 - squared) / (1 - squared * np.sin(latitude) ** 2)
    return [
        float(origin[0] + np.degrees(north / meridian)),
        float((origin[1] + np.degrees(east / (normal * np.cos(latitude))) + 180) % 360 - 180),
    ]


ROWS = [(*degrees(east, north), up) for east, north, up in POINTS]


def lines(row):
    """`row` may use lat, lon and alt, and whole numbers of 1e-7 degrees and millimetres: ilat, ilon and mm."""
    return "\n".join(
        row.format(lat=lat, lon=lon, alt=alt, ilat=round(lat * 1e7), ilon=round(lon * 1e7), mm=alt * 1000)
        for lat, lon, alt in ROWS
    )


def gpx(body):
    return f'<?xml version="1.0" encoding="UTF-16"?>\n<gpx xmlns="http://www.topografix.com/GPX/1/1">{body}</gpx>'


def points_of(tag):
    return lines(f'<{tag} lat="{{lat}}" lon="{{lon}}"><ele>{{alt}}</ele><name>7</name></{tag}>')


TRACK = f"<trk><name>out</name><trkseg>{points_of('trkpt')}</trkseg></trk>"
OTHER = '<trk><name>back</name><trkseg><trkpt lat="1" lon="1"/><trkpt lat="1.001" lon="1"/></trkseg></trk>'


def item(command, east=None, north=None, altitude=0, frame=3, first=(0, 0)):
    return command, frame, [*first, 0, 0, *([0, 0] if east is None else degrees(east, north)), altitude]


def waypoints(*items):
    rows = [(16, 0, [0, 0, 0, 0, *HOME]), *items]
    return "QGC WPL 110\n" + "".join(
        "\t".join(map(str, [index, 0, frame, command, *values, 1])) + "\n"
        for index, (command, frame, values) in enumerate(rows)
    )


def simple(items):
    return [
        {
            "type": "SimpleItem",
            "doJumpId": number,
            "command": command,
            "frame": frame,
            "params": [*values[:3], None, *values[4:]],
        }
        for number, (command, frame, values) in enumerate(items, 1)
    ]


def plan(*items, entries=None):
    mission = {"items": entries or simple(items), "plannedHomePosition": HOME}
    return json.dumps({"fileType": "Plan", "mission": mission}, indent=4)


MISSION = [item(22, altitude=10), item(16, 0, 120, 10), item(16, 80, 120, 25), item(21, 80, -40)]
SURVEY = {"type": "ComplexItem", "TransectStyleComplexItem": {"Items": simple(MISSION)[1:3]}}


@pytest.mark.parametrize(
    ("name", "content", "options"),
    [
        ("a.csv", lines("{lat},{lon},{alt}"), {"frame": "wgs84"}),
        ("a.csv", lines("{lon},{lat},{alt}"), {"columns": ["lon", "lat", "alt"]}),
        ("a.csv", "Longitude (°);Latitude (°);Altitude (m)\n" + lines("{lon};{lat};{alt}").replace(".", ","), {}),
        ("a.csv", "lat,lng,alt,relative_alt\n" + lines("{lat},{lon},500,{alt}"), {}),
        ("a.csv", "x,y,lat,lon,alt\n" + lines("1,2,{lat},{lon},{alt}"), {"frame": "wgs84"}),
        ("a.csv", "t,a,b,c\n" + lines("1,{alt},{lon},{lat}"), {"frame": "wgs84", "columns": ["c", "b", "a"]}),
        ("a.csv", lines("{ilat},{ilon},{mm}"), {"columns": ["lat_e7", "lon_e7", "alt_mm"]}),
        ("a.csv", "timestamp,lat,lon,alt,alt_ellipsoid,terrain_alt\n" + lines("1,{lat},{lon},{alt},9,9"), {}),
        (
            "a.csv",
            "timestamp,lat,lon,alt,alt_ellipsoid,fix_type\n0,0,0,0,0,0\n" + lines("1,{ilat},{ilon},{mm},9,3"),
            {},
        ),
        (
            "a.csv",
            "timestamp,latitude_deg,longitude_deg,altitude_msl_m,altitude_ellipsoid_m\n"
            + lines("1,{lat},{lon},{alt},9"),
            {},
        ),
        ("a.json", json.dumps([{"id": 1, "lon": lon, "lat": lat, "alt": alt} for lat, lon, alt in ROWS]), {}),
        ("a.json", json.dumps(ROWS), {"frame": "wgs84"}),
        ("a.gpx", gpx(f'<wpt lat="1" lon="1"/>{TRACK}').encode("utf-16"), {}),
        ("a.gpx", gpx(TRACK.replace("</trkpt>\n", "</trkpt></trkseg><trkseg>")), {"frame": "wgs84"}),
        ("a.gpx", gpx(f"<rte>{points_of('rtept')}</rte>"), {}),
        ("a.xml", gpx(points_of("wpt")), {}),
        ("a.gpx", gpx(OTHER + TRACK), {"vehicle": "out"}),
        ("a.gpx", gpx(OTHER + TRACK), {"vehicle": 2}),
        ("a.waypoints", waypoints(*MISSION), {}),
        ("a.txt", waypoints(*MISSION).replace("\t", "  ").replace("\n", "\r\n# a remark\r\n"), {}),
        ("a.plan", plan(*MISSION), {}),
        ("a.json", plan(entries=[simple(MISSION)[0], SURVEY, simple(MISSION)[3]]), {}),
    ],
    ids=lambda value: str(value)[:30],
)
def test_degrees_become_local_metres_and_are_joined_without_overshoot(read, name, content, options):
    scenario = read(content, name, **options)
    np.testing.assert_allclose(scenario.path.points, POINTS, atol=0.025)
    centre = scenario.course.centre(np.linspace(0, scenario.course.length, 2000))
    np.testing.assert_allclose([centre.min(axis=0), centre.max(axis=0)], [[0, -40, 10], [80, 120, 25]], atol=0.05)


@pytest.mark.parametrize("origin", [(-35.4, 149.2), (64.1, -21.9), (-16.8, 179.9999), (0.0, -78.5)])
def test_waypoints_may_be_in_degrees_anywhere(make_scenario, origin):
    points = [[*degrees(east, north, origin), up] for east, north, up in POINTS]
    path = make_scenario(path={"type": "waypoints", "points": points, "frame": "wgs84"}).path
    np.testing.assert_allclose(path.local_points(), POINTS, atol=0.01)


def test_a_long_level_flight_does_not_sink_with_the_earth(read):
    assert read("lat,lon,alt\n47,8,10\n47.05,8,10").path.points[1] == pytest.approx((0, 5558.6, 10), abs=0.1)


@pytest.mark.parametrize("write", [waypoints, plan])
@pytest.mark.parametrize(
    ("items", "expected"),
    [
        ([item(16, 30, 0, 508, frame=0), item(16, 30, 40, 15, frame=10)], [[30, 0, 20], [30, 40, 15]]),
        ([item(22, 0, 0, 9), item(201, 70, 70, 1), item(178, frame=2), item(16, 30, 0, 9)], [[0, 0, 9], [30, 0, 9]]),
        ([item(22, altitude=9), item(16, 30, 0), item(19, altitude=20)], [[0, 0, 9], [30, 0, 9], [30, 0, 20]]),
        ([item(16, 30, 0, 9), item(20, frame=2), item(16, 70, 70, 9)], [[30, 0, 9], [0, 0, 9]]),
        (
            [item(16, 0, 0, 9), item(16, 30, 0, 9), item(82, 0, 30, 9), item(177, first=(2, 2)), item(16, 5, 5, 9)],
            [[0, 0, 9], *[[30, 0, 9], [0, 30, 9]] * 3, [5, 5, 9]],
        ),
    ],
    ids=["altitudes", "commands that do not move", "unset values", "return", "jump"],
)
def test_a_mission_is_followed_as_an_autopilot_would(read, write, items, expected):
    np.testing.assert_allclose(read(write(*items), "mission.txt").path.points, expected, atol=0.01)


def test_what_a_mission_holds_and_the_path_does_not_is_reported(read):
    items = [item(16, 0, 0, 9, frame=10), item(206), item(18, 30, 0, 9), item(20), item(16, 5, 5, 9)]
    source = read(plan(*items), "a.plan").path.source
    assert all(note in source for note in ("loiter", "terrain", "never reached: 1", "commands 206", "without take-off"))


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("a.csv", "47.1,8.2,10\n47.101,8.2,10", {}, "`frame: wgs84`"),
        ("a.csv", "x,y,alt\n8.2,47.1,10\n8.2,47.101,30", {}, "`frame: wgs84`"),
        ("a.csv", "x,y,alt\n8.2,47.1,10\n8.2,47.101,30", {"frame": "wgs84"}, "order varies.*path.columns"),
        ("a.csv", "149.1,-35.3,10\n149.101,-35.3,10", {"frame": "wgs84"}, r"\[lon, lat, alt\]"),
        ("a.csv", "lat,lon,alt\n" + lines("{ilat},{ilon},{mm}"), {}, "lat_e7"),
        ("a.csv", "lat,lon,alt\n47,8,10\n0,0,0", {}, "point 1 is 5,.* km from the start"),
        ("a.csv", "lat,lon,alt\n47,8,10\n-47,-172,10", {}, "point 1 is 12,.* km from the start"),
        ("a.csv", "lat,lon\n47,8\n47.001,8", {}, "no heights.*path.altitude"),
        ("a.csv", "lat,lon,alt\n47,8,5\n47.001,8,5", {"frame": "ned"}, "path.frame is ned"),
        ("a.gpx", gpx(OTHER + TRACK), {}, r"several tracks.*1 \(back\), 2 \(out\)"),
        ("a.gpx", gpx(TRACK.replace("<ele>25</ele>", "", 1)), {}, "line 4: this point has no <ele>"),
        ("a.gpx", gpx('<wpt lat="north" lon="8"/>'), {}, "line 2: lat is 'north'"),
        ("a.gpx", gpx(""), {}, "no track"),
        ("a.gpx", gpx(TRACK)[:-9], {}, "not valid XML"),
        ("a.gpx", gpx(TRACK), {"columns": ["x", "y"]}, "path.columns has no meaning"),
        ("a.plan", plan(*MISSION), {"frame": "ned"}, "path.frame is ned"),
        ("a.plan", plan(entries=[{"type": "ComplexItem", "complexItemType": "StructureScan"}]), {}, "StructureScan"),
        ("a.plan", plan(entries=[{"command": 16, "frame": 3, "params": [1]}]), {}, r"items\[0\].params must hold 7"),
        ("a.plan", '{"fileType": "Plan"}', {}, "no mission"),
        ("a.waypoints", waypoints(*MISSION, item(177, first=(1, -1))), {}, "line 7 jumps back for ever"),
        ("a.waypoints", waypoints(*MISSION, item(177, first=(9, 1))), {}, "line 7 jumps to item 9"),
        ("a.waypoints", waypoints(*MISSION, item(36, 9, 9, 9)), {}, "line 7 is an arc"),
        ("a.waypoints", waypoints(item(16, 9, 9, 9, frame=1)), {}, "line 3 is in MAVLink's frame 1"),
        ("a.waypoints", waypoints(item(22, altitude=9), item(21)), {}, "fewer than two waypoints"),
        ("a.waypoints", waypoints(*MISSION) + "5\t0\t3", {}, "line 7 must hold 12 numbers"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_what_cannot_be_followed_is_refused_with_the_cause(read, name, content, options, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read(content, name, **options)


def test_degrees_are_never_flown_as_metres_unless_that_is_asked(case):
    with pytest.raises(InputError, match=r"`frame: wgs84`.*`frame: enu`"):
        case("degrees.csv")
    east, north, up = case("degrees.csv", frame="wgs84").path.points[-1]
    assert (east, north, up) == pytest.approx((227.7, 222.3, 30), abs=0.2)
    assert case("degrees.csv", frame="enu").course.length == pytest.approx(20, abs=0.01)


@pytest.mark.parametrize("home", ["[47, 8, null]", "[47, 8, 0]", "[0, 0, 0]"])
def test_heights_above_the_sea_and_above_an_unknown_home_are_not_mixed(read, data, home):
    mission = (data / "cases" / "unknown_home.plan").read_text()
    with pytest.raises(InputError, match=r"items\[2\] has a height above sea level and mission.items\[0\] a relative"):
        read(mission.replace("[47, 8, null]", home), "m.plan")
    known = read(mission.replace("[47, 8, null]", "[47, 8, 500]"), "m.plan")
    assert [point[2] for point in known.path.points] == [20, 20, 20]
    above_the_sea = read(mission.replace("[47, 8, null]", home).replace('"frame": 3', '"frame": 0'), "m.plan")
    assert "heights are above sea level" in above_the_sea.path.source
