import csv
import json

import numpy as np
import pytest

from ffmpcc_agents import fly
from ffmpcc_env import InputError, Recording, measure
from ffmpcc_env.files.storage import atomic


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


def header(**values):
    return np.frombuffer(json.dumps({"format": "ffmpcc recording", "version": 1, **values}).encode(), np.uint8)


@pytest.mark.parametrize(
    ("arrays", "complaint"),
    [
        ({"header": header(version=3)}, "version 3.*Upgrade"),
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
    with pytest.raises(OSError, match="disk full"), atomic(tmp_path / "result", overwrite=True) as draft:
        draft.write_text("half of the n")
        raise OSError("disk full")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("result", "old")]
