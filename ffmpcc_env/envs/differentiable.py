"""A vector environment whose steps can be traced, so that a gradient can be taken back through them.

The world runs its usual step. A `Trace` makes each of the kernel calls on a `Tape`, for which the compiler generates
the kernel's derivative. So nothing here repeats the dynamics, a sensor, a view or a reward. `ffmpcc_agents` connects
the traces to PyTorch.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..compiler import Array, Indices, Mask
from ..compiler.derivatives import Adjoints, Tape, TapeMemory
from ..core.tracing import TRACER
from ..obstacles.solids import OBSTACLE
from ..world.evaluation.clearance import update_clearances
from ..world.evaluation.penalised_obstacles import find_penalised_obstacles, measure_clearances
from ..world.reset import reset_world
from ..world.sensors.obstacles import list_in_sight
from ..world.world import World
from .flat import SHOWN_OBSTACLES, add_listed_obstacles, add_obstacles_in_sight
from .infos import Infos
from .vector import FormationVectorEnv
from .views import FlatView

__all__ = ["CONSTANTS", "Adjoints", "Source", "TapeMemory", "Trace", "TracedVectorEnv"]

# The kernels' parameters and the records' fields that get no adjoints. Leaving a name out costs only time.
CONSTANTS = frozenset(
    # No action changes these: the scenario, what was drawn for the flight, the clocks, and the random processes.
    {"bodies", "courses", "events", "layout_records", "nominals", "obstacles", "parameters", "ranges", "weights"}
    | {"actuation_delay", "motor_decay", "sensing_delay", "thrust_limit"}
    | {"age", "ages", "arrivals", "clocks", "heard", "id", "round_ages", "time"}
    | {"attitude_drift", "buffeting", "gust", "position_drift", "velocity_drift"}
    # No observation or reward is computed from these, which are metrics or only decide the outcome.
    | {"mapde_sum", "max_speed", "min_separation", "path_error_max", "path_error_sum", "separation", "sfte_sum"}
    | {"shape_error_sum"}
)

Source = tuple[NDArray[Any], str | None]  # where the kernels wrote a result: an array, and a field if it has records


class Trace:
    """The record of one step or reset of a batch of worlds. It is the `Tracer` during that step.

    Attributes:
        tape: the kernel calls. `tape.backward` takes a gradient back through the step.
    """

    def __init__(self, world: World, memory: TapeMemory) -> None:
        self.tape, self._world = Tape(CONSTANTS, memory), world
        self._results: list[Array] = []

    def run(self, call: partial[None]) -> None:
        """Make a kernel call and record it.

        The searches for obstacles are not in the language that can be differentiated. But which obstacles they find has
        no gradient anyway, so only what is computed from those obstacles is recorded.
        """
        if call.func is reset_world:
            call()
            self.tape.add_pullback(partial(_clear_worlds, call.args[0], len(self._world), self._results))
        elif call.func is update_clearances:
            call()
            self._record_clearances(call.args[0])
        elif call.func is add_obstacles_in_sight:
            self._record_obstacle_entries(*call.args[1:3])
        else:
            self.tape.run(call)

    def note_copy(self, target: NDArray[Any], into: Any, source: NDArray[Any], entries: Any) -> None:
        def pullback(adjoints: Adjoints) -> None:
            after, before = (adjoints.of(each)[..., None].view(np.float64) for each in (target, source))
            before[entries] += after[into]

        self.tape.add_pullback(pullback)

    def keep_across_resets(self, result: Array) -> None:
        """Mark an array as a result of the step, which a reset later in the same step does not overwrite."""
        self._results.append(result)

    def _record_clearances(self, worlds: Indices) -> None:
        world, nearest = self._world, np.zeros(self._world.own.shape, OBSTACLE)
        assert world.obstacle_tables
        tables, drones = world.obstacle_tables.tables, (world.drones, world.drone_metrics)
        find_penalised_obstacles(worlds, world.flights, *tables, *drones, nearest)
        self.tape.run(partial(measure_clearances, worlds, tables[0], nearest, *drones))

    def _record_obstacle_entries(self, flat: NDArray[np.float32], frames: Array) -> None:
        world, count = self._world, self._world.own.size
        assert world.obstacle_tables
        shown = np.zeros((count, SHOWN_OBSTACLES), OBSTACLE)
        sensing = (world.flights, world.parameters, world.sensors, *world.obstacle_tables.tables)
        list_in_sight(np.arange(count), *sensing, shown)
        self.tape.run(partial(add_listed_obstacles, flat.reshape(count, -1), frames, world.own.reshape(count), shown))


def _clear_worlds(worlds: Indices, count: int, kept: list[Array], adjoints: Adjoints) -> None:
    """Take a gradient back through a reset of some of the `count` worlds: clear their rows of all the adjoints.

    An array that a kernel writes to has one row for each world, or for each drone of each world.
    """
    for array, memory, _ in adjoints:
        if memory.size and len(array) % count == 0 and not any(array is each for each in kept):
            memory.reshape(count, -1)[worlds] = 0


class TracedVectorEnv(FormationVectorEnv):
    """A `FormationVectorEnv` that can trace its steps, and tell in which arrays the kernels leave each result."""

    _trace: Trace | None = None
    rewards: Array  # (worlds, drones): each drone's reward in the last step
    terms: Array  # (worlds, drones, terms): the terms of those rewards

    @contextmanager
    def tracing(self, memory: TapeMemory) -> Iterator[Trace]:
        """Trace the step or the reset that is done inside the `with` block, into this memory."""
        self._trace = trace = Trace(self._world, memory)
        previous = TRACER.set(trace)
        try:
            yield trace
        finally:
            TRACER.reset(previous)
            self._trace = None

    def drone_field(self, name: str) -> Source:
        """Return the source of a field of the drones' true state."""
        return self._world.checked_started().drones, name

    def sources(self, observations: Any) -> dict[tuple[str, ...], Source]:
        """Return the source of each array in the present observations that has a gradient, by its path of keys."""
        if isinstance(self._view, FlatView):
            return {(): (observations, None)}
        own, inbox = self._world.own, self._world.lazy_channels.inbox
        sources: dict[tuple[str, ...], Source] = {(key,): (own, key) for key in own.dtype.names}
        for key in observations["neighbours"]:
            learned = self._world.learned_messages
            sources["neighbours", key] = (learned.received, None) if learned and key == "message" else (inbox, key)
        return {path: source for path, source in sources.items() if path[-1] not in CONSTANTS}

    def _results(self, stepped: Mask, ended: Mask, terms: Array) -> tuple[Any, Array, Mask, Mask, Infos]:
        if self._trace:
            self._trace.keep_across_resets(terms)
        self.terms, self.rewards = terms, terms.sum(axis=-1)
        return super()._results(stepped, ended, terms)
