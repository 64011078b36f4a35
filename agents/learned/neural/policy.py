"""`neural`, for all the drones of a batch."""

from typing import Any

import numpy as np

from ffmpcc_env import InputError
from ffmpcc_env.compiler import Array
from ffmpcc_env.core.ragged import RaggedArray, unique_by_identity
from ffmpcc_env.core.schema import CONTROL_RATE
from ffmpcc_env.envs.flat import Floats

from ...mpc.estimation import estimator
from ...mpc.estimation.identification import initial_hypotheses
from ...policy.batch import BatchPolicy
from ...policy.observations import ObservationBatch
from ..compatibility import warn_if_rate_differs
from ..network import NetworkSet
from .commands import command
from .course_table import key_of, make_table
from .encounters import threat_inputs
from .features import neighbour_inputs, own_inputs, pace_slopes
from .memory import briefed, update_pilots
from .networks import SIZES, Senses, run_networks

__all__ = ["SIZES", "NeuralPolicy", "policy_of"]


class NeuralPolicy(BatchPolicy):
    """FF-MPCC's estimator, and then networks in place of its formation fit, its detours and its solver.

    Attributes:
        weights: a training may replace them in flight.
        pilots: what each drone remembers.
        senses: what the networks read at the last step.
    """

    control_modes = ("rates", "rotors")
    training_rate = CONTROL_RATE

    def __init__(self, weights: NetworkSet) -> None:
        self.weights = weights

    def describe(self) -> dict[str, Any]:
        return self.weights.about

    def diagnostics(self) -> dict[str, Array]:
        return {"latency": self.pilots["latency"].copy()}

    def _start(self, rows: int) -> None:
        warn_if_rate_differs(self, self._period)
        briefings, places = unique_by_identity(self._briefings)
        self._briefed = np.array([briefed(each) for each in briefings])[places].ravel()
        self.pilots = np.zeros_like(self._briefed)
        keys = [key_of(each) for each in briefings]
        self._tables = RaggedArray(make_table, [keys[place] for place in places])
        self._first = initial_hypotheses(None, True, self._mode)
        self._beliefs = estimator.make_estimator_state(self._nominals, len(self._first), self._period)

    def _change_briefing(self, world: int) -> None:
        rows, briefing = slice(world * self._team, (world + 1) * self._team), self._briefings[world]
        self._beliefs.nominals[rows], self._beliefs.scales[rows] = estimator.scaled_vehicles(self._nominals[world])
        self._briefed[rows] = briefed(briefing)
        self._tables.put(world, key_of(briefing))

    def decide(self, seen: ObservationBatch) -> tuple[Array, Array]:
        (rows, own, inbox, obstacles), mode, period = seen, int(self._mode), self._period
        beliefs, pilots, table = self._beliefs, self.pilots, self._tables.rows
        estimator.estimate(rows, own, mode, period, True, self._first, beliefs)
        course = self._course_tables, table, self._tables.spans
        update_pilots(rows, own, obstacles, tuple(beliefs), *course, self._briefed, pilots, period)
        self.senses = Senses(
            own_inputs(rows, pilots, table),
            neighbour_inputs(rows, inbox, pilots, table),
            threat_inputs(rows, inbox, obstacles, pilots, table),
        )
        outputs = run_networks(self.weights.parts, self.senses)
        return command(rows, outputs, beliefs, pilots, table, self._ranges, mode, period)

    def pace_slopes(self) -> Floats:
        """How the last step's own inputs depend on the point that each drone follows, for training."""
        return pace_slopes(self.pilots, self._tables.rows, self.senses.own)


def policy_of(weights: NetworkSet, **options: Any) -> NeuralPolicy:
    if options:
        raise InputError(f"neural takes no options, but was given: {', '.join(options)}.")
    return NeuralPolicy(weights)
