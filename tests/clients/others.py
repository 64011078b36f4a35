"""BenchMARL, skrl and Minari, as `make clients` tries them. Each gets a few steps, over more than one flight."""

import gymnasium
import minari
import numpy as np
import torch
from benchmarl.algorithms import MappoConfig
from benchmarl.environments.pettingzoo.common import PettingZooClass
from benchmarl.experiment import Experiment, ExperimentConfig
from benchmarl.models import MlpConfig
from skrl.envs.wrappers.torch import wrap_env
from skrl.utils.runner.torch import Runner
from torchrl.envs import PettingZooWrapper

import ffmpcc_agents
import ffmpcc_env

torch.set_num_threads(1)
OPTIONS = {"control": "rates", "flat": True, "infos": "numeric", "max_cycles": 10}


class Formation(PettingZooClass):
    """A BenchMARL task. Its `config` holds the arguments of `parallel_env`."""

    def get_env_fun(self, num_envs, continuous_actions, seed, device):
        return lambda: PettingZooWrapper(
            ffmpcc_env.parallel_env(**self.config), return_state=True, seed=seed, device=device
        )

    def supports_continuous_actions(self):
        return True

    def has_render(self, env):
        return False


def weights(module):
    return torch.cat([each.detach().flatten() for each in module.parameters()])


def test_benchmarl_trains_and_evaluates_mappo(tmp_path):
    config = ExperimentConfig.get_from_yaml()
    config.max_n_iters, config.max_n_frames, config.loggers, config.save_folder = 2, None, [], str(tmp_path)
    config.on_policy_collected_frames_per_batch = config.on_policy_minibatch_size = config.evaluation_interval = 40
    config.on_policy_n_envs_per_worker = config.on_policy_n_minibatch_iters = config.evaluation_episodes = 2
    task = Formation("line_triangle", {"scenario": "line_triangle", **OPTIONS})
    experiment = Experiment(task, MappoConfig.get_from_yaml(), MlpConfig.get_from_yaml(), seed=0, config=config)
    before = weights(experiment.policy)
    experiment.run()
    assert experiment.total_frames == 80 and np.isfinite(experiment.mean_return)
    assert not torch.equal(before, weights(experiment.policy))


def test_skrl_trains_mappo_and_its_actor_flies(tmp_path):
    def model(kind, given, output):
        return {
            "class": kind,
            "network": [{"name": "net", "input": given, "layers": [16], "activations": "tanh"}],
            "output": output,
        }

    # skrl refuses its own default for this, an empty table.
    unscheduled = {"learning_rate_scheduler_kwargs": {f"drone_{drone}": {} for drone in range(3)}}
    settings = {
        "seed": 0,
        "models": {
            "separate": True,
            "policy": model("GaussianMixin", "OBSERVATIONS", "ACTIONS"),
            "value": model("DeterministicMixin", "STATES", "ONE"),
        },
        "memory": {"class": "RandomMemory", "memory_size": -1},
        "agent": {"class": "MAPPO", "rollouts": 16, **unscheduled, "experiment": {"directory": str(tmp_path)}},
        "trainer": {
            "class": "SequentialTrainer",
            "timesteps": 32,
            "headless": True,
            "disable_progressbar": True,
            "close_environment_at_exit": False,
        },
    }
    runner = Runner(wrap_env(ffmpcc_env.parallel_env("line_triangle", **OPTIONS), "pettingzoo"), settings)
    actor = runner.agent.models["drone_0"]["policy"]
    before = weights(actor)
    runner.run()
    assert not torch.equal(before, weights(actor))
    policy = ffmpcc_agents.from_flat(lambda seen: actor.compute({"observations": torch.as_tensor(seen)})[0], "rates")
    assert len(ffmpcc_agents.fly(policy, "line_triangle").state) > 10


def test_minari_stores_the_infos_and_recovers_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(gymnasium.make("ffmpcc/Formation-v0", **OPTIONS), record_infos=True)
    hover, errors = np.zeros(12, np.float32), []
    for _ in range(4):
        env.reset()  # with a seed of Minari's
        errors.append([env.step(hover)[4] for _ in range(10)][-1]["sfte"])
    env.create_dataset("ffmpcc/hover-v0")
    dataset = minari.load_dataset("ffmpcc/hover-v0")
    assert [episode.infos["sfte"][-1] for episode in dataset] == errors and min(errors) > 0
    seed = next(iter(dataset.storage.get_episode_metadata([0])))["seed"]
    np.testing.assert_array_equal(dataset.recover_environment().reset(seed=seed)[0], dataset[0].observations[0])
