import numpy as np
import pytest

import ffmpcc_agents
from ffmpcc_agents.solvers.interface import Batch


@pytest.fixture(scope="session")
def recorded():
    """The problems of a few flights, among them a capped drone, a near collision and field conditions."""
    policy, batches = ffmpcc_agents.make("ffmpcc"), []
    solver = policy._ready_solver()

    class Spy:
        def solve(self, batch):
            batches.append([array.copy() for array in batch])
            return solver.solve(batch)

    policy._solver = Spy()
    for scenario, conditions in (("sine_slow_member", "field"), ("swap", "paper"), ("spiral_triangle_line", "paper")):
        ffmpcc_agents.fly(policy, scenario, conditions=conditions)
    everything = [np.concatenate(arrays) for arrays in zip(*batches, strict=True)]
    chosen = np.random.default_rng(0).permutation(len(everything[0]))[:1200]
    return lambda rows=slice(None): Batch(*(array[chosen[rows]] for array in everything))
