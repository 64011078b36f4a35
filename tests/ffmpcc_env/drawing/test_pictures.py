import copy

import gymnasium
import imageio_ffmpeg
import numpy as np
import pygame
import pytest
from PIL import Image, ImageColor
from scipy.spatial.transform import Rotation

from ffmpcc_agents import fly
from ffmpcc_env import InputError, load_scenario, parallel_env
from ffmpcc_env.drawing.scene import body_axes, colour, fitted_shape


@pytest.fixture(scope="module")
def flight(make_scenario):
    return fly("ffmpcc", make_scenario(name="costs $5 \\frac{$"))


def test_a_frame_shows_each_drone_and_changes_as_they_fly():
    env = parallel_env("spiral_triangle", control="velocity", render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    assert (first.shape, first.dtype) == ((400, 640, 3), np.uint8)
    for drone in range(3):
        assert (first == ImageColor.getrgb(colour(drone))).all(axis=-1).sum() > 20
    for _ in range(20):
        env.step(dict.fromkeys(env.agents, (5, 0, 0, 0)))
    assert (env.render() != first).any(axis=-1).sum() > 1000
    np.testing.assert_array_equal(copy.deepcopy(env).render(), env.render())


def test_the_window_shows_the_same_frames(monkeypatch, hover):
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    window, array = (
        parallel_env("line_triangle", control="velocity", render_mode=mode) for mode in ("human", "rgb_array")
    )
    for env in (window, array):
        env.reset(seed=0)
        hover(env)
    np.testing.assert_array_equal(pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1), array.render())
    window.close()
    assert not pygame.display.get_init()


def test_gymnasiums_recorder_makes_a_video(make_scenario, tmp_path):
    env = gymnasium.make("ffmpcc/Formation-v0", scenario=make_scenario(), render_mode="rgb_array")
    env = gymnasium.wrappers.RecordVideo(env, str(tmp_path / "videos"))
    env.reset(seed=0)
    for _ in range(9):
        env.step(np.zeros(12, np.float32))
    env.close()
    assert imageio_ffmpeg.count_frames_and_secs(next(tmp_path.glob("videos/*.mp4")))[0] == 10


def test_videos_of_a_recording_last_as_long_as_the_flight(flight, tmp_path):
    for name in ("flight.gif", "flight.mp4"):
        flight.to_video(tmp_path / name, size=(160, 100))
    with Image.open(tmp_path / "flight.gif") as gif:
        assert gif.n_frames * gif.info["duration"] / 1000 == pytest.approx(flight.time[-1], abs=0.1)
    assert imageio_ffmpeg.count_frames_and_secs(tmp_path / "flight.mp4")[1] == pytest.approx(flight.time[-1], abs=0.1)
    with pytest.raises(InputError, match="must end in"):
        flight.to_video(tmp_path / "flight.avi")


def test_scenarios_and_recordings_show_themselves_with_equal_axes(flight):
    for thing in (flight, flight.scenario):
        assert thing._repr_png_().startswith(b"\x89PNG")
        assert (thing.plot().axes[0].get_aspect(), thing.plot().axes[0].get_xlabel()) == (1, "x (m)")


def test_the_drawn_attitude_and_fit_are_the_true_ones():
    turns = Rotation.random(5, rng=0)
    np.testing.assert_allclose(body_axes(turns.as_quat(scalar_first=True)), turns.inv().as_matrix(), atol=1e-12)
    course = load_scenario("line_triangle").course
    turned = Rotation.from_euler("z", 1).apply(course.shape(0.0))
    np.testing.assert_allclose(fitted_shape(course, 1.3 * turned + 7, np.zeros(3)), turned + 7, atol=1e-9)
