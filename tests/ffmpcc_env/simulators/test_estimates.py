"""Test that policies observe a simulator's `estimates()`, while the flight is judged on its true states."""

import numpy as np
import pytest

from ffmpcc_agents.flying.outputs import metrics_table
from ffmpcc_agents.report.flights import flights_page
from ffmpcc_env import InputError, Recording, Simulator, parallel_env, score_log, vector_env
from ffmpcc_env.files.storage import load_archive

ERROR = np.array([0.4, -0.3, 0.0, 0, 0, 0, 0, 0.5, 0, 0, 0, 0, 0.1])
AHEAD = 0.4  # the share of the position's error that is along the course


class Glider(Simulator):
    """Drones that fly east at 5 m/s whatever they are told, and that note the controls."""

    control_modes = ("rates",)

    def reset(self, briefing, states, seed):
        self.states, self.controls = states + 5 * np.eye(13)[7], []
        return self.states

    def step(self, controls, duration):
        self.controls.append(controls)
        self.states[:, 0] += 5 * duration
        return self.states


class Mistaken(Glider):
    def estimates(self):
        return self.states + ERROR


def flown(scenario, simulator, control="rates", action=(12, 0, 0, 0)):
    env = parallel_env(scenario, control=control, simulator=simulator, record=True)
    seen = [env.reset(seed=1)[0]["drone_1"]]
    while env.agents:
        seen.append(env.step(dict.fromkeys(env.agents, np.array(action)))[0]["drone_1"])
    return env.recording(), seen


@pytest.mark.parametrize("conditions", ["ideal", {"base": "paper", "sensing_delay": 0.03, "drift": {"position": 0.1}}])
def test_the_estimate_is_observed_and_broadcast_and_the_truth_is_judged(make_scenario, conditions):
    post = {"type": "cylinder", "position": [6, 8], "radius": 0.5}
    scenario = make_scenario(conditions=conditions, obstacles=[post], rules={"time_limit": 0.4})
    (exact, exactly), (mistaken, seen) = flown(scenario, Glider), flown(scenario, Mistaken)
    assert (exact.estimate, mistaken.metrics) == (None, exact.metrics)
    np.testing.assert_array_equal(mistaken.state, exact.state)
    np.testing.assert_array_equal(mistaken.progress, exact.progress)
    np.testing.assert_allclose(mistaken.estimate, exact.state + ERROR)
    for ours, theirs in zip(seen[8:], exactly[8:], strict=True):
        np.testing.assert_allclose(ours["state"][:3] - theirs["state"][:3], ERROR[:3], atol=0.01)
        assert ours["progress"] - theirs["progress"] == pytest.approx(AHEAD, abs=0.01)
        np.testing.assert_allclose(ours["obstacles"]["position"][0] - theirs["obstacles"]["position"][0], ERROR[:3])
        heard = ours["neighbours"]["plan"][:, 0] - theirs["neighbours"]["plan"][:, 0]
        np.testing.assert_allclose(heard, [ERROR[:3]] * 2, atol=0.01)
        if conditions == "ideal":
            np.testing.assert_allclose(ours["state"] - theirs["state"], ERROR, atol=1e-6)


def test_the_onboard_velocity_loop_reads_the_estimate(make_scenario):
    scenario, exact, mistaken = make_scenario(rules={"time_limit": 0.04}), Glider(), Mistaken()
    flown(scenario, exact, "velocity", (5.25, 0, 0, 0))
    flown(scenario, mistaken, "velocity", (5.25, 0, 0, 0))
    assert mistaken.controls[0][0, 2] < exact.controls[0][0, 2] - 1  # it believes that it is too fast, and pitches less


def test_each_world_of_a_batch_observes_its_own_estimate(make_scenario):
    env = vector_env(
        [make_scenario(), make_scenario(path={"type": "line", "length": 15, "altitude": 4})],
        2,
        simulator=Mistaken,
        control="rates",
    )
    observations, _ = env.reset(seed=0)
    np.testing.assert_allclose(observations["state"], env.truth().states + ERROR, atol=1e-6)


def test_recordings_and_reports_show_both(make_scenario, tmp_path):
    scenario = make_scenario()
    (exact, _), (recording, _) = flown(scenario, Glider), flown(scenario, Mistaken)
    recording.save(tmp_path / "flight.npz")
    np.testing.assert_array_equal(Recording.load(tmp_path / "flight.npz").estimate, recording.estimate)
    assert load_archive(tmp_path / "flight.npz", "recording", 2)[0]["version"] == 2  # earlier releases read the truth
    recording.to_csv(tmp_path / "flight.csv")
    table = np.genfromtxt(tmp_path / "flight.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["estimate_y"] - table["y"], ERROR[1])
    with pytest.warns(UserWarning, match="at the start already"):
        assert score_log(scenario, tmp_path / "flight.csv").metrics["path_error_max"] < 1e-3
    assert ["error of the estimated position, most (m)", "0.500"] in metrics_table(recording).rows
    page = flights_page([exact, recording])
    assert "error of the estimated position, mean" in page and "error of the estimated velocity" in page
    (chart,) = [axis for axis in recording.plot().axes if "estimate" in axis.get_ylabel()]
    np.testing.assert_allclose(chart.lines[0].get_ydata(), 0.5)


@pytest.mark.parametrize(
    ("estimates", "message"),
    [
        (lambda self: self.states[:, :3], r"estimates must return \(3, 13\) states, but gave shape \(3, 3\)"),
        (lambda self: self.states * np.nan, "estimates gave NaN"),
        (lambda self: None if self.controls else self.states, "always or never"),
    ],
)
def test_wrong_estimates_are_refused(make_scenario, estimates, message):
    with pytest.raises(InputError, match=message):
        flown(make_scenario(), type("Wrong", (Glider,), {"estimates": estimates}))
