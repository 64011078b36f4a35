"""Other control rates and horizons, with the default gains."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from ffmpcc_agents import make
from ffmpcc_agents.benchmark.suites import PAPER_SCENARIOS
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_env import InputError, load_scenario, parallel_env


@pytest.mark.parametrize(
    ("rate", "horizon"), [(10, {}), (25, {}), (100, {}), (50, {"stages": 15}), (50, {"stages": 40})], ids=str
)
def test_the_default_gains_fly_the_nine(rate, horizon):
    scenarios = [load_scenario(name) for name in PAPER_SCENARIOS]
    flown = fly_many(make("ffmpcc", threads=1, **horizon), scenarios, range(9), control_rate=rate)
    assert [each["outcome"] for each in flown] == ["arrived"] * 9
    assert np.mean([each["completion_time"] for each in flown]) < 8
    assert np.mean([each["sfte"] for each in flown]) < 0.075


@pytest.mark.parametrize(("stages", "stage_time"), [(30, 0.04), (8, 0.1), (12, 0.05)])
def test_the_broadcast_plan_is_the_solution_at_the_radios_times(stages, stage_time):
    env, policy = parallel_env("spiral_triangle"), make("ffmpcc", stages=stages, stage_time=stage_time, latency=0)
    observations, _ = env.reset(seed=0)
    policy.reset(env.briefing)
    for _ in range(80):
        observations = env.step(actions := policy.act(observations))[0]
    states, times, end = policy.solution().states[0], 0.05 * np.arange(21), stages * stage_time
    wanted = CubicSpline(stage_time * np.arange(stages + 1), states[:, :3])(times.clip(max=end))
    wanted += (times - end).clip(min=0)[:, None] * states[-1, 7:10]
    np.testing.assert_allclose(actions["drone_0"]["plan"], wanted, atol=0.003)


@pytest.mark.parametrize("rate", [25, 50, 200])
def test_a_failing_solver_is_given_up_after_the_same_time_at_any_rate(rate):
    env, policy = parallel_env("line_triangle", control_rate=rate), make("ffmpcc")
    observations, _ = env.reset(seed=0)
    policy.reset(env.briefing)
    observations, failures = env.step(policy.act(observations))[0], 0
    policy._gains[:] = np.nan
    while np.isfinite(policy.solution().states).all():
        observations, failures = env.step(policy.act(observations))[0], failures + 1
    assert failures / rate == pytest.approx(0.16)


def test_a_horizon_that_cannot_be_flown_is_refused():
    for options in ({"stages": 1}, {"stages": 2.5}, {"stage_time": 0}, {"stage_time": 1}):
        with pytest.raises(InputError, match=next(iter(options))):
            make("pmm_nmpc", **options)
    with pytest.raises(InputError, match="longer than the control period"):
        make("ffmpcc", stages=2).reset(parallel_env("line_triangle", control_rate=10).briefing)
