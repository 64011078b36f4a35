"""`ffmpcc score`, on our own flights."""

import json
from pathlib import Path

import numpy as np
import pytest

from ffmpcc_agents import fly, make
from ffmpcc_env import Recording, load_scenario


def thinned(flight, columns=None):
    """A flight whose trajectory.csv is saved at 10 Hz as log.csv."""
    flight.to_csv("whole.csv")
    header, *rows = Path("whole.csv").read_text().splitlines()
    kept = [header, *(row for index, row in enumerate(rows) if index // 3 % 5 == 0)]
    Path("log.csv").write_text("\n".join(",".join(row.split(",")[:columns]) for row in kept))


@pytest.mark.parametrize(
    ("name", "conditions"),
    [("line_triangle", "paper"), ("spiral_triangle_line", "field"), ("sine_triangle_line_triangle", "field")],
)
def test_our_own_flight_at_10_hz_scores_as_it_flew(cli, name, conditions):
    flight = fly(make("ffmpcc", threads=1), load_scenario(name, conditions))
    thinned(flight)
    status, output, error = cli("score", name, "log.csv", "--json")
    metrics = json.loads(output)
    assert (status, metrics.pop("success"), metrics.pop("outcome")) == (0, True, "arrived") and "Warning" not in error
    assert metrics.pop("min_clearance") is None
    assert metrics.pop("shape_error") == pytest.approx(flight.metrics["shape_error"], rel=0.1)  # a squared error
    assert metrics == pytest.approx({key: flight.metrics[key] for key in metrics}, rel=0.05)


@pytest.fixture(scope="module")
def flight():
    return fly(make("ffmpcc", threads=1), "line_triangle")


def test_the_folder_holds_what_was_measured_and_nothing_else(cli, flight):
    thinned(flight, columns=5)
    status, output, _ = cli("score", "line_triangle", "log.csv", "--out", "scored")
    assert status == 0 and "at 10 Hz" in output and "SFTE" in output and "solve" not in output
    recording = Recording.load("scored")
    assert recording.metrics == json.loads(Path("scored/metrics.json").read_text())
    assert recording.state[:150, :, 7:10] == pytest.approx(flight.state[:150, :, 7:10], abs=0.2)
    for unknown in (recording.state[..., 3:7], recording.state[..., 10:], recording.thrusts, recording.plan):
        assert np.isnan(unknown).all()
    labels = [axis.get_ylabel() for axis in recording.plot().axes]
    assert "height (m)" in labels and not any("thrust" in label for label in labels)
    assert cli("report", "scored")[0] == 0
    recording.to_video("flight.gif", size=(32, 32))
    again = json.loads(cli("score", "line_triangle", "scored/trajectory.csv", "--json")[1])
    assert again["cost"] == pytest.approx(recording.metrics["cost"], rel=1e-3)
    assert "already holds" in cli("score", "line_triangle", "log.csv", "--out", "scored")[2]
    assert "replace the log" in cli("score", "swap", "scored/trajectory.csv", "--out", "scored", "--overwrite")[2]


def test_a_flight_that_does_not_arrive_has_status_1(cli, flight):
    thinned(flight)
    Path("log.csv").write_text("\n".join(Path("log.csv").read_text().splitlines()[:61]))
    status, output, error = cli("score", "line_triangle", "log.csv", "--json")
    assert (status, json.loads(output)["outcome"]) == (1, "flying") and "Warning: The log ends" in error
