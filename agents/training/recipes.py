"""The tasks of `ffmpcc train`: each one's learner, and how long it trains."""

from ..integrations.adapters import require_rl_extra
from .learner import Learner, Recipe, TrainingSettings


def _tuner(run: TrainingSettings) -> Learner:
    require_rl_extra("stable_baselines3")
    from . import ppo

    return ppo.PpoLearner(ppo.TUNER, run)


def _controller(run: TrainingSettings) -> Learner:
    require_rl_extra("stable_baselines3")
    from . import ppo

    return ppo.PpoLearner(ppo.CONTROLLER, run)


def _neural(run: TrainingSettings) -> Learner:
    from .neural.learner import NeuralLearner

    return NeuralLearner(run)


def _adaptive(run: TrainingSettings) -> Learner:
    from .adaptive import EvolutionStrategyLearner

    return EvolutionStrategyLearner(run)


RECIPES = {
    "neural": Recipe(
        _neural, steps=28_000_000, quick_steps=3_500_000, scenarios=96, curves=("cost", "arrived", "sfte")
    ),
    "adaptive": Recipe(_adaptive, steps=2_700_000, quick_steps=1_200_000, scenarios=32, curves=("cost", "sfte")),
    "tuner": Recipe(_tuner, steps=1_100_000, quick_steps=288_000, scenarios=100, curves=("cost", "sfte")),
    "controller": Recipe(
        _controller, steps=50_000_000, quick_steps=5_000_000, scenarios=512, curves=("cost", "arrived", "sfte")
    ),
}
