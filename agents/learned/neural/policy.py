"""The policy `neural`: one control step for all the drones of a batch."""

from typing import Any

import numpy as np

from ffmpcc_env import InputError
from ffmpcc_env.compiler import Array, Indices
from ffmpcc_env.core.ragged import RaggedArray, unique_by_identity
from ffmpcc_env.core.schema import CONTROL_RATE
from ffmpcc_env.envs.flat import Floats

from ...mpc.estimation import estimator
from ...mpc.estimation.identification import initial_hypotheses
from ...policy.batch import BatchPolicy
from ...policy.observations import ObservationBatch
from ..compatibility import warn_if_rate_differs
from ..network import NetworkSet
from .commands import controls_and_plans
from .derivatives import Jacobians, fill_jacobians
from .encounters import encounter_inputs
from .features import neighbour_inputs, own_inputs
from .lane_table import make_table, table_key
from .memory import initial_memories, update_memories
from .networks import SIZES, NetworkInputs, NetworkOutputs, run_networks

__all__ = ["SIZES", "Neural", "policy_of"]


class Neural(BatchPolicy):
    """FF-MPCC's state estimator, followed by networks in place of its formation fit, its detours and its solver.

    Attributes:
        weights: the five networks.
        memories: the `DroneMemory` of each drone.
        last_inputs: what the networks read at the last step.
    """

    control_modes = ("rates", "rotors")
    training_rate = CONTROL_RATE

    def __init__(self, weights: NetworkSet) -> None:
        self.weights = weights

    def describe(self) -> dict[str, Any]:
        """Return what the weights file says about the training."""
        return self.weights.about

    def diagnostics(self) -> dict[str, Array]:
        """Return each drone's estimate of its latency (s), for the recording."""
        return {"latency": self.memories["latency"].copy()}

    def _start(self, rows: int) -> None:
        warn_if_rate_differs(self, self._period)
        briefings, index_of_world = unique_by_identity(self._briefings)
        self._initial_memories = np.array([initial_memories(each) for each in briefings])[index_of_world].ravel()
        self.memories = np.zeros_like(self._initial_memories)
        keys = [table_key(each) for each in briefings]
        self._tables = RaggedArray(make_table, [keys[index] for index in index_of_world])
        self._hypotheses = initial_hypotheses(None, True, self._mode)  # the latency and the vehicle are identified
        self._estimates = estimator.make_estimator_state(self._nominals, len(self._hypotheses), self._period)

    def _change_briefing(self, world: int) -> None:
        rows, briefing = slice(world * self._team, (world + 1) * self._team), self._briefings[world]
        self._estimates.nominals[rows], self._estimates.scales[rows] = estimator.scaled_vehicles(self._nominals[world])
        self._initial_memories[rows] = initial_memories(briefing)
        self._tables.put(world, table_key(briefing))

    def decide(self, batch: ObservationBatch) -> tuple[Array, Array]:
        """Return the (rows, 4) controls and the (rows, points, 3) plans."""
        return self.commands(batch.rows, run_networks(self.weights.parts, self.network_inputs(batch)))

    # The two halves of a step. A training calls them itself, and runs its own networks between them.

    def network_inputs(self, batch: ObservationBatch) -> NetworkInputs:
        """Advance the estimates and the reference points to this step, and return what the networks read."""
        (rows, own, inbox, obstacles), mode, period = batch, int(self._mode), self._period
        estimates, memories, tables = self._estimates, self.memories, self._tables.rows
        estimator.estimate(rows, own, mode, period, True, self._hypotheses, estimates)
        course = self._course_tables, tables, self._tables.spans
        update_memories(rows, own, obstacles, tuple(estimates), *course, self._initial_memories, memories, period)
        self.last_inputs = NetworkInputs(
            own_inputs(rows, memories, tables),
            neighbour_inputs(rows, inbox, memories, tables),
            encounter_inputs(rows, inbox, obstacles, memories, tables),
        )
        return self.last_inputs

    def commands(self, rows: Indices, outputs: NetworkOutputs) -> tuple[Array, Array]:
        """Return the controls and the plans of the drones `rows`, given the outputs of their networks."""
        tables, mode = self._tables.rows, int(self._mode)
        return controls_and_plans(
            rows, outputs, self._estimates, self.memories, tables, self._ranges, mode, self._period
        )

    def differentiate(self, pilot: Floats, jacobians: Jacobians) -> None:
        """Fill in the `jacobians` of the last step, given its outputs of `pilot`. Every drone must have acted."""
        tables, mode = self._tables.rows, int(self._mode)
        fill_jacobians(pilot, self._estimates, self.memories, tables, mode, self._period, jacobians)


def policy_of(weights: NetworkSet, **options: Any) -> Neural:
    """Return the policy `neural` with networks that are already loaded. Any option raises an `InputError`."""
    if options:
        raise InputError(f"neural takes no options, but was given: {', '.join(options)}.")
    return Neural(weights)
