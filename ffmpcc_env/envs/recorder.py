"""Collect the samples of a flight while it is flown, and turn them into a `Recording`."""

from typing import Any

import numpy as np

from ..compiler import Array
from ..files.storage import package_versions
from ..recording.recording import Recording
from ..simulators.bridge import SimulatorBridge
from ..world.world import World, sample


class Recorder:
    """Records every control step of the first world of a batch."""

    def __init__(self, world: World, bridge: SimulatorBridge | None = None) -> None:
        self._world, self._bridge = world, bridge
        self.clear()

    def clear(self) -> None:
        """Forget all samples, for a new flight."""
        self._samples: list[dict[str, Array]] = []
        self._controls: list[Array] = []  # one for each step, so one fewer than the samples
        self._forces: list[Array] = []

    def add(self) -> None:
        """Record the world's present state, and the control and the forces that led to it."""
        world = self._world
        if self._samples:  # a step has led to this sample
            self._controls.append(world.drones["control"][0].copy())
            if world.forces:
                self._forces.append(world.last_forces[0])
        self._samples.append(sample(world))

    def recording(self) -> Recording:
        """Return the flight so far."""
        world, flight = self._world, self._world.flights[0]
        arrays: dict[str, Any] = {name: np.array([row[name] for row in self._samples]) for name in self._samples[0]}
        return Recording(
            world.scenarios[0],
            world.control,
            int(flight["seed"]),
            int(flight["episode"]),
            world.metrics(0),
            **arrays,
            versions=package_versions() | (self._bridge.versions if self._bridge else {}),
            control_period=world.period,
            simulator=self._bridge.name if self._bridge else None,
            obstacles=world.obstacles(0),
            controls=self._series(self._controls, 4),
            forces=self._series(self._forces, 3) if world.forces else None,
        )

    def _series(self, steps: list[Array], size: int) -> Array:
        """Stack a (drones, size) array for each step into a time series. The last sample has no step, so it is NaN."""
        return np.array([*steps, np.full((self._world.team, size), np.nan)])
