"""Rendering an environment as it flies."""

from collections import deque
from typing import Any

import numpy as np

from ..files.errors import InputError
from ..numerics.compiling import Array
from ..numerics.layout import CONTROL_PERIOD, POSITION
from ..world.sample import sample
from ..world.world import World
from .scene import TRAIL_STEPS, Moment


class LiveView:
    """Keeps the trail, draws on request, and in "human" mode shows each frame in a window, in real time."""

    def __init__(self, world: World, human: bool) -> None:
        self._world, self._human = world, human
        self._trail: deque[Array] = deque(maxlen=TRAIL_STEPS)
        self._camera: Any = None
        self._clock: Any = None
        if human:
            _pygame()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_camera": None, "_clock": None}

    def note(self) -> None:
        """Call after each reset and each step."""
        if self._world.flights["step"][0] == 0:
            self._trail.clear()
        self._trail.append(self._world.drones["state"][0, :, POSITION].copy())
        if self._human:
            self.render()

    def render(self) -> Any:
        from .camera import Camera

        self._camera = self._camera or Camera(self._world.briefings[0].course)
        now, time = sample(self._world), float(self._world.flights["step"][0]) * CONTROL_PERIOD
        frame = self._camera.frame(Moment(time, now["state"], now["progress"], now["plan"], np.array(self._trail)))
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
        self._clock.tick(1 / CONTROL_PERIOD)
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
