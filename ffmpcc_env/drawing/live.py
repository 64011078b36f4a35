"""Rendering an environment as it flies."""

from collections import deque
from typing import Any

import numpy as np

from ..course.course import Course
from ..files.errors import InputError
from ..numerics.compiling import Array
from ..numerics.layout import POSITION
from ..world.sample import sample
from ..world.world import World
from .scene import TRAIL, Moment


class LiveView:
    """Keeps the trail, draws on request, and in "human" mode shows each frame in a window, in real time."""

    def __init__(self, world: World, human: bool, index: int = 0) -> None:
        self._world, self._human, self._index = world, human, index
        self._course: Course | None = None
        self._trail: deque[Array] = deque(maxlen=round(TRAIL / world.period))
        self._camera: Any = None
        self._clock: Any = None
        if human:
            _pygame()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_camera": None, "_clock": None}

    def note(self) -> None:
        """Call after each reset and each step."""
        if self._world.flights["step"][self._index] == 0:
            self._trail.clear()
        self._trail.append(self._world.drones["state"][self._index, :, POSITION].copy())
        if self._human:
            self.render()

    def render(self) -> Any:
        from .camera import Camera

        course = self._world.briefings[self._index].course
        if self._camera is None or course is not self._course:
            self._camera, self._course = Camera(course), course
        now, time = (
            sample(self._world, self._index),
            float(self._world.flights["step"][self._index]) * self._world.period,
        )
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
