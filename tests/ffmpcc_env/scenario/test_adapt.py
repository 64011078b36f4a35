"""Test `formation.adapt`. Lanes are checked independently, by sampling `Course.places`."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from ffmpcc_env import InputError, Scenario, generate_scenario, load_scenario, save_scenario
from ffmpcc_env.obstacles.solids import Kind
from ffmpcc_env.scenario.loading import scenario_to_dict
from ffmpcc_env.scenario.scenario import mapped_obstacles, obstacle_diagnostics

TRIANGLE = [{"shape": "triangle", "size": 10}]
LINE = {"type": "line", "length": 200}
MARGIN, SPACING = 0.9 * 0.8, 0.9 * 1.5


def window(x, y=0, z=10, size=(4, 3)):
    return {"type": "window", "position": (x, y, z), "size": size, "mapped": True}


def cylinder(x, y, radius):
    return {"type": "cylinder", "position": (x, y), "radius": radius, "mapped": True}


def sphere(position, radius):
    return {"type": "sphere", "position": position, "radius": radius, "mapped": True}


def box(position, size, yaw=0):
    return {"type": "box", "position": position, "size": size, "yaw": yaw, "mapped": True}


def adapted(obstacles, keyframes=TRIANGLE, drones=None, path=LINE, **more):
    formation = {"keyframes": keyframes, "drones": drones, "adapt": True}
    return Scenario(path=path, formation=formation, obstacles=obstacles, **more)


def places(scenario, samples=2500):
    return scenario.course.places(np.linspace(0, scenario.course.length, samples))


def clearance(scenario):
    points, least = places(scenario).reshape(-1, 3), np.inf
    for solid in mapped_obstacles(scenario).obstacles:
        (x, y, z), size = (points - solid["position"]).T, solid["size"]
        level = (x + 1j * y) * np.exp(-1j * solid["yaw"])
        beyond = {
            Kind.SPHERE: [np.hypot(abs(level), z) - size[0]],
            Kind.CYLINDER: [abs(level) - size[0], abs(z) - size[2]],
            Kind.BOX: [abs(level.real) - size[0], abs(level.imag) - size[1], abs(z) - size[2]],
        }[solid["kind"]]
        least = min(least, np.linalg.norm(np.maximum(beyond, 0), axis=0).min())
    return least


def closest(scenario):
    return min(pdist(each).min(initial=np.inf) for each in places(scenario, 600))


def warnings(scenario):
    return " ".join(diagnostic.message for diagnostic in obstacle_diagnostics(scenario))


def test_a_shape_shrinks_as_a_whole_to_the_largest_size_that_fits_and_grows_again():
    scenario = load_scenario(Path(__file__).parents[2] / "data/formats/2/adapt.yaml")
    assert pdist(scenario.course.shape(60)) == pytest.approx(4 - 2 * 0.8, abs=0.02)
    for tau in (0, 25, 95, 120):
        assert pdist(scenario.course.shape(tau)) == pytest.approx(10, abs=1e-3)
    assert not warnings(scenario)


def test_a_shape_that_fits_a_window_beside_the_path_shifts_as_little_as_it_must():
    scenario = adapted([window(100, 3, size=(12, 3))])
    shift = scenario.course.shape(100) - scenario.course.shape(0)
    assert shift == pytest.approx(np.tile([0, 3 - 6 + 0.8 + 5, 0], (3, 1)), abs=0.02)


def test_the_narrowest_gap_is_passed_in_single_file_and_with_a_warning():
    scenario = adapted([window(100, size=(1.2, 1.2))], [{"shape": "line", "spacing": 3}], 6)
    shape = scenario.course.shape(100)
    assert np.abs(shape[:, 1:]).max() < 0.02 and np.diff(np.sort(shape[:, 0])) == pytest.approx(1.5, abs=0.02)
    assert closest(scenario) > SPACING and "passes 0.59 m from obstacles[0]" in warnings(scenario)


def test_one_drone_in_the_middle_of_a_narrow_window_keeps_its_lane():
    assert len(adapted([window(100, size=(1, 1))], drones=1).formation.keyframes) == 1


FLOOR = [box((x, y, 80), (40 if x else 4, 90 if x else 40, 1)) for x, y in [(22, 0), (-22, 0), (0, 22), (0, -22)]]
CIRCLE = {"type": "circle", "radius": 30}
SWAP = [{"at": 0.4, "offsets": [[3, 4, 0], [-3, -4, 0]]}, {"at": 0.47, "offsets": [[-3, 4, 0], [3, -4, 0]]}]
CASES = {
    "cylinders": {"obstacles": [cylinder(100, 4, 2), cylinder(100, -4, 2)]},
    "poles": {"obstacles": [cylinder(100, 5, 0.4), cylinder(100, -5, 0.4)]},
    "spheres": {"obstacles": [sphere((100, 6, 10), 4), sphere((100, -6, 11), 4)]},
    "askew boxes": {"obstacles": [box((100, 8, 10), (6, 10, 40), 0.3), box((100, -8, 10), (6, 10, 40), 0.3)]},
    "tunnel": {"obstacles": [box((100, 4, 10), (80, 4, 40)), box((100, -4, 10), (80, 4, 40))]},
    "tower": {"obstacles": [cylinder(100, 0, 8)]},
    "slalom": {"obstacles": [window(95, 3), window(102, -3)]},
    "a pillar in the transition": {"obstacles": [cylinder(75, 3.5, 0.3), window(100)], "drones": 2},
    "far above": {"obstacles": [window(100, 20, 25)]},
    "one drone": {"obstacles": [window(100, 4)], "drones": 1},
    "laps": {"obstacles": [window(30, 30)], "path": CIRCLE | {"laps": 2}},
    "fixed heading": {"obstacles": [window(100)], "path": LINE | {"heading": 1.0}},
    "hole in a floor": {"obstacles": FLOOR, "path": [[0, 0, 5], [0, 0, 150]]},
    "a change of order": {"obstacles": [window(100, size=(1.7, 3))], "keyframes": SWAP},
    "a long file on a curve": {
        "obstacles": [window(0, 60, size=(1.7, 1.7))],
        "path": CIRCLE,
        "keyframes": [{"shape": "grid", "spacing": 2}],
        "drones": 16,
    },
    "64": {"obstacles": [window(100)], "keyframes": [{"shape": "cube", "spacing": 2}], "drones": 64},
}


@pytest.mark.parametrize("case", CASES)
def test_lanes_are_clear_of_the_obstacles_and_of_each_other(case):
    scenario = adapted(**CASES[case])
    assert clearance(scenario.replace(formation={"adapt": False})) < 0.2
    assert clearance(scenario) > MARGIN and closest(scenario) > SPACING


@pytest.mark.parametrize("seed", range(12))
def test_generated_courses_pass_two_windows(seed):
    plain = generate_scenario(seed, ("easy", "medium")[seed % 2], 2 + seed % 7)
    windows = [window(*plain.course.centre(at * plain.course.length), size=(2 + seed % 4, 3)) for at in (0.4, 0.7)]
    scenario = plain.replace(obstacles=windows, formation={"adapt": True})
    assert clearance(scenario) > MARGIN and closest(scenario) > SPACING


def test_a_transition_can_be_flown_at_the_speed_cap():
    taus, step = np.arange(0, 200, 7.0), 7 / 21
    accelerations = np.diff(adapted([window(100)]).course.places(taus), 2, axis=0) / step**2
    assert 0.2 < np.linalg.norm(accelerations, axis=2).max() / np.sqrt(40**2 - 9.81**2) < 0.35


def test_a_small_vehicle_gets_small_margins_and_short_transitions():
    room = {"type": "line", "length": 12, "altitude": 1}
    scenario = adapted([window(6, 0, 1, (0.7, 0.6))], [{"shape": "ring", "size": 1.5}], 4, room, vehicle="crazyflie")
    assert 0.23 < clearance(scenario) < 0.27 and 0.43 < closest(scenario) < 0.5
    assert scenario.course.shape(0.5) == pytest.approx(scenario.course.shape(0), abs=1e-3) and not warnings(scenario)


def test_the_users_key_frames_stay_away_from_the_gaps():
    frames = [{"at": 0.05, "shape": "vee", "spacing": 3}, {"at": 0.2, "shape": "ring", "spacing": 4}]
    assert [frame.shape for frame in adapted([window(140)], frames, 5).formation.keyframes[:3]] == ["vee", "ring", None]
    scenario = adapted([window(140)], frames, 5).replace(formation={"assign": True})
    plain, taus = scenario.replace(formation={"adapt": False}), [0, 20, 30, 80, 200]
    assert scenario.course.shape(taus) == pytest.approx(plain.course.shape(taus), abs=1e-3)


def test_the_start_keeps_its_shape_unless_there_is_no_room_to_change_it():
    near, nearer = adapted([window(18)]), adapted([window(4)])
    assert pdist(near.course.shape(0)) == pytest.approx(10, abs=1e-3) and not warnings(near)
    assert min(clearance(near), clearance(nearer)) > MARGIN and "starts in the shape for a gap" in warnings(nearer)


def test_a_lone_trunk_and_a_mapped_forest_are_left_to_the_policy():
    lone = adapted([cylinder(100, 5, 1)])
    assert len(lone.formation.keyframes) == 1 and "runs through obstacles[0] (a cylinder)" in warnings(lone)
    trunks = [cylinder(x, y, 0.3) for x, y in np.random.default_rng(0).uniform([10, -30], [190, 30], (200, 2))]
    assert adapted([*trunks, window(100)]).formation == adapted([window(100)]).formation


def test_what_is_not_mapped_is_not_known():
    hidden = window(50) | {"mapped": False}
    assert adapted([hidden, window(150)]).formation == adapted([window(150)]).formation
    assert "changes nothing" in warnings(adapted([hidden, window(150, size=(20, 5))]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"obstacles": []}, "formation.adapt: has nothing to adapt to"),
        ({"obstacles": [window(100) | {"mapped": False}]}, "no obstacle is mapped"),
        ({"obstacles": [window(100, size=(0.5, 3))]}, r"no way past obstacles\[0\] \(a window\), 100.0 m along"),
        ({"obstacles": [window(100, 0, -3)]}, "no gap of 0.7 m"),
        ({"obstacles": [box((100, 0, 50), (1, 200, 100))]}, r"no way past obstacles\[0\] \(a box\)"),
        ({"obstacles": [cylinder(100, y, 0.3) for y in np.arange(-30, 30, 0.8)]}, "no gap"),
        ({"obstacles": [window(100)], "path": LINE | {"altitude": 0.1}}, "only 0.10 m above the ground"),
        ({"obstacles": [window(30, 30)], "path": CIRCLE | {"laps": 70}}, "key-frames, and the limit is 1,000"),
    ],
)
def test_what_cannot_be_adapted_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        adapted(**changes)


def test_a_saved_scenario_has_ordinary_key_frames_and_adapting_it_again_changes_nothing(tmp_path):
    scenario = load_scenario("windows_ring")
    save_scenario(scenario, tmp_path / "once.yaml")
    loaded = load_scenario(tmp_path / "once.yaml")
    assert loaded == scenario == loaded.replace(formation={"adapt": True})
    assert "adapt" not in scenario_to_dict(loaded)["formation"] and len(loaded.formation.keyframes) > 10
    save_scenario(loaded, tmp_path / "twice.yaml")
    assert (tmp_path / "twice.yaml").read_text() == (tmp_path / "once.yaml").read_text()


def test_replace_starts_again_from_the_key_frames_as_given():
    scenario = pickle.loads(pickle.dumps(adapted([window(60)]).replace(conditions="field")))
    assert scenario.formation == adapted([window(60)]).formation
    assert scenario.replace(obstacles=[window(140)]).formation == adapted([window(140)]).formation
    assert scenario.replace(vehicle="x500").formation == adapted([window(60)], vehicle="x500").formation
    assert scenario.replace(formation={"drones": 6}).formation == adapted([window(60)], drones=6).formation
    assert scenario.replace(obstacles=[], formation=scenario.formation).formation == scenario.formation
    plain = scenario.replace(obstacles=[], formation={"adapt": False})
    assert plain.version == 1 and len(plain.formation.keyframes) == 1


@pytest.mark.parametrize("name", ["windows_triangle", "windows_ring"])
def test_the_benchmarks_teams_regain_their_shape_between_the_windows_and_after_them(name):
    scenario = load_scenario(name)
    for tau in (0, 118, 230):
        assert pdist(scenario.course.shape(tau)).max() == pytest.approx(10, abs=0.01)
    assert clearance(scenario) > MARGIN and closest(scenario) > SPACING and not warnings(scenario)
