"""Rendering of an environment while it runs, for `render_mode="rgb_array"` and `render_mode="human"`."""

from collections import deque
from typing import Any

import numpy as np

from ..compiler import Array
from ..core.schema import POSITION, VELOCITY
from ..files.errors import InputError
from ..world.world import World, sample
from .scene import TRAIL_DURATION, Hit, Snapshot, hits_in_step


class LiveView:
    """Renders the flight with this `index` in the batch `world`. With `human`, a window shows it in real time."""

    def __init__(self, world: World, human: bool, index: int = 0) -> None:
        self._world, self._human, self._index = world, human, index
        self._trail: deque[Array] = deque(maxlen=round(TRAIL_DURATION / world.period))
        self._renderer: Any = None
        self._is_new_flight = True  # a new flight may have another course or another forest
        self._clock: Any = None
        if human:
            _pygame()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_renderer": None, "_clock": None}

    def note(self) -> None:
        """Record the drones' positions for their trails. Call this after every reset and every step."""
        if self._world.flights["step"][self._index] == 0:
            self._trail.clear()
            self._is_new_flight = True
        self._trail.append(self._world.drones["state"][self._index, :, POSITION].copy())
        if self._human:
            self.render()

    def render(self) -> Any:
        """Return the current frame as (height, width, 3) bytes, or show it in the window and return None."""
        from .rendering.renderer import Renderer

        world, index = self._world, self._index
        scenario = world.scenarios[index]
        flight = world.flights[index]
        trail = np.array(self._trail)
        if self._renderer is None or (
            self._is_new_flight and (scenario.obstacles or scenario is not self._renderer.scenario)
        ):
            self._renderer = Renderer(scenario, world.obstacles(index))
        self._is_new_flight = False
        now = sample(world, index)
        time = float(flight["step"]) * world.period
        hits: tuple[Hit, ...] = ()
        if flight["obstacles"] and flight["min_clearance"] <= 0:
            # In case the trail lacks the last control step.
            before = trail[-1] - world.period * now["state"][:, VELOCITY]
            tracks = (trail, np.array([before, trail[-1]]))
            hits = next(filter(None, (hits_in_step(scenario, world.obstacles(index), each) for each in tracks)), ())
        frame = self._renderer.frame(Snapshot(time, now["state"], now["progress"], now["plan"], trail, hits))
        if not self._human:
            return frame
        pygame = _pygame()
        if self._clock is None or pygame.display.get_surface() is None:
            pygame.display.init()
            pygame.display.set_mode(frame.shape[1::-1])
            pygame.display.set_caption("ffmpcc")
            self._clock = pygame.time.Clock()
        # The user closed the window; the flight continues.
        if any(event.type == pygame.QUIT for event in pygame.event.get()):
            self._human = False
            return self.close()
        pygame.surfarray.blit_array(pygame.display.get_surface(), frame.swapaxes(0, 1))
        pygame.display.flip()
        self._clock.tick(1 / self._world.period)
        return None

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._clock is not None:
            _pygame().display.quit()
            self._clock = None


def _pygame() -> Any:
    """Import pygame, or raise an error that says how to install it."""
    try:
        import pygame
    except ImportError:
        raise InputError('a window needs pygame. In a checkout of ffmpcc, run: pip install ".[video]"') from None
    return pygame
