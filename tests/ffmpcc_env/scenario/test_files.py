import codecs
import pickle

import pytest

from ffmpcc_env import InputError, generate_scenario, load_scenario, save_scenario, scenario_names
from ffmpcc_env.course.validation import closest_approach, course_diagnostics

CLEAN = """\
version: 1
path: {type: sine, length: 50, amplitude: 5}
formation:
  keyframes:
    - {at: 0.001, shape: triangle, size: 10}
conditions: field
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        (tmp_path / "mine.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_scenario(tmp_path / "mine.yaml")

    return load


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n\r\n"),
        CLEAN.replace("0.001", "1e-3"),
        CLEAN.replace("50", "050"),
        CLEAN.upper(),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(load, content):
    assert load(content) == load(CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("amplitude", "amplitud"), "mine.yaml: path: unknown key 'amplitud'. Did you mean 'amplitude'"),
        (CLEAN.replace("size", "sise"), r"formation.keyframes\[0\]: unknown key 'sise'. Did you mean 'size'"),
        (CLEAN.replace("sine", "sin"), "Did you mean 'sine'"),
        (CLEAN.replace("field", "feild"), "Did you mean 'field'"),
        (CLEAN + "vehicle: {mass: -1}", "vehicle.mass: must be greater than 0"),
        (CLEAN + "vehicle: {mass: .nan}", "vehicle.mass: must be a finite number"),
        (CLEAN + "vehicle: {mass: yes}", "vehicle.mass: must be a number"),
        (CLEAN + "vehicle: {mass: 6}", "too weak to hover"),
        (CLEAN + "conditions: ideal", "line 7: the key 'conditions' is given twice"),
        (CLEAN + "events: [{type: blackout, drone: 3}]", "the drones are 0 to 2"),
        (CLEAN.replace("10}", "10}\n    - {at: 0, shape: line, size: 5}"), "not after keyframes"),
        (
            CLEAN.replace(
                "shape: triangle, size: 10}", "offsets: [[0, 0, 0]]}\n    - {at: 1, offsets: [[0, 0, 0], [1, 1, 1]]}"
            ),
            "has 2 drones, but keyframes.0. has 1",
        ),
        (
            CLEAN.replace("sine, length: 50, amplitude: 5", "waypoints, points: [[0, 0, 5]]"),
            "at least two different points",
        ),
        (CLEAN.replace("sine, length: 50, amplitude: 5", "waypoints, points: [[0, 0, 5], [.nan, 0, 0]]"), "point 1 is"),
        (CLEAN.replace("length: 50", "length: 1e7"), "must be between"),
        (CLEAN.replace("length: 50", "laps: 2, length: 50"), "does not end on its start"),
        (CLEAN.replace("version: 1", "version: 4\nwings: 4"), "format version 4.*Upgrade"),
        (
            CLEAN.replace("  keyframes", "  drones: 65\n  keyframes"),
            "formation.drones: must be less than or equal to 64",
        ),
        ("path: {type: line}", "formation: is missing"),
        ("", "is not a scenario"),
        ("path: [", "not valid YAML"),
        (b"name: caf\xe9", "not UTF-8"),
        ("path: " + "[" * 30 + "]" * 30, "nested deeper"),
        ("path: " + "[" * 100_000, "nest"),
        ("a: &a [*a]", "alias"),
        ("a: [" + "1," * 50_001 + "]", "more entries than the limit"),
        ("a: [" + "{}," * 3001 + "]", "more tables than the limit"),
        ("path: {type: line, length: 2e4}\nformation: {drones: 64, keyframes: [{shape: grid, size: 30}]}", "1,000 km"),
        (
            "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12)),
            "more values than the limit",
        ),
        ("#" * 9 * 2**20, "larger than the limit"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_a_bad_file_gets_a_message_that_names_the_cause(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_loading_runs_no_code(load, tmp_path):
    with pytest.raises(InputError, match="not valid YAML"):
        load(f"path: !!python/object/apply:os.mkdir ['{tmp_path}/ran']")
    assert not (tmp_path / "ran").exists()


def test_an_unknown_name_gets_the_nearest_one():
    with pytest.raises(InputError, match="Did you mean 'sine_triangle'"):
        load_scenario("sine_triangel")


def test_a_saved_scenario_loads_as_it_was(tmp_path, make_scenario):
    own = make_scenario(name="1e3", path=[[0, 0, 5], [9, 1e-7, 5]], events=[{"type": "gust", "velocity": [1, 2, 3]}])
    for index, scenario in enumerate([own, generate_scenario(3), *map(load_scenario, scenario_names())]):
        save_scenario(scenario, tmp_path / f"{index}.yaml")
        assert load_scenario(tmp_path / f"{index}.yaml") == scenario == pickle.loads(pickle.dumps(scenario))
    with pytest.raises(InputError, match="already exists"):
        save_scenario(own, tmp_path / "1.yaml")


def test_a_table_of_conditions_changes_only_what_it_names(load):
    changed = load_scenario(load(CLEAN), {"radio": {"loss": 0.5}}).conditions
    assert (changed.radio.loss, changed.radio.delay, changed.air.wind) == (0.5, (0.02, 0.1), 4.0)
    assert load_scenario(load(CLEAN), "paper").conditions == load_scenario("line_triangle").conditions


@pytest.mark.parametrize("difficulty", ["easy", "medium", "hard"])
def test_generated_scenarios_are_seeded_varied_and_flyable(difficulty):
    scenarios = [generate_scenario(seed, difficulty) for seed in range(15)]
    assert scenarios[4] == generate_scenario(4, difficulty)
    assert len({scenario.path for scenario in scenarios}) == 15
    for scenario in scenarios:
        assert 2 <= scenario.course.drones <= 12
        assert not any(diagnostic.fatal for diagnostic in course_diagnostics(scenario.course, 0.4))
        assert closest_approach(scenario.course, between_keyframes=True)[0] >= 1.5


def test_a_shipped_scenario_is_saved_by_its_name(tmp_path):
    save_scenario("swap", tmp_path / "mine.yaml")
    assert load_scenario(tmp_path / "mine.yaml") == load_scenario("swap")
