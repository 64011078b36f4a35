"""No gain switches an option, and `mpcc` and `ffmpcc_paper` are `ffmpcc` with other defaults."""

import numpy as np
import pytest

from ffmpcc_agents import fly, make
from ffmpcc_agents.benchmark.paper import published_table
from ffmpcc_agents.benchmark.suites import PAPER_SCENARIOS
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_agents.mpc.controller import ContouringController
from ffmpcc_agents.mpc.ffmpcc import has_additions
from ffmpcc_agents.mpc.gains import CONTOURING_GAINS
from ffmpcc_env import load_scenario


def positions(name, **options):
    """Return the drones' positions in the first two seconds of a spiral."""
    scenario = load_scenario("spiral_triangle").replace(rules={"time_limit": 2})
    return fly(make(name, **options), scenario).state[..., :3]


@pytest.mark.parametrize("gain", CONTOURING_GAINS)
def test_nothing_switches_at_a_gain_of_zero(gain):
    np.testing.assert_allclose(
        positions("ffmpcc", gains={gain: 0}), positions("ffmpcc", gains={gain: 1e-30}), rtol=0, atol=1e-3
    )


def test_mpcc_is_ffmpcc_with_the_formation_gain_and_named_options_off():
    off = {"team_progress": False, "team_pace": False, "infer_plans": False}
    assert make("mpcc").describe() == make("ffmpcc", gains={"formation": 0}, **off).describe()
    np.testing.assert_array_equal(
        positions("mpcc", gains={"formation": 50}), positions("ffmpcc", gains={"formation": 50}, **off)
    )


def test_the_papers_controller_flies_by_itself_as_ffmpcc_paper_does():
    scenario = load_scenario("spiral_triangle").replace(rules={"time_limit": 0.3})
    bare = fly(ContouringController(solver="casadi", estimator=False, latency=0), scenario)
    np.testing.assert_allclose(bare.state, fly(make("ffmpcc_paper", solver="casadi"), scenario).state, atol=1e-6)


def test_the_steps_with_additions_are_the_papers_while_no_addition_acts():
    """Every drone gives a plan, so `infer_plans` only makes the policy take the other list of steps."""
    np.testing.assert_allclose(positions("ffmpcc_paper", infer_plans=True), positions("ffmpcc_paper"), atol=1e-6)


def test_each_addition_by_itself_is_plugged_into_the_papers_controller():
    paper, full = dict(make("ffmpcc_paper").options), dict(make("ffmpcc").options)
    differing = {name for name in paper if paper[name] != full[name]}
    plugged = {name for name in differing if has_additions(make("ffmpcc_paper", **{name: full[name]}).options)}
    assert differing - plugged == {"latency", "max_progress_acceleration"}  # which the paper's steps read


@pytest.mark.parametrize("option", ["team_progress", "team_pace"])
def test_an_option_acts_without_the_formation_term(option):
    scenario = load_scenario("sine_triangle").replace(rules={"time_limit": 4})
    on, off = (fly(make("mpcc", **{option: value}), scenario).state[..., :3] for value in (True, False))
    assert np.abs(on - off).max() > 0.1


@pytest.mark.parametrize("name", ["ffmpcc", "ffmpcc_paper"])
def test_the_formation_term_alone_cuts_the_errors_as_in_the_paper(name):
    with_term, without = (
        fly_many(make(name, gains=gains), [load_scenario("sine_triangle")], [0])[0] for gains in ({}, {"formation": 0})
    )
    assert with_term["mapde"] < 0.43 * without["mapde"]
    assert with_term["sfte"] < 0.38 * without["sfte"]


def test_the_papers_controller_meets_table_one():
    flights = fly_many(make("ffmpcc_paper"), [load_scenario(name) for name in PAPER_SCENARIOS], [0] * 9)
    for name, metrics in zip(PAPER_SCENARIOS, flights, strict=True):
        paper = published_table()[name]
        assert metrics["outcome"] == "arrived"
        assert metrics["sfte"] <= paper["ffmpcc_sfte"]
        assert metrics["mapde"] <= paper["ffmpcc_mapde"]
        assert metrics["completion_time"] <= paper["ffmpcc_time"]
        assert metrics["path_error_mean"] <= 0.3
