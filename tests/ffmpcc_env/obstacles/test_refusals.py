import numpy as np
import pytest

import ffmpcc_env
from ffmpcc_env import InputError, Scenario, load_scenario, save_scenario
from ffmpcc_env.scenario.loading import scenario_to_dict
from ffmpcc_env.scenario.scenario import obstacle_diagnostics

BALL = {"type": "sphere", "position": [30, 0, 10], "radius": 1}


def window(size, aside=0):
    return {"type": "window", "position": [30, aside, 10], "size": size}


def fence(gap):
    return [{"type": "cylinder", "position": [30, y], "radius": 0.3} for y in np.arange(-9, 9, 0.6 + gap).tolist()]


def wall(y, width, x=30):
    return {"type": "box", "position": [x, y, 10], "size": [0.05, width, 20]}


@pytest.mark.parametrize(
    ("obstacles", "message"),
    [
        ([{"type": "tree"}], r"obstacles\[0\]: .*tree"),
        ([BALL, BALL | {"radius": 0}], r"obstacles\[1\].radius: must be greater than 0"),
        ([BALL | {"position": [1, 2, float("nan")]}], r"obstacles\[0\].position\[2\]: must be a finite number"),
        ([BALL | {"type": "cylinder"}], r"obstacles\[0\].position: has more entries than the limit of 2"),
        (BALL, "obstacles: must be a list"),
        ([BALL] * 100_001, "obstacles: has 100,001 entries, and the limit is 100,000"),
        ([{"type": "forest", "density": 0.1, "radius": [2, 1]}], "least radius first"),
        ([{"type": "forest", "density": 0.1, "mapped": True}], "a forest cannot be mapped"),
        ([{"type": "forest", "density": 0.1}] * 2, r"obstacles\[1\]: is a second forest"),
        (
            [BALL, {"type": "forest", "density": 0.28}],
            r"obstacles\[1\]: a density of 0.28 cannot leave a way.*at most 0.27 ",
        ),
        ([{"type": "forest", "density": 1e-4, "radius": 4.7}], "could not get round a trunk"),
    ],
)
def test_wrong_settings_are_refused_with_their_place(obstacles, message, make_scenario):
    with pytest.raises(InputError, match=message):
        make_scenario(obstacles=obstacles)


@pytest.mark.parametrize(
    ("obstacles", "message"),
    [
        ([window([4, 0.39])], r"the opening of obstacles\[0\] is 4 by 0.39 m, and a drone is 0.4 m across"),
        ([window([2, 2], aside=6.2)], r"drone_0 cannot get past obstacles\[0\] \(a window\), 29"),
        ([BALL | {"position": [10, 0, 10]}, wall(0, 11)], r"cannot get past obstacles\[1\] \(a box\)"),
        ([BALL | {"radius": 5.2}], r"cannot get past obstacles\[0\] \(a sphere\)"),
        (fence(0.3), "no gap of 0.4 m within 5 m of the lane"),
        ([wall(0, 11, x=1)], "cannot get past"),
        ([wall(0, 11, x=58)], "cannot get past"),
        ([BALL | {"position": [0, 0, 10]}], r"the start of the lane of drone_0 is inside obstacles\[0\]"),
        ([BALL | {"position": [60, 1.3, 10]}], r"the end of the lane of drone_0 is only 0.30 m from obstacles\[0\]"),
    ],
)
def test_a_course_that_no_drone_could_pass_is_refused(obstacles, message, course):
    with pytest.raises(InputError, match=f"cannot be flown: .*{message}"):
        ffmpcc_env.parallel_env(course(*obstacles))


@pytest.mark.parametrize(
    "obstacles",
    [
        [window([0.41, 0.41], aside=3.03)],
        [window([2, 2], aside=5.75)],
        [BALL | {"radius": 4.75}],
        fence(0.41),
        [wall(-3, 14), wall(3, 14, x=30.5)],  # a narrow zigzag
    ],
)
def test_a_course_with_a_way_through_is_not_however_narrow(obstacles, course):
    assert obstacle_diagnostics(course(*obstacles)) == ()


def test_the_ground_is_no_way_under_a_wall(course):
    low = {"type": "line", "length": 60, "altitude": 2}
    assert obstacle_diagnostics(course(wall(0, 11), path=low))[0].fatal
    assert obstacle_diagnostics(course(wall(0, 11) | {"position": [30, 0, 10.5]}, path=low)) == ()


def test_too_many_trunks_are_refused_before_any_is_drawn(course):
    long = {"type": "line", "length": 40_000}
    with pytest.raises(InputError, match=r"a forest of [\d,]+ trunks are more than the limit of 100,000"):
        ffmpcc_env.parallel_env(course({"type": "forest", "density": 0.25}, path=long))
    with pytest.raises(InputError, match=r"Use at most \d+ worlds"):
        ffmpcc_env.vector_env(course({"type": "forest", "density": 0.1}, path=long), 1024)


def test_a_window_on_a_vertical_path_is_refused(course):
    upwards = {"type": "waypoints", "points": [[30, 0, 5], [30, 0, 15]], "heading": 0}
    with pytest.raises(InputError, match=r"obstacles\[0\]: the path is all but vertical"):
        ffmpcc_env.parallel_env(course(window([4, 3]), path=upwards))


def test_a_start_of_ones_own_in_a_fixed_obstacle_is_refused(course):
    with pytest.raises(InputError, match="states: drone_0 touches an obstacle"):
        ffmpcc_env.parallel_env(course(BALL)).reset(options={"states": [[28.9, 0, 10, 1] + [0] * 9]})


def test_check_counts_the_obstacles_and_says_what_is_wrong_with_them(course, cli):
    def check(*obstacles, **changes):
        save_scenario(course(*obstacles, **changes), "mine.yaml", overwrite=True)
        return cli("check", "mine.yaml", "--overwrite")[:2]

    status, said = check(window([4, 3]) | {"mapped": True}, BALL, BALL, {"type": "forest", "density": 0.02})
    assert (status, "Obstacles: 1 window, 2 spheres, a forest of about" in said, "1 mapped" in said) == (0, True, True)
    status, said = check(wall(0, 11))
    assert (status, "Cannot be flown: drone_0 cannot get past" in said) == (2, True)
    assert "no drone can meet any" in obstacle_diagnostics(course(BALL | {"position": [30, 0, 0]}))[0].message
    assert "sensing_range has no effect" in obstacle_diagnostics(course(sensing_range=10))[0].message


def test_only_a_scenario_with_obstacles_is_written_as_version_2(course, scatter, tmp_path):
    plain = scenario_to_dict(course())
    assert (plain["version"], {"obstacles", "sensing_range"} & set(plain)) == (1, set())
    scenario = course(*scatter(3), window([4, 3]), {"type": "forest", "density": 0.02}, sensing_range=12)
    save_scenario(scenario, tmp_path / "mine.yaml")
    assert (scenario.version, load_scenario(tmp_path / "mine.yaml")) == (2, scenario)
    assert Scenario(**scenario_to_dict(scenario)).replace(obstacles=[], sensing_range=25) == course()


def test_a_file_holds_more_obstacles_than_other_tables_up_to_their_own_limit(tmp_path):
    file, head = tmp_path / "mine.yaml", "path: {type: line}\nformation: {keyframes: [{shape: triangle, size: 4}]}\n"
    entries = "- {type: cylinder, position: [30, 9], radius: 1}\n" * 3100
    file.write_text(f"obstacles:\n{entries}{head}")
    assert len(load_scenario(file).obstacles) == 3100
    for text, message in (
        (f"obstacles: []\nevents:\n{entries}", "more tables than the limit"),
        (f"obstacles: [{'{},' * 100_001}]", "obstacles: has more entries than the limit of 100,000"),
    ):
        file.write_text(head + text)
        with pytest.raises(InputError, match=message):
            load_scenario(file)
