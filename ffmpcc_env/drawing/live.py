"""Rendering an environment as it flies."""

from collections import deque
from typing import Any

import numpy as np

from ..compiler import Array
from ..core.schema import POSITION, VELOCITY
from ..files.errors import InputError
from ..world.world import World, sample
from .scene import TRAIL, Hit, Moment, hits_in_step


class LiveView:
    """Keeps the trail, draws on request, and in "human" mode shows each frame in a window, in real time."""

    def __init__(self, world: World, human: bool, index: int = 0) -> None:
        self._world, self._human, self._index = world, human, index
        self._trail: deque[Array] = deque(maxlen=round(TRAIL / world.period))
        self._camera: Any = None
        self._anew = True  # a flight has begun, perhaps on another course or in another forest
        self._clock: Any = None
        if human:
            _pygame()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_camera": None, "_clock": None}

    def note(self) -> None:
        """Call after each reset and each step."""
        if self._world.flights["step"][self._index] == 0:
            self._trail.clear()
            self._anew = True
        self._trail.append(self._world.drones["state"][self._index, :, POSITION].copy())
        if self._human:
            self.render()

    def render(self) -> Any:
        from .rendering.renderer import Renderer

        world, index = self._world, self._index
        scenario, flight, trail = world.scenarios[index], world.flights[index], np.array(self._trail)
        if self._camera is None or (self._anew and (scenario.obstacles or scenario is not self._camera.scenario)):
            self._camera = Renderer(scenario, world.obstacles(index))
        self._anew, now, time = False, sample(world, index), float(flight["step"]) * world.period
        hits: tuple[Hit, ...] = ()
        if flight["obstacles"] and flight["min_clearance"] <= 0:
            before = trail[-1] - world.period * now["state"][:, VELOCITY]  # if the trail lacks the last control step
            tracks = (trail, np.array([before, trail[-1]]))
            hits = next(filter(None, (hits_in_step(scenario, world.obstacles(index), each) for each in tracks)), ())
        frame = self._camera.frame(Moment(time, now["state"], now["progress"], now["plan"], trail, hits))
        if not self._human:
            return frame
        pygame = _pygame()
        if self._clock is None or pygame.display.get_surface() is None:
            pygame.display.init()
            pygame.display.set_mode(frame.shape[1::-1])
            pygame.display.set_caption("ffmpcc")
            self._clock = pygame.time.Clock()
        if any(event.type == pygame.QUIT for event in pygame.event.get()):  # the flight goes on without its window
            self._human = False
            return self.close()
        pygame.surfarray.blit_array(pygame.display.get_surface(), frame.swapaxes(0, 1))
        pygame.display.flip()
        self._clock.tick(1 / self._world.period)
        return None

    def close(self) -> None:
        if self._clock is not None:
            _pygame().display.quit()
            self._clock = None


def _pygame() -> Any:
    try:
        import pygame
    except ImportError:
        raise InputError('a window needs pygame. In a checkout of ffmpcc, run: pip install ".[video]"') from None
    return pygame
