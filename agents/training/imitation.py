"""Starting a controller from FF-MPCC's example."""

from typing import Any

import numpy as np
import torch

from ffmpcc_env.internal import OWN_PARTS, OWN_SIZE

from ..benchmark.progress import progress_bar
from ..flying.demonstrations import demonstrations
from ..flying.registry import make
from .curriculum import training_scenarios

NOISE, EPOCHS, BATCH = 0.2, 12, 1024


def imitate(policy: Any, flights: int, seed: int, threads: int) -> None:
    """Fit the actor's mean to FF-MPCC's controls, recorded while noise pushes it off its plans."""
    scenarios = training_scenarios(flights, seed, ("paper",))
    with progress_bar("Demonstrating", 1.0) as show:
        teacher = make("ffmpcc", threads=threads)
        shown = demonstrations(teacher, scenarios, seed=seed, noise=NOISE, control="rates", on_step=show)
        show(1.0)
    observations, actions = shown["observations"][shown["arrived"], :OWN_SIZE], shown["actions"][shown["arrived"]]
    # Given its last control, a student learns to repeat it. The world's x axis tells it nothing.
    unused = np.r_[OWN_PARTS["control"], OWN_PARTS["world_x"]]
    observations[:, unused] = 0
    actor = torch.nn.Sequential(policy.mlp_extractor.policy_net, policy.action_net)
    inputs, targets = torch.from_numpy(observations), torch.from_numpy(actions)
    optimiser = torch.optim.Adam(actor.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, EPOCHS)
    with progress_bar("Imitating", EPOCHS) as show:
        for epoch in range(EPOCHS):
            for rows in torch.split(torch.randperm(len(inputs)), BATCH):
                optimiser.zero_grad()
                torch.autograd.backward(
                    torch.nn.functional.smooth_l1_loss(actor(inputs[rows]), targets[rows], beta=0.2)
                )
                optimiser.step()
            schedule.step()
            show(epoch + 1)
    policy.mlp_extractor.policy_net[0].weight.data[:, unused] = 0
