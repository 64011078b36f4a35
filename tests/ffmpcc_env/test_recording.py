import csv
import dataclasses
import json

import numpy as np
import pytest

from ffmpcc_agents import demonstrations, fly, gain_tuning_env
from ffmpcc_agents.flying.outputs import save_flight
from ffmpcc_agents.report.flights import flights_page
from ffmpcc_env import InputError, Recording, measure, parallel_env, score_log
from ffmpcc_env.files.storage import atomic_write, load_archive, save_archive


@pytest.fixture(scope="module")
def flight(make_scenario):
    return fly("ffmpcc", make_scenario(conditions="paper"), seed=4)


def test_a_recording_loads_as_it_was_saved(flight, tmp_path):
    flight.save(tmp_path / "flight.npz")
    np.testing.assert_equal(vars(Recording.load(tmp_path / "flight.npz")), vars(flight))
    with pytest.raises(InputError, match="already exists"):
        flight.save(tmp_path / "flight.npz")


def test_the_recorded_positions_give_the_flights_metrics(flight):
    again = measure(flight.scenario, flight.state[..., :3])
    for name in ("completion_time", "sfte", "mapde", "path_error_mean", "min_separation"):
        assert again[name] == pytest.approx(flight.metrics[name], abs=1e-4)


def test_the_csv_has_a_row_for_each_step_and_drone(flight, tmp_path):
    flight.to_csv(tmp_path / "t.csv")
    header, *rows = csv.reader((tmp_path / "t.csv").read_text().splitlines())
    assert ",".join(header) == "time,agent,x,y,z,qw,qx,qy,qz,vx,vy,vz,wx,wy,wz,f1,f2,f3,f4,progress"
    assert (len(rows), rows[4][:2]) == (3 * len(flight.time), ["0.02", "drone_1"])
    np.testing.assert_array_equal(np.array(rows[4][2:15], float), flight.state[1, 1])


def spring(truth):
    """Pulls every drone towards the team's centre."""
    positions = truth.states[..., :3]
    return 0.5 * (positions.mean(axis=-2, keepdims=True) - positions)


@pytest.fixture(scope="module")
def pushed(make_scenario):
    return fly("ffmpcc", make_scenario(conditions="harsh"), forces=spring, control="rates", seed=2)


def replayed(recording):
    """Return the states of a flight that is given nothing but what the recording holds."""
    period = recording.control_period
    forces = None if recording.forces is None else lambda truth: recording.forces[round(float(truth.time) / period)]
    options = {"control": recording.control, "control_rate": 1 / period, "forces": forces, "record": True}
    env = parallel_env(recording.scenario, **options)
    env.reset(seed=recording.seed)
    for controls in recording.controls[:-1]:
        env.step(dict(zip(env.agents, controls, strict=True)))
    return env.recording().state


def test_the_recorded_controls_and_forces_repeat_the_flight(flight, pushed, tmp_path):
    for recording in (flight, pushed):
        recording.save(tmp_path / "flight.npz", overwrite=True)
        np.testing.assert_array_equal(replayed(Recording.load(tmp_path / "flight.npz")), recording.state)
    assert flight.forces is None
    assert (
        np.abs(
            replayed(dataclasses.replace(pushed, controls=pushed.controls[:21], forces=None)) - pushed.state[:21]
        ).max()
        > 0.01
    )


def test_the_controls_of_a_policy_underneath_are_recorded_in_every_control_period(make_scenario):
    env = gain_tuning_env(make_scenario(conditions="field"), hold=5, record=True, control_rate=100)
    for seed in (0, 1):  # the second flight keeps nothing of the first
        env.reset(seed=seed)
        for _ in range(2):
            env.step({agent: np.zeros(env.action_space(agent).shape) for agent in env.agents})
    assert env.recording().controls.shape == (11, 3, 4)
    np.testing.assert_array_equal(replayed(env.recording()), env.recording().state)


def test_a_control_is_recorded_at_the_sample_that_it_follows_after_clipping(make_scenario):
    env = parallel_env(make_scenario(), record=True)
    env.reset(seed=0)
    assert np.isnan(env.recording().controls).all()
    env.step(dict.fromkeys(env.agents, np.array([3, 0, 99, 4])))
    np.testing.assert_array_equal(env.recording().controls[:, 1], [[3, 0.5, 17, 4], [np.nan] * 4])


def test_whatever_shows_a_flight_says_that_forces_acted(flight, pushed, tmp_path, monkeypatch):
    monkeypatch.setattr(Recording, "plot", lambda recording: None)  # the figures take seconds
    monkeypatch.setattr("ffmpcc_env.drawing.figures.save_figure", lambda *arguments, overwrite: None)
    for recording, acted in ((flight, False), (pushed, True)):
        page, folder = flights_page([recording]), tmp_path / str(acted)
        save_flight(recording, folder, None, page)
        assert ("external force (N)" in page, "with external forces" in page) == (acted, acted)
        assert json.loads((folder / "run.json").read_text()).get("forces", False) == acted
        assert ("external forces" in (folder / "scenario.yaml").read_text()) == acted
    header, *rows = csv.reader((folder / "trajectory.csv").read_text().splitlines())
    assert header[19:] == ["progress", "fx", "fy", "fz"]
    positions = pushed.state[10, :, :3]
    np.testing.assert_allclose(np.array(rows[31][20:], float), 0.5 * (positions.mean(axis=0) - positions[1]))
    logged = score_log(pushed.scenario, folder / "trajectory.csv")
    assert (logged.controls, logged.forces) == (None, None)
    assert logged.metrics["sfte"] == pytest.approx(pushed.metrics["sfte"], abs=0.01)
    demonstrations("geometric", flight.scenario, forces=spring, max_cycles=2, out=tmp_path / "shown.npz")
    assert load_archive(tmp_path / "shown.npz", "demonstrations", 1)[0]["forces"] is True


def test_controls_and_forces_need_no_new_version_and_are_checked(pushed, tmp_path):
    pushed.save(tmp_path / "flight.npz")
    stored, arrays = load_archive(tmp_path / "flight.npz", "recording", 1)
    save_archive(tmp_path / "bad.npz", "recording", 1, stored, arrays | {"forces": arrays["forces"][1:]}, False)
    with pytest.raises(InputError, match="'forces' has the wrong shape"):
        Recording.load(tmp_path / "bad.npz")


def test_a_recording_that_was_cut_without_its_controls_is_saved_without_them(flight, tmp_path):
    names = ("state", "thrusts", "progress", "path_error", "formation_error", "thrust_limit", "message_age", "plan")
    cut = dataclasses.replace(flight, channels={}, **{name: getattr(flight, name)[:5] for name in names})
    with pytest.warns(match="controls are left out"):
        cut.save(tmp_path / "cut.npz")
    assert Recording.load(tmp_path / "cut.npz").controls is None


def header(**values):
    return np.frombuffer(json.dumps({"format": "ffmpcc recording", "version": 1, **values}).encode(), np.uint8)


@pytest.mark.parametrize(
    ("arrays", "complaint"),
    [
        ({"header": header(version=4)}, "version 4.*Upgrade"),
        ({"header": header()}, "damaged"),
        ({"header": header(), "state": np.array([print], object)}, "allow_pickle=False"),
        ({"other": np.zeros(3)}, "not an ffmpcc recording"),
    ],
)
def test_a_file_that_is_no_recording_is_refused(tmp_path, arrays, complaint):
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(InputError, match=complaint):
        Recording.load(tmp_path / "bad.npz")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "result").write_text("old")
    with pytest.raises(OSError, match="disk full"), atomic_write(tmp_path / "result", overwrite=True) as draft:
        draft.write_text("half of the n")
        raise OSError("disk full")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("result", "old")]
