"""The commands `ffmpcc tune` and `ffmpcc train`."""

import sys
from pathlib import Path

import distributed
import pytest

from ffmpcc_agents import fly, make
from ffmpcc_agents.learned.network import Actor
from ffmpcc_agents.mpc.gains import load_gains
from ffmpcc_agents.training import loop, search
from ffmpcc_env import save_scenario
from ffmpcc_env.files.storage import load_archive


def test_tuning_resumes_to_the_same_gains_and_they_fly_at_their_cost(cli, make_scenario):
    scenario = make_scenario(path={"type": "line", "length": 8}, conditions="paper")
    save_scenario(scenario, "short.yaml")
    assert cli("tune", "short.yaml", "--trials", 18, "--workers", 1, "--out", "whole")[0] == 0
    assert cli("tune", "short.yaml", "--trials", 11, "--workers", 1, "--out", "parts")[0] == 0
    status, out, _ = cli("tune", "short.yaml", "--trials", 18, "--workers", 1, "--out", "parts")
    assert (status, load_gains("parts/gains.yaml")) == (0, load_gains("whole/gains.yaml"))
    before, after = (fly(make("ffmpcc", gains=gains), scenario).metrics["cost"] for gains in (None, "parts/gains.yaml"))
    assert after < before
    assert f"from {before:.3f} to {after:.3f}" in out
    assert "another seed" in cli("tune", "short.yaml", "--seed", 1, "--out", "parts")[2]


@pytest.mark.deployment
def test_tuning_on_a_cluster_finds_the_same_gains(cli, make_scenario):
    save_scenario(make_scenario(path={"type": "line", "length": 8}, conditions="paper"), "short.yaml")
    command = ("tune", "short.yaml", "--trials", 10)
    assert cli(*command, "--workers", 1, "--out", "here")[0] == 0
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        assert cli(*command, "--cluster", cluster.scheduler_address, "--out", "there")[0] == 0
        with distributed.Client(cluster) as client:
            assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) == 10
    assert load_gains("there/gains.yaml") == load_gains("here/gains.yaml")


def test_the_front_holds_the_points_that_none_beats():
    assert search.pareto_front([(3, 1), (1, 5), (2, 6), (2, 2), (4, 1)]) == [(1, 5), (2, 2), (3, 1)]


@pytest.mark.parametrize(("task", "steps"), [("tuner", 864), ("controller", 432)])
def test_training_resumes_from_its_checkpoint_and_gives_a_policy(cli, monkeypatch, task, steps):
    arguments = ("train", task, "--scenarios", 2, "--steps", steps, "--threads", 1)
    saved, save = [], loop.save_checkpoint

    def stop_once(checkpoint, path):
        save(checkpoint, path)
        saved.append(checkpoint.state["steps"])
        if len(saved) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(loop, "CHECKPOINT_PERIOD", 0)
    monkeypatch.setattr(loop, "save_checkpoint", stop_once)
    assert cli(*arguments)[0] == 130
    folder = Path("results", task)
    stopped = load_archive(folder / "checkpoint.npz", "checkpoint", 1)[1]
    assert cli(*arguments)[0] == 0
    assert saved == [steps // 3, steps // 3, 2 * steps // 3, steps]
    ended = load_archive(folder / "checkpoint.npz", "checkpoint", 1)[1]
    counts = [max(values for name, values in each.items() if name.endswith(".step")) for each in (stopped, ended)]
    assert counts[1] == 3 * counts[0]  # the optimiser went on from where it was
    assert (
        Actor.load(folder / "policy.npz").about["command"]
        == f"ffmpcc train {task} --seed 0 --steps {steps} --scenarios 2 --threads 1"
    )
    assert any(b"train/value_loss" in path.read_bytes() for path in folder.glob("tensorboard/events*"))
    assert cli("run", "line_triangle", "--policy", folder / "policy.npz")[0] in (0, 1)


@pytest.mark.parametrize("command", [("tune",), ("train", "tuner")])
def test_without_the_extra_the_commands_say_how_to_install_it(cli, monkeypatch, command):
    for name in ("optuna", "stable_baselines3"):
        monkeypatch.setitem(sys.modules, name, None)
    status, _, error = cli(*command)
    assert (status, 'pip install ".[rl]"' in error) == (2, True)
