import csv
import json
import os
import signal
import subprocess
import sys
import time
from collections import Counter

import distributed
import numpy as np
import pytest
from scipy import stats

from ffmpcc_agents import Results, bench, fly, make
from ffmpcc_agents.benchmark.statistics import mean_interval, percentile, wilson_interval
from ffmpcc_agents.benchmark.trials import _histogram
from ffmpcc_env import InputError, load_scenario, save_scenario
from ffmpcc_env.world.radio.messages import MESSAGE_BYTES

OWN = """
import numpy as np
from ffmpcc_agents import DronePolicy

class One(DronePolicy):
    control_modes = ("velocity",)
    def act(self, observation):
        target = self.briefing.course.lane(self.drone, observation["progress"] + 2)
        return np.append(2 * (target - observation["state"][:3]), 0)

class Whole:
    control_modes = ("velocity",)
    def reset(self, briefing):
        pass
    def act(self, observations):
        return {agent: [5, 0, 0, 0] for agent in observations}

class Broken(One):
    def act(self, observation):
        return 1 / 0
"""
TIMES = ("wall_time", "solve_time", "compute_time", "solve_time_histogram")


def untimed(results):
    return [{key: value for key, value in trial.items() if key not in TIMES} for trial in results.trials]


@pytest.fixture(scope="module")
def short(make_scenario):
    return make_scenario(name="short", conditions="paper")


@pytest.fixture
def own(tmp_path, monkeypatch, request):
    """The name of a module of a user's policies in the working folder."""
    name = f"own_{request.node.name[-30:]}"
    monkeypatch.chdir(tmp_path)
    (tmp_path / f"{name}.py").write_text(OWN)
    return name


def test_intervals_match_scipys():
    values = np.random.default_rng(0).normal(size=12).tolist()
    mean, width = mean_interval(values)
    assert (mean - width, mean + width) == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())
    for successes in (0, 7, 20):
        assert wilson_interval(successes, 20) == pytest.approx(
            stats.binomtest(successes, 20).proportion_ci(method="wilson"), abs=1e-6
        )


def test_pooled_percentiles_match_numpys():
    times = np.random.default_rng(0).lognormal(-8, 0.5, (4, 3000))
    pooled = sum((Counter(_histogram(row)) for row in times), Counter())
    assert [percentile(pooled, p) for p in (50, 95, 99)] == pytest.approx(np.percentile(times, [50, 95, 99]), rel=0.03)


def test_trials_are_the_flights_of_their_seeds_whatever_the_workers(short):
    alone, shared = (
        bench(["ffmpcc", "mpcc"], short, conditions=["paper", "field"], seeds=3, workers=n, progress=False)
        for n in (1, 2)
    )
    assert untimed(alone) == untimed(shared)
    flights = {name: [fly(name, short, seed=seed).metrics for seed in range(3)] for name in ("ffmpcc", "mpcc")}
    assert alone.summary()[0]["sfte"] == pytest.approx(np.mean([each["sfte"] for each in flights["ffmpcc"]]))
    expected = stats.ttest_rel(
        *([each["sfte"] for each in flights[name]] for name in ("mpcc", "ffmpcc"))
    ).confidence_interval()
    paired = alone.paired()[0]
    assert (paired["sfte"] - paired["sfte_ci"], paired["sfte"] + paired["sfte_ci"]) == pytest.approx(expected)
    broadcasts = np.ceil(alone.trials[0]["completion_time"] / 0.1 - 1e-6)
    assert alone.trials[0]["bytes_broadcast"] == 3 * MESSAGE_BYTES * broadcasts


def test_users_policies_enter_by_name_and_one_that_raises_fails_alone(own, short):
    results = bench([f"{own}:Broken", f"{own}:One", f"{own}:Whole"], short, seeds=2, workers=2, progress=False)
    assert [(row["arrived"], row["failures"]) for row in results.summary()] == [(0, "2 error"), (2, ""), (2, "")]
    assert "ZeroDivisionError" in str(results)


def test_failed_flights_are_counted_and_not_averaged_in(short):
    base = {"policy": "p", "scenario": "s", "conditions": "c", "sweep": None}
    trials = [
        {**base, "seed": 0, "success": True, "outcome": "arrived", "completion_time": 4.0, "sfte": 0.5, "cost": 2.0},
        {
            **base,
            "seed": 1,
            "success": False,
            "outcome": "collision",
            "completion_time": None,
            "sfte": 0.0,
            "cost": 30.0,
        },
    ]
    (row,) = Results(trials).summary()
    assert (row["success_rate"], row["sfte"], row["cost"]) == (0.5, 0.5, 16.0)
    assert "1/2 (1 collision)" in str(Results(trials))


def test_every_format_is_written_and_a_users_text_stays_text(short, tmp_path):
    name = "=1|<b>$x_1$ \\input{a} 50%\x1b[31m"
    results = bench("ffmpcc", short.replace(name=name), seeds=2, out=tmp_path, workers=1, progress=False)
    assert Results.load(tmp_path).trials == results.trials
    assert json.loads((tmp_path / "summary.json").read_text())["summary"][0]["scenario"] == name
    assert next(csv.DictReader((tmp_path / "summary.csv").read_text().splitlines()))["scenario"] == f"'{name}"
    assert r"=1\|\<b\>\$x_1\$ \\input{a}" in (tmp_path / "summary.md").read_text()
    assert r"\$x\_1\$ \textbackslash{}input\{a\} 50\%" in (tmp_path / "summary.tex").read_text()
    assert "<b>" not in results._repr_html_()
    assert "\x1b" not in str(results)


def test_changed_settings_are_never_mixed_with_stored_trials(own, short, tmp_path):
    options = {"out": tmp_path / "out", "workers": 1, "progress": False}
    first = bench(f"{own}:Whole", short, seeds=1, **options)
    assert (
        bench(f"{own}:Whole", short, seeds=2, **options).trials[0] == first.trials[0]
    )  # with its wall time: not flown again
    with pytest.raises(InputError, match="other settings"):
        bench(f"{own}:Whole", short.replace(vehicle={"mass": 1.3}), seeds=2, **options)
    (tmp_path / f"{own}.py").write_text(OWN.replace("[5,", "[6,"))
    with pytest.raises(InputError, match="other settings"):
        bench(f"{own}:Whole", short, seeds=2, **options)
    with pytest.raises(InputError, match="already exists"):
        bench("ffmpcc", short, seeds=1, **options | {"out": tmp_path})


@pytest.mark.parametrize(
    ("sweep", "options", "conditions"),
    [
        (("formation", [0, 50]), {"gains": {"formation": 50}}, None),
        (("noise.position", [0, 0.1]), {}, {"noise": {"position": 0.1}}),
        (("estimator", [True, False]), {"estimator": False}, None),
    ],
)
def test_a_sweep_changes_a_gain_a_condition_or_an_option(short, sweep, options, conditions):
    results = bench("ffmpcc", short, seeds=1, sweep=sweep, workers=1, progress=False)
    assert results.trials[1]["sfte"] == fly(make("ffmpcc", **options), load_scenario(short, conditions)).metrics["sfte"]
    plotted = results.plot().axes[1].lines[0].get_ydata()
    assert list(plotted) == [trial["sfte"] for trial in results.trials]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"policies": "ffmpc"}, "Did you mean 'ffmpcc'"),
        ({"policies": "nowhere:Thing"}, "cannot import"),
        ({"policies": ["mpcc", "mpcc"]}, "given 2 times"),
        ({"policies": "ffmpcc,lag=-1"}, "from 0 to"),
        ({"sweep": ("formaton", [1])}, "Did you mean 'formation'"),
        ({"sweep": ("radio.loss", [2])}, "radio.loss"),
        ({"control": "velocity"}, "rotors or rates"),
        ({"seeds": 0}, "at least one seed"),
    ],
)
def test_a_bad_request_is_refused_before_any_flight(arguments, complaint, tmp_path):
    with pytest.raises(InputError, match=complaint):
        bench(**arguments, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def wait_for_trials(folder, count, alive):
    deadline = time.monotonic() + 200
    while len(list(folder.glob("trials/[!.]*.json"))) < count:
        assert alive()
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def command(short, tmp_path):
    save_scenario(short, tmp_path / "short.yaml")
    return [
        sys.executable,
        "-m",
        "ffmpcc_agents",
        "bench",
        str(tmp_path / "short.yaml"),
        "--seeds",
        "30",
        "--out",
        str(tmp_path / "out"),
    ]


@pytest.fixture(scope="module")
def undisturbed(short):
    """The trials of `command`, flown in this process."""
    return untimed(bench("ffmpcc", short, seeds=30, workers=1, progress=False))


def test_after_ctrl_c_and_a_kill_the_same_command_resumes_to_the_same_result(command, undisturbed, tmp_path):
    for count, number in ((3, signal.SIGINT), (12, signal.SIGKILL)):
        process = subprocess.Popen(
            [*command, "--workers", "2"],
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits "ignore"
            start_new_session=True,
            stderr=subprocess.PIPE,
            text=True,
        )
        wait_for_trials(tmp_path / "out", count, lambda process=process: process.poll() is None)
        os.killpg(process.pid, number)
        error = process.communicate()[1]
        assert number == signal.SIGKILL or (process.returncode == 130 and "the same command goes on" in error)
    partial = Results.load(tmp_path / "out")
    assert partial.missing > 0
    subprocess.run([*command, "--workers", "1"], check=True, capture_output=True)
    resumed = Results.load(tmp_path / "out")
    assert all(trial in resumed.trials for trial in partial.trials)
    assert untimed(resumed) == undisturbed


@pytest.mark.deployment
def test_a_cluster_gives_the_same_result_though_a_worker_is_killed(own, short, command, undisturbed, tmp_path):
    policies = ["ffmpcc", f"{own}:One"]
    (tmp_path / "elsewhere").mkdir()
    with distributed.LocalCluster(
        n_workers=0, host="127.0.0.1", dashboard_address=None, scheduler_kwargs={"dashboard": False}
    ) as cluster:
        worker = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--host",
            "127.0.0.1",
            "--no-dashboard",
        ]
        worker += ["--no-nanny", "--nthreads", "1", "--dashboard-address", "127.0.0.1:0"]
        workers = [subprocess.Popen(worker, cwd=tmp_path / "elsewhere", stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            cluster.wait_for_workers(2, timeout=60)
            process = subprocess.Popen(
                [*command, "--cluster", cluster.scheduler_address, *(f"--policy={name}" for name in policies)]
            )
            wait_for_trials(tmp_path / "out", 8, lambda: process.poll() is None)
            workers[0].kill()
            assert Results.load(tmp_path / "out").missing > 0
            assert process.wait(200) == 0
        finally:
            for each in workers:
                each.kill()
                each.wait()
    assert untimed(Results.load(tmp_path / "out")) == undisturbed + untimed(
        bench(policies[1], short, seeds=30, workers=1, progress=False)
    )


def eager(observation, look_ahead):
    return {"progress": 3.0}


def test_weights_objects_and_tuners_are_stored_and_not_flown_again(short, data, tmp_path):
    def run():
        policies = {
            "file": str(data / "formats" / "1" / "weights.npz"),
            "shipped": "ppo",
            "object": make("ppo"),
            "tuner": ("ffmpcc", {"tuner": eager}),
        }
        return bench(policies, short, seeds=1, out=tmp_path, workers=1, progress=False).trials

    first = run()
    assert [trial["outcome"] == "arrived" for trial in first] == [False, True, True, True]
    assert run() == first  # with the same timings
