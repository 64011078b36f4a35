"""The tasks of `ffmpcc train`, each with its learner and its default length.

A learner's module is imported only when it is needed, so only two tasks load Stable-Baselines3.
"""

from ..integrations.adapters import require_rl_extra
from .learner import Learner, Recipe, TrainingSettings


def _tuner(settings: TrainingSettings) -> Learner:
    require_rl_extra("stable_baselines3")
    from . import ppo

    return ppo.PpoLearner(ppo.TUNER, settings)


def _controller(settings: TrainingSettings) -> Learner:
    require_rl_extra("stable_baselines3")
    from . import ppo

    return ppo.PpoLearner(ppo.CONTROLLER, settings)


def _neural(settings: TrainingSettings) -> Learner:
    from .neural.learner import NeuralLearner

    return NeuralLearner(settings)


def _mappo(settings: TrainingSettings) -> Learner:
    from .mappo import MappoLearner

    return MappoLearner(settings)


def _adaptive(settings: TrainingSettings) -> Learner:
    from .adaptive import EvolutionStrategyLearner

    return EvolutionStrategyLearner(settings)


RECIPES = {
    "neural": Recipe(
        _neural,
        steps=7_000_000,
        quick_steps=900_000,
        scenarios=96,
        curves=("cost", "arrived", "sfte"),
        earlier_steps=(28_000_000, 3_500_000),
    ),
    "mappo": Recipe(
        _mappo, steps=60_000_000, quick_steps=15_000_000, scenarios=256, curves=("cost", "arrived", "sfte")
    ),
    "adaptive": Recipe(_adaptive, steps=2_700_000, quick_steps=1_200_000, scenarios=32, curves=("cost", "sfte")),
    "tuner": Recipe(_tuner, steps=1_100_000, quick_steps=288_000, scenarios=100, curves=("cost", "sfte")),
    "controller": Recipe(
        _controller, steps=50_000_000, quick_steps=5_000_000, scenarios=512, curves=("cost", "arrived", "sfte")
    ),
}
