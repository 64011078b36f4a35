import numpy as np
import pytest

from ffmpcc_env import InputError

POINTS = [[0, 0, 5], [10.5, 2.25, 5], [20, -3.5, 6.5]]


@pytest.mark.parametrize(
    "content",
    [
        "0,0,5\n10.5,2.25,5\n20,-3.5,6.5",
        "0 0 5 0.0\n10.5  2.25 5 0.0\n20 -3.5 6.5 0.0\n",
        "0, 0, 5, -1.2\n10.5, 2.25, 5, -1.2\n20, -3.5, 6.5, -1.2\n",
        "\ufeffX;Y;Z\r\n0;0;5\r\n;;\r\n10,5;2,25;5\r\n\r\n20;-3,5;6,5\r\n",
        "Survey of 3 May 2024\n\nx\ty\tz\n0\t0\t5\n10.5\t2.25\t5\n20\t\u22123.5\t6.5\n".encode("utf-16"),
        'x,y,z\n"0","0","5"\n"10,5","2,25","5"\n"20","-3,5","6,5"\n',
        "0 0 5\n10,5 2,25 5\n20 -3,5 6,5\n",
        "t [s],z [mm],x [cm],y [m],\n0,5000,0,0,\n1,5000,1050,2.25,\n2,6500,2000,-3.5,\n",
        "x,y,z\ncm,m,m\n0,0,5\n1050,2.25,5\n2000,-3.5,6.5\n",
        "id,name,x,y,z\n1,start,0,0,5\n2,gate,1.05e1,2.25,5\n# a remark\n3,end,20,-3.5,6.5\n",
        "Übungsstrecke\nx;y;z\n0;0;5\n10,5;2,25;5\n20;-3,5;6,5\n".encode("cp1252"),
        "north,east,down\n0,0,-5\n2.25,10.5,-5\n-3.5,20,-6.5\n",
    ],
)
def test_tables_in_every_spelling_give_the_same_points(read, content):
    np.testing.assert_allclose(read(content).path.points, POINTS)


@pytest.mark.parametrize(
    "content",
    [
        "start: {position: [0, 0, 5], velocity: [0, 0, 0]}\nend: {position: [20, -3.5, 6.5]}\n"
        "waypoints: [[10.5, 2.25, 5]]",
        "initial: [0, 0, 5]\ngates:\n  - {position: {x: 10.5, y: 2.25, z: 5}, yaw: 1}\ngoal: [20, -3.5, 6.5]",
        "Gates: {first: {pos: [0, 0, 5]}, second: {pos: [10.5, 2.25, 5]}, third: {pos: [20, -3.5, 6.5]}}",
        str(POINTS),
    ],
)
def test_yaml_lists_give_the_start_the_gates_and_the_end(read, content):
    np.testing.assert_allclose(read(content, "track.yaml").path.points, POINTS)


WIDTHS = "0,0,7.5,7.2\n10,2,7.4,7.3\n20,-3,7.1,7.4\n30,0,7,7\n"
FLEET = "id,x[m],y[m],z[m],t[s]\n1,0,0,1,0\n1,0,4,1,2\n2,1,0,1,0\n2,1,6,1,2\n"


def test_a_width_is_not_taken_for_a_height(read):
    course = read("# x_m,y_m,w_tr_right_m,w_tr_left_m\n" + WIDTHS, altitude=12).course
    np.testing.assert_allclose(course.centre([0, 10, 20])[:, 2], 12)


def test_a_heading_that_follows_the_path_is_recognised(read):
    angle = np.arange(0, 6, 0.1)
    rows = np.column_stack([10 * np.cos(angle), 10 * np.sin(angle), 0 * angle + 5, angle + np.pi / 2])
    assert read("\n".join(", ".join(map(str, row)) for row in rows.tolist())).course.length == pytest.approx(
        59, abs=0.01
    )


def test_options_settle_what_a_file_leaves_open(read):
    assert read(FLEET, vehicle=2).course.length == pytest.approx(6)
    assert read("0,0,0,5\n1,8,0,5\n", columns=["t", "x", "y", "z"]).course.length == pytest.approx(8)
    assert read("0;0;5\n1,250;0;5\n", decimal=",").course.length == pytest.approx(1.25)
    assert read("0;0;5\n1,250;0;5\n", decimal=".").course.length == pytest.approx(1250)
    assert read(
        "- [0, 0, 5, 1]\n- [7, 0, 5, 1]", "t.yml", columns=["x", "y", "z", "yaw"]
    ).course.length == pytest.approx(7)


def test_polynomial_pieces_are_sampled(read):
    """y = x² / 10 from x = 0 to 10, in two pieces."""
    header = "duration," + "".join(f"{axis}^{power}," for axis in ("x", "y", "z", "yaw") for power in range(3))
    course = read(f"{header}\n1,0,5,0,0,0,2.5,4,0,0,0,0,0,\n1,5,5,0,2.5,5,2.5,4,0,0,0,0,0,\n").course
    assert course.length == pytest.approx(5 * 5**0.5 + 2.5 * np.arcsinh(2), rel=1e-4)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# x_m,y_m,w_tr_right_m,w_tr_left_m\n" + WIDTHS, "has no heights.*path.altitude"),
        (WIDTHS, "path.columns"),
        ("0,0,0,5\n1,8,0,5\n2,16,0,5\n", "path.columns"),
        ("a,b,c\n0,0,5\n9,0,5\n", "no x and y.*path.columns"),
        (FLEET, "several vehicles.*path.vehicle.*1, 2"),
        ("0;0;5\n1,250;0;5\n", "line 2.*path.decimal"),
        ("0,0,five\n5,0,5\n9,0,5\n", "line 1: 'five'"),
        ("x,y,z\n0,0,5\n5,nan,5\n", "line 3: 'nan'"),
        ("x,y,z\n0,0,5\n5,5\n9,0,5\n", "line 3"),
        ("0,0,5\n5,5\n9,0,5\n", "line 2 has 2 columns"),
        ("x[mi],y[mi],z[mi]\n0,0,5\n9,0,5\n", "is in 'mi'"),
        ("x,y,z\n#DIV/0!,0,5\n5,0,5\n9,0,5\n", "line 2: '#DIV/0!'"),
        ("x,y,z\n1,2,3\n", "two different points"),
        ("x,y,z\n", "no rows of numbers"),
        ("1,2,3\n" * 60_000, "the limit is 50,000"),
    ],
    ids=lambda value: value[:25],
)
def test_what_is_unclear_is_refused_with_the_option_that_settles_it(read, content, message):
    with pytest.raises(InputError, match=f"track.csv: .*{message}"):
        read(content)
