import csv
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from ffmpcc_agents import Results, fly, from_flat, make
from ffmpcc_agents.benchmark import batches
from ffmpcc_agents.benchmark.leaderboard import centralisation, entries, page, parts, running, standings, timing, tuning
from ffmpcc_agents.benchmark.leaderboard.page import verdicts
from ffmpcc_agents.benchmark.leaderboard.standings import Standings, verdict
from ffmpcc_agents.benchmark.planning import plan_trials
from ffmpcc_agents.benchmark.statistics import ratio_interval
from ffmpcc_agents.benchmark.suites import SUITES, Suite
from ffmpcc_agents.benchmark.trials import PolicyEntry, run_trial

SETTINGS = """
ffmpcc: {control: rotors, settings: {}}
geometric: {control: rates, settings: {thrust_share: 0.25}}
"""
OWN = """
class Straight:
    control_modes = ("velocity",)
    def reset(self, briefing):
        pass
    def act(self, observations):
        return {agent: [5, 0, 0, 0] for agent in observations}

class Broken(Straight):
    def act(self, observations):
        return 1 / 0

class AnyMode(Straight):
    control_modes = ("rotors", "velocity", "rates")

class Peeking(Straight):
    def act(self, observations):
        return {agent: [5 + 0.01 * observations["drone_0"]["progress"], 0, 0, 0] for agent in observations}
"""


@pytest.fixture
def lines(make_scenario):
    return [make_scenario(name=f"line_{n}", path={"type": "line", "length": n}, conditions="paper") for n in (3, 5)]


@pytest.fixture
def board(cli, lines, monkeypatch):
    """The command, with two short parts in place of the real ones. Returns its output, and the rows of its table."""
    short = Suite(generated={each.name: lambda seed, each=each: each for each in lines})
    few = {"short": parts.Part("own", "", short, 3), "other": parts.Part("rotorpy", "", short, 1, simulator="rotorpy")}
    for module in (parts, page, standings, tuning):
        monkeypatch.setattr(module, "PARTS", few)
    monkeypatch.setitem(sys.modules, "rotorpy", None)
    monkeypatch.setattr(tuning, "SETTINGS_FILE", Path("settings.yaml"))
    monkeypatch.setattr(centralisation, "LONGEST_FLIGHT", 0.1)
    Path("settings.yaml").write_text(SETTINGS)
    monkeypatch.setattr(timing, "SEEDS", 1)
    monkeypatch.setattr(timing, "ROUNDS", 2)
    monkeypatch.setattr(timing, "ROUND", 2)

    def run(*arguments, out="board", status=0):
        found, printed, error = cli("leaderboard", *arguments, "--workers", 1, "--out", out)
        assert found == status, error
        if status:
            return error
        return printed, {row["policy"]: row for row in json.loads(Path(out, "leaderboard.json").read_text())["rows"]}

    return run


def test_the_figures_are_those_of_single_flights_and_the_verdict_is_a_paired_test(board, lines):
    printed, rows = board("--policy", "ppo")
    flights = {name: [[fly(name, line, seed=seed).metrics for line in lines] for seed in range(3)] for name in rows}
    costs, times = (
        {name: np.mean([[one[figure] for one in seed] for seed in each], axis=1) for name, each in flights.items()}
        for figure in ("cost", "completion_time")
    )
    row, (low, high) = rows["ppo"], stats.ttest_rel(costs["ppo"], costs["ffmpcc"]).confidence_interval()
    assert (row["arrived"], row["cost"]) == (6, pytest.approx(costs["ppo"].mean()))
    assert (row["cost_difference"], row["cost_difference_ci"]) == pytest.approx(((low + high) / 2, (high - low) / 2))
    assert row["time_ratio"] == pytest.approx(times["ppo"].mean() / times["ffmpcc"].mean())
    assert low > 0
    for text in (printed, Path("board/leaderboard.md").read_text(encoding="utf-8")):
        assert "ppo beats ffmpcc nowhere." in text
        assert "ppo loses to ffmpcc in short." in text
        assert "Not flown: other. RotorPy is not installed." in text
    compute = {row["policy"]: row for row in csv.DictReader(Path("board/compute.csv").read_text().splitlines())}
    assert (compute["ppo"]["step_batched"], compute["ffmpcc"]["training_seconds"]) == ("True", "")
    assert round(float(compute["ppo"]["training_seconds"]) / 60) == 49
    assert len(Results.load("board/policies/ppo/short").trials) == 6


def test_a_folder_grows_policy_by_policy_and_resumes_without_flying_anything_twice(board, monkeypatch):
    whole = board("--policy", "geometric", "--policy", "ppo", out="whole")[1]
    flown, run_batch = [], running.run_batch

    def stop_once(trials):
        if len(flown) == 9:
            flown.append("stopped")
            raise KeyboardInterrupt
        flown.extend(trial.key for trial in trials)
        return run_batch(trials)

    monkeypatch.setattr(batches, "DRONES", 9)
    monkeypatch.setattr(running, "run_batch", stop_once)
    assert "goes on from there" in board("--policy", "ppo", status=130)
    printed, rows = board("--policy", "geometric")
    assert "ppo" not in rows  # it has flown only the shorter line, whose mean would flatter it
    assert "Unfinished: 6 flights of ppo" in printed
    assert board("--policy", "ppo")[1] == whole
    assert len(flown) == len(set(flown)) == 19


def test_more_seeds_for_one_policy_stay_and_are_paired_where_both_have_flown(board):
    board("--policy", "ppo", "--seeds", 5, "--suite", "own")
    printed, rows = board("--policy", "ppo", "--seeds", 2)
    assert (rows["ppo"]["seeds"], rows["ffmpcc"]["seeds"], rows["ppo"]["paired_flights"]) == (5, 3, 6)
    assert "not all have flown the same seeds" in printed


def test_a_users_policy_joins_and_is_never_mixed_with_a_changed_one(board, monkeypatch):
    Path("entrant.py").write_text(OWN)
    printed, rows = board("--policy", "entrant:Straight", "--policy", "entrant:Broken", "--seeds", 1)
    assert (rows["entrant:Straight"]["arrived"], rows["entrant:Broken"]["failures"]) == (2, "2 error")
    for said in ("ZeroDivisionError", "one team, no batch", "entrant:Straight shares too few seeds"):
        assert said in printed
    Path("entrant.py").write_text(OWN.replace("[5,", "[6,"))
    folder = entries.folder_of(Path("board"), "entrant:Straight")
    assert f"Delete {folder}" in board("--policy", "entrant:Straight", "--seeds", 1, status=2)
    shutil.rmtree(folder)
    assert len(board("--policy", "entrant:Straight", "--seeds", 1)[1]) == 3
    monkeypatch.setattr(entries, "code_fingerprint", lambda: "later")
    assert "another version of ffmpcc" in board("--policy", "ffmpcc", status=2)


def test_an_entry_flies_in_the_mode_and_with_the_settings_that_the_table_shows(board, lines):
    def cost(policy, control):
        return pytest.approx(np.mean([fly(policy, line, control=control).metrics["cost"] for line in lines]))

    Path("modes.py").write_text(OWN)
    request = "--policy", "geometric", "--policy", "modes:AnyMode", "--seeds", 1
    rows = board(*request)[1]
    assert rows["geometric"]["cost"] == cost(make("geometric", thrust_share=0.25), "rates")
    assert rows["modes:AnyMode"]["cost"] == cost("modes:AnyMode", "velocity")
    text = Path("board/leaderboard.md").read_text(encoding="utf-8")
    assert "| geometric | rates | thrust_share=0.25 | yes |" in text
    assert "| modes:AnyMode | velocity | none | yes |" in text

    Path("settings.yaml").write_text(SETTINGS.replace("control: rates", "control: velocity"))
    assert "geometric has changed since it was flown" in board(*request, status=2)
    assert "Leave out --defaults" in board(*request, "--defaults", status=2)
    rows = board(*request, "--defaults", out="untuned")[1]
    assert rows["geometric"]["cost"] == cost("geometric", "rotors")
    assert rows["modes:AnyMode"]["cost"] == cost("modes:AnyMode", "rotors")


def test_an_entry_that_bypasses_the_radio_is_ranked_apart(board):
    Path("peek.py").write_text(OWN)
    rows = board("--policy", "peek:Peeking", "--policy", "peek:Broken")[1]
    assert rows["peek:Peeking"]["cost"] < rows["peek:Broken"]["cost"]
    ranking = [(label, row["centralised"]) for label, row in rows.items()]
    assert ranking == [("ffmpcc", False), ("peek:Broken", False), ("peek:Peeking", True)]
    text = Path("board/leaderboard.md").read_text(encoding="utf-8")
    overview, apart = text.split("## ")[1:3]
    assert ("Peeking" in overview, "Peeking" in apart, "ffmpcc" in apart) == (False, True, False)
    for said in ("| no, as seen in short |", "| not tested |", "peek:Peeking (centralised) loses to ffmpcc"):
        assert said in text


def test_the_ratios_of_the_compute_table_follow_from_its_times(board, monkeypatch):
    steps = iter([{"seconds": 70e-6, "over_baseline": 1.0}, {"seconds": 6e-6, "over_baseline": 0.1}])
    monkeypatch.setattr(running, "time_step", lambda *_: next(steps))
    board("--policy", "ppo", "--seeds", 1)
    assert "| ppo | 6.0 | 60.0 | 0.100 |" in Path("board/leaderboard.md").read_text(encoding="utf-8")


def test_a_subclass_that_has_its_own_act_is_not_flown_in_a_batch(lines):
    class Idle(type(make("geometric"))):
        def act(self, observations):
            return dict.fromkeys(observations, np.zeros(4))

    trials = plan_trials(Idle, lines[0], None, 2, None, None)
    assert [row["success"] for batch in batches.batches_of(trials) for row in batches.run_batch(batch)] == [False] * 2


def test_a_bad_request_is_refused_and_leaves_nothing(board):
    assert "Did you mean 'short'" in board("--suite", "shrot", status=2)
    assert "Did you mean 'ppo'" in board("--policy", "pppo", status=2)
    assert not Path("board").exists()
    Path("board").mkdir()
    Path("board/leaderboard.md").write_text("mine")
    assert "holds something else" in board("--policy", "ffmpcc", status=2)


@pytest.mark.parametrize("where", [{"control_rate": 40}, {"simulator": "rotorpy", "vehicle": "hummingbird"}], ids=str)
def test_a_batch_has_the_figures_of_its_trials_to_the_bit(lines, where, monkeypatch):
    trials = plan_trials("ffmpcc", lines[0], "field,sensing_delay=0.04", [3, 1], None, None, **where)
    alone = [run_trial(trial) for trial in trials]
    monkeypatch.setattr(batches, "run_trial", None)
    (batch,) = batches.batches_of(trials)
    for row, expected in zip(batches.run_batch(batch), alone, strict=True):
        assert row.items() <= expected.items()
        assert row["cost"] < 100


def test_a_batch_in_which_the_policy_raises_is_flown_again_one_by_one(lines):
    def network(observations):
        return np.zeros((3, 4))  # for one team only

    trials = plan_trials(
        from_flat(network, "velocity"), lines[0].replace(rules={"time_limit": 0.1}), None, 2, None, None
    )
    (batch,) = batches.batches_of(trials)
    assert [row["outcome"] for row in batches.run_batch(batch)] == ["time_limit"] * 2


def test_a_step_is_timed_for_one_drone_and_beside_the_baselines(monkeypatch):
    now = [0.0]

    def entry(label, seconds):
        def network(observations):
            now[0] += seconds * len(observations)
            return np.zeros((len(observations), 4))

        return PolicyEntry(label, lambda: from_flat(network, "velocity")), "velocity"

    monkeypatch.setattr(timing, "time", type("Clock", (), {"process_time": lambda: now[0]}))
    monkeypatch.setattr(timing, "ROUNDS", 2)
    assert timing.time_step(entry("a", 2), entry("b", 8)) == {"seconds": 2, "over_baseline": 0.25, "batched": True}


def test_the_interval_of_a_ratio_covers_the_true_one_19_times_in_20():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(400):
        base = rng.uniform(4, 12, 20)
        own, other = (
            [{"scenario": "s", "seed": seed, "success": True, "time": value} for seed, value in enumerate(values)]
            for values in (1.5 * base + rng.normal(0, 1, 20), base)
        )
        ratio, width = ratio_interval(own, other, "time")
        covered += abs(ratio - 1.5) <= width
    assert 368 <= covered <= 392


def test_the_sentences_say_where_a_policy_beats_ties_and_loses():
    differences = {"a": (-2, 1), "b": (-2, 3), "c": (2, 1), "d": (-3, 1), "e": (0, 0)}
    rows = [
        {"policy": "mine", "part": part, "verdict": verdict(*each), "centralised": False}
        for part, each in differences.items()
    ]
    assert verdicts(Standings({}, [*rows, {"policy": "mpcc"}], {}, {}, {})) == [
        "mine beats ffmpcc in a and d.",
        "mine cannot be told from ffmpcc in b and e.",
        "mine loses to ffmpcc in c.",
    ]


ONLY_RATES = """
import ffmpcc_env

class Sinking(ffmpcc_env.Simulator):
    control_modes, loop_period, repeats = ("rates",), 1.0, False
    def reset(self, briefing, states, seed):
        self.states = states
        return states
    def step(self, controls, duration):
        self.states[:, 2] -= 1
        return self.states

class Rotors:
    control_modes = ("rotors",)
    def reset(self, briefing):
        pass
    def act(self, observations):
        return {agent: [0, 0, 0, 0] for agent in observations}
"""


def test_an_entry_flies_a_mode_that_the_simulator_takes_and_the_page_says_so(board, monkeypatch):
    Path("only_rates.py").write_text(ONLY_RATES)
    parts.PARTS["other"] = parts.PARTS["other"]._replace(suite="loop", simulator="only_rates:Sinking", checks="short")
    sizes, run_batch = [], running.run_batch
    monkeypatch.setattr(running, "run_batch", lambda batch: sizes.append((batch[0], len(batch))) or run_batch(batch))
    printed, _ = board("--policy", "geometric", "--policy", "only_rates:Rotors", "--suite", "own", "--suite", "loop")
    rows = json.loads(Path("board/leaderboard.json").read_text())["rows"]
    flown = {row["policy"]: row["control"] for row in rows if row["part"] == "other"}
    assert flown == {"ffmpcc": "rates", "geometric": "rates"}
    assert {(trial.control, size) for trial, size in sizes if trial.simulator_spec} == {("rates", 1)}
    assert "rotors; rates in other" in printed and "rotors; cannot fly other" in printed
    assert set(tuning.screening_flights()) == {"short"}


@pytest.mark.parametrize(
    ("order", "sentence"),
    [
        ("abd", "The ranking of paper holds in px4."),
        ("ba", "The ranking of paper (a, b) does not hold in px4 (b, a)."),
        ("a", None),
    ],
)
def test_the_overview_says_whether_the_ranking_holds_in_px4(order, sentence):
    rows = [{"part": part, "policy": each} for part, names in (("paper", "acb"), ("px4", order)) for each in names]
    assert page._ranking_check(Standings({}, rows, {}, {}, {}), "px4") == sentence


def test_the_parts_hold_every_suite_and_all_the_obstacles_of_clutter():
    assert {part.suite for part in parts.PARTS.values()} == {*SUITES, "teams", "rotorpy", "px4"}
    rows = {
        name: [row[0] for row in part.flown.rows([1])] for name, part in parts.parts_of(["clutter", "teams"]).items()
    }
    assert rows.pop("teams_8")[0].course.drones == 8
    expected = {row[0] for row in SUITES["clutter"].rows([1]) if row[0].obstacles}
    assert {scenario for each in rows.values() for scenario in each} == expected
