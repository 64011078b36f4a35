import numpy as np
import pytest

from ffmpcc_env import load_scenario


class Drill:
    """An analytic flight along the path at the speed `top` t² / (1 + t²), with drone_1 flying 0.3 m too high."""

    def __init__(self, scenario="line_triangle", top=15.0):
        self.scenario, self.top = load_scenario(scenario), top
        fine = np.arange(0, 300, 0.02)
        self.arrival = fine[np.argmax(self.along(fine) >= self.scenario.course.length - np.sqrt(0.75**2 - 0.3**2))]

    def along(self, times):
        times = np.maximum(times, 0)
        return self.top * (times - np.arctan(times))

    def at(self, times):
        """The team is on the ground until -6 s, climbs, waits from -2 s, and lands from 2 s after the flight."""
        course, along = self.scenario.course, self.along(times)
        beyond = 3 * np.tanh(np.maximum(along - course.length, 0) / 3)[:, None, None]  # it brakes after the end
        onward = [course.tangent(drone, length) for drone, length in enumerate(course.lane_lengths)]
        points = course.places(along) + beyond * onward + [[0, 0, 0], [0, 0, 0.3], [0, 0, 0]]
        lift = np.clip((times + 6) / 4, 0, 1) - np.clip((times - self.arrival - 2) / 4, 0, 1)
        points[..., 2] *= (1 - np.cos(np.pi * lift[:, None])) / 2
        return points

    def logs(self, first=0.0, last=None, rate=20):
        """Rows of t, x, y, z for each drone."""
        times = np.arange(first, self.arrival + 0.05 if last is None else last, 1 / rate)
        return [np.column_stack([times, track]) for track in self.at(times).swapaxes(0, 1)]

    def check(self, recording, seconds=0.021, share=0.02):
        metrics = recording.metrics
        assert metrics["completion_time"] == pytest.approx(self.arrival, abs=seconds)
        assert (metrics["sfte"], metrics["path_error_mean"]) == pytest.approx((0.2, 0.1), rel=share)
        assert metrics["max_speed"] == pytest.approx(self.top / (1 + self.arrival**-2), rel=2 * share)


@pytest.fixture(scope="session")
def make_drill():
    return Drill


@pytest.fixture(scope="session")
def drill():
    return Drill()
