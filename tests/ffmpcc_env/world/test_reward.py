"""Each reward term against its definition in the docs, worked out from a recording."""

import numpy as np
import pytest

from ffmpcc_env import InputError, parallel_env, vector_env

WEIGHTS = {"progress": 0.1, "formation": 1, "lane": 0.5, "spin": 0.005, "time": 0, "arrival": 5, "failure": 10}


def flown(scenario, controls, control="velocity", **options):
    """The recording, and each term as (steps, drones)."""
    env, infos = parallel_env(scenario, control=control, record=True, **options), []
    env.reset(seed=0)
    while env.agents:
        infos.append(env.step(dict(zip(env.agents, controls, strict=True)))[4])
    terms = [[info["reward_terms"] for info in step.values()] for step in infos]
    return env.recording(), {name: np.array([[each[name] for each in step] for step in terms]) for name in terms[0][0]}


@pytest.mark.parametrize("changes", [{}, {"time": 3, "spin": 2, "formation": -1}])
def test_each_term_is_its_definition_times_its_weight(make_scenario, changes):
    scenario = make_scenario(vehicle={"max_speed": 3}, rules={"time_limit": 2}, path={"type": "line", "length": 40})
    # The first dives forwards past the speed cap, the second backwards, and the third rolls away.
    flight, terms = flown(
        scenario, [[20, 0, 0.4, 0], [14, 0, 0.1, 1], [12, 0.3, 0, 0]], "rates", reward_weights=changes
    )
    gained = np.diff(flight.progress, axis=0)
    assert gained.max() > 1.3 * 3 * 0.02
    failed = np.zeros_like(gained)
    failed[-1] = 1
    values = {
        "progress": np.minimum(gained, 3 * 0.02),
        "formation": -0.02 * flight.formation_error[1:],
        "lane": -0.02 * flight.path_error[1:],
        "spin": -0.02 * (flight.state[1:, :, 10:] ** 2).sum(axis=-1),
        "time": -0.02 + 0 * gained,
        "arrival": 0 * gained,
        "failure": -failed,
    }
    assert (flight.metrics["outcome"], list(terms)) == ("left_corridor", list(WEIGHTS))
    for name, weight in (WEIGHTS | changes).items():
        np.testing.assert_allclose(terms[name], weight * values[name], atol=1e-12, err_msg=name)


@pytest.mark.parametrize("others", [{}, {"cost": 1}])
def test_speeding_counts_what_is_above_the_cap_or_too_fast_to_brake(make_scenario, others):
    scenario = make_scenario(vehicle={"max_speed": 12}, path={"type": "line", "length": 30})
    flight, terms = flown(scenario, [[15, 0, 0, 0]] * 3, "acceleration", reward_weights={"speeding": 2} | others)
    speeds, left = np.linalg.norm(flight.state[1:, :, 7:10], axis=-1), 30 - flight.progress[1:]
    limit = np.minimum(12, np.sqrt(3**2 + np.sqrt(40**2 - 9.81**2) * left))
    assert speeds[0].max() < 12 < speeds[limit == 12].max() and limit.min() < 7
    np.testing.assert_allclose(terms["speeding"], -2 * 0.02 * np.maximum(speeds - limit, 0), atol=1e-9)
    assert ("cost" in terms) == bool(others)
    if others:
        assert terms["cost"].sum(axis=0) == pytest.approx(-flight.metrics["cost"])


def test_going_back_gives_back_what_progress_paid(make_scenario):
    env, total = parallel_env(make_scenario(), control="velocity", record=True), 0
    env.reset(seed=0)
    for speed in np.repeat([3, -3], [60, 50]):
        total += env.step(dict.fromkeys(env.agents, [speed, 0, 0, 0]))[4]["drone_0"]["reward_terms"]["progress"]
    progress = env.recording().progress[:, 0]
    assert total == pytest.approx(0.1 * progress[-1])
    assert 0 < progress[-1] < progress.max() - 0.5


def test_a_collision_is_a_failure_for_the_whole_team(make_scenario):
    flight, terms = flown(make_scenario(), [[0, 0, 0, 0], [0, -2, 0, 0], [0, 2, 0, 0]])
    assert (flight.metrics["outcome"], terms["failure"].sum(axis=0).tolist()) == ("collision", [-10] * 3)


def test_arrival_pays_once(make_scenario):
    assert flown(make_scenario(), [[8, 0, 0, 0]] * 3)[1]["arrival"].sum(axis=0).tolist() == [5] * 3


def test_a_table_changes_the_set_that_it_names(make_scenario):
    flight, terms = flown(make_scenario(), [[8, 0, 0, 0]] * 3, reward_weights={"base": "Score", "time": 1})
    totals = {name: values[:, 0].sum() for name, values in terms.items() if values.any()}
    assert totals == pytest.approx({"cost": -flight.metrics["cost"], "course": 20, "time": -flight.time[-1]})


def test_a_vector_environment_returns_the_score_flight_after_flight(make_scenario):
    env = vector_env(make_scenario(conditions="field"), 3, control="velocity", reward_weights="score")
    env.reset(seed=0)
    returns, flights = np.zeros(3), 0
    while flights < 7:
        _, rewards, terminated, truncated, _ = env.step(np.tile([9.0, 0, 0, 0], (3, 3, 1)))
        returns += rewards
        for world in np.flatnonzero(terminated | truncated):
            assert returns[world] == pytest.approx(20 - env.metrics(world)["cost"])
            returns[world], flights = 0, flights + 1


@pytest.mark.parametrize(
    ("weights", "complaint"),
    [("scor", "Did you mean 'score'"), ({"lanes": 1}, "Did you mean 'lane'"), ([1, 2], "a table by term")],
)
def test_bad_weights_are_named(weights, complaint):
    with pytest.raises(InputError, match=complaint):
        parallel_env(reward_weights=weights)


def test_under_way_a_drone_is_charged_for_its_own_errors_and_the_course_is_paid_within_the_cap(make_scenario):
    scenario = make_scenario(vehicle={"max_speed": 3})
    flight, terms = flown(scenario, [[3, 0, 0, 0], [3, 0.1, 0, 0], [3, 0, 0, 0]], reward_weights="score")
    errors = (flight.formation_error + flight.path_error)[1:40]
    np.testing.assert_allclose(terms["cost"][:39], -0.02 * (1 + errors / 0.1) / 5)
    flight, terms = flown(scenario, [[14, 0, 0.3, 0]] * 3, "rates", reward_weights="score")
    assert flight.metrics["max_speed"] > 5
    assert terms["course"][:-1].max() == pytest.approx(20 * 3 * 0.02 / 14.25)
