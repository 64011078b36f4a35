import copy
import dataclasses

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image, ImageColor

from ffmpcc_agents import fly
from ffmpcc_env import parallel_env
from ffmpcc_env.drawing.rendering.camera import Camera, CameraRig, camera_axes
from ffmpcc_env.drawing.rendering.obstacles import MAX_SHOWN, ObstacleRenderer
from ffmpcc_env.drawing.scene import BLOCK, HIT, OPENING, TRUNK, clearances, colour, hits_of, nearest_obstacles
from ffmpcc_env.drawing.video import frame_renderer
from ffmpcc_env.obstacles.bvh import make_tree, segment_distances
from ffmpcc_env.obstacles.solids import OBSTACLE, Kind
from ffmpcc_env.world.obstacles import obstacles_of

LINE = {"type": "line", "length": 30, "altitude": 10}
TRUNK_AHEAD = {"type": "cylinder", "position": [15, 2], "radius": 0.5}  # on the lane of drone_1


def red(frame):
    frame = np.asarray(frame, int)
    return (frame[..., 0] > 110) & (frame[..., 0] > 3 * frame[..., 1]) & (frame[..., 2] > frame[..., 1])


def near(frame, ink, tolerance=12):
    return np.abs(np.asarray(frame, int)[..., :3] - ImageColor.getrgb(ink)).max(axis=-1) <= tolerance


def straight_on(scenario, **options):
    """Return the environment after a flight at 10 m/s along x that ignores the obstacles."""
    env = parallel_env(scenario, control="velocity", record=True, **options)
    env.reset(seed=0)
    while env.agents:
        env.step(dict.fromkeys(env.agents, (10, 0, 0, 0)))
    return env


@pytest.fixture(scope="module")
def crash(make_scenario):
    return straight_on(make_scenario(path=LINE, obstacles=[TRUNK_AHEAD]), render_mode="rgb_array")


@pytest.fixture(scope="module")
def free(make_scenario):
    return fly("geometric", make_scenario(path=LINE))


def among(flight, entries):
    scenario = flight.scenario.replace(obstacles=entries)
    return dataclasses.replace(flight, scenario=scenario, obstacles=obstacles_of(scenario))


@pytest.mark.parametrize("seed", range(4))
def test_each_pixel_shows_the_body_that_the_referee_meets_first_along_its_ray(make_scenario, seed):
    rng = np.random.default_rng(seed)
    camera = Camera(np.array([0, 0, 9.0]), rng.uniform(-3, 3), 10.0, 64, 40)
    spots = camera.eye + rng.uniform([-4, 22, -7], [4, 26, -2], (3, 3)) @ camera_axes(camera.yaw).T
    entries = [
        {"type": "cylinder", "position": spots[0, :2].tolist(), "radius": 2, "height": 6},
        {"type": "sphere", "position": (spots[1] * [1, 1, 0] + [0, 0, 5]).tolist(), "radius": 3},
        {"type": "box", "position": (spots[2] + [0, 0, 1]).tolist(), "size": [7, 2, 4], "yaw": rng.uniform(-3, 3)},
    ]
    obstacles = obstacles_of(scenario := make_scenario(obstacles=entries))
    x, y = np.meshgrid(np.arange(64) + 0.5 - 32, camera.horizon - np.arange(40) - 0.5)
    rays = (
        np.stack([x / camera.focal, np.ones_like(x), y / camera.focal], -1).reshape(-1, 3) @ camera_axes(camera.yaw).T
    )
    points = camera.eye + np.linspace(15, 33, 200)[:, None, None] * rays
    flat = points.reshape(-1, 3)
    distances, ids = (each.reshape(200, -1) for each in segment_distances(make_tree(obstacles), 3, flat, flat))
    inside = distances <= 0
    first = np.where(inside.any(axis=0), ids[inside.argmax(axis=0), np.arange(len(rays))], -1).reshape(40, 64)
    for struck in range(3):
        image, depths = Image.new("RGB", (64, 40)), Image.new("F", (64, 40), np.inf)
        ObstacleRenderer(scenario, obstacles, np.array([0, 0, 1.0])).paint(
            image, depths, camera, np.arange(3), [struck]
        )
        pixels = np.array(image, int)
        assert (pixels.any(axis=-1) != (first >= 0)).sum() <= 4
        assert ((pixels[..., 0] > pixels[..., 1] + 40) != (first == struck)).sum() <= 4
    assert (first >= 0).sum() > 100


def test_a_hit_is_where_the_drone_first_touched_and_clearances_are_the_referees(crash, free):
    recording = crash.recording()
    (hit,) = hits_of(recording)
    assert (hit.drone, hit.obstacle) == (1, 0)
    assert np.linalg.norm(hit.position[:2] - [15, 2]) == pytest.approx(0.5 + 0.2, abs=0.002)
    assert clearances(recording).min() == pytest.approx(recording.metrics["min_clearance"], abs=1e-9)
    start = np.linalg.norm(recording.state[0, :, :2] - [15, 2], axis=1) - 0.7
    np.testing.assert_allclose(clearances(recording)[0], start)
    assert hits_of(free) == ()


def test_a_hit_shows_in_the_last_frame_alone_and_a_video_holds_that(crash, tmp_path):
    recording = crash.recording()
    frame, last = frame_renderer(recording, (640, 400)), len(recording.state) - 1
    assert red(frame(last - 1)).sum() == 0 and red(frame(last)).sum() > 2000
    np.testing.assert_array_equal(crash.render(), frame(last))
    recording.to_video(tmp_path / "hit.gif", size=(160, 100))
    with Image.open(tmp_path / "hit.gif") as gif:
        gif.seek(gif.n_frames - 1)
        assert gif.info["duration"] > 1000 and red(gif.convert("RGB")).sum() > 100


def test_each_flight_is_rendered_in_its_own_forest(make_scenario):
    scenario = make_scenario(obstacles=[{"type": "forest", "density": 0.05}])
    env, frames = parallel_env(scenario, render_mode="rgb_array"), []
    for seed in (0, 1, 0):
        env.reset(seed=seed)
        frames.append(env.render())
    assert (frames[0] != frames[1]).any(axis=-1).mean() > 0.1
    np.testing.assert_array_equal(frames[0], frames[2])
    np.testing.assert_array_equal(copy.deepcopy(env).render(), frames[2])


@pytest.mark.parametrize(
    "entry",
    [
        {"type": "box", "position": [15, 0, 500], "size": [0.2, 1e5, 1000]},
        {"type": "box", "position": [15, 0, 12], "size": [1e4, 1e4, 1]},  # a roof, between the camera and the team
        {"type": "cylinder", "position": [12, -4], "radius": 1, "height": 1e5},
        {"type": "sphere", "position": [10, -10, 16], "radius": 9},  # the camera goes through it
        {"type": "window", "position": [15, 0, 10], "size": [6, 3]},
    ],
)
def test_nothing_hides_the_team(free, entry):
    flight = among(free, [entry])
    frame, rig = frame_renderer(flight, (200, 140)), CameraRig(flight.scenario.course, 1.0, (200, 140), chasing=True)
    for step in range(0, len(flight.state), 9):
        positions, pixels = flight.state[step, :, :3], frame(step).astype(float)
        camera = rig.camera(positions, flight.progress[step])
        for drone, (x, y) in enumerate(camera.pixels(camera.local(positions)).astype(int)):
            ink, around = np.array(ImageColor.getrgb(colour(drone))), pixels[y - 3 : y + 4, x - 3 : x + 4]
            hue = (ink - ink.mean()) / np.linalg.norm(ink - ink.mean())
            assert (around @ hue).max() > 30


def test_a_scattered_team_stays_in_the_frame(free):
    rig = CameraRig(free.scenario.course, 1.0, (640, 400), chasing=True)
    for positions in np.random.default_rng(0).normal(50, 20, (50, 3, 3)):
        camera = rig.camera(positions, np.zeros(3))
        pixels = camera.pixels(camera.local(positions))
        assert (
            (pixels > 0).all() and (pixels < [640, 400]).all() and (camera.local(positions)[:, 1] > camera.near).all()
        )


def colour_at(figure, axis, point):
    if not isinstance(figure.canvas, FigureCanvasAgg):
        FigureCanvasAgg(figure).draw()
    x, y = figure.axes[axis].transData.transform(point)
    return np.asarray(figure.canvas.buffer_rgba())[-1 - int(y), int(x)]


def test_figures_show_each_kind_where_it_is_and_a_distant_one_leaves_the_view_alone(free):
    flight = among(
        free,
        [
            {"type": "cylinder", "position": [7, 6], "radius": 1},
            {"type": "sphere", "position": [13, -6, 10], "radius": 2},
            {"type": "box", "position": [26, 6, 10], "size": [6, 0.6, 4], "yaw": np.pi / 4},
            {"type": "window", "position": [21, 0, 10], "size": [7, 3]},
            {"type": "sphere", "position": [5000, 0, 10], "radius": 2},
        ],
    )
    for figure in (flight.plot(), flight.scenario.plot()):
        for point, ink in (((7.7, 6), TRUNK), ((13, -7.6), BLOCK), ((27.5, 7.5), BLOCK), ((21, 3), OPENING)):
            assert near(colour_at(figure, 0, point), ink)
        assert near(colour_at(figure, 0, (27.5, 4.5)), "white", 30)
        assert figure.axes[0].get_xlim()[1] < 60
    assert near(colour_at(figure, 1, (21, 11)), OPENING) and near(colour_at(figure, 1, (21, 6)), BLOCK)


def test_a_flights_figure_marks_the_hit(crash):
    figure = crash.recording().plot()
    assert near(colour_at(figure, 0, (14.3, 2)), HIT)
    assert [text.get_text() for text in figure.axes[0].texts] == ["drone_1 hit"]
    assert figure.axes[-1].get_ylabel() == "clearance (m)"


def test_a_figure_closes_in_on_a_hit_early_in_a_long_course(make_scenario):
    flight = straight_on(make_scenario(path=LINE | {"length": 1000}, obstacles=[TRUNK_AHEAD])).recording()
    figure = flight.plot()
    assert near(colour_at(figure, 0, (14.3, 2)), HIT) and 15 < figure.axes[0].get_xlim()[1] < 50


def test_of_very_many_obstacles_the_nearest_are_drawn(free):
    many = np.zeros(100_000, OBSTACLE)
    many["kind"], many["id"], many["size"] = Kind.SPHERE, np.arange(len(many)), 0.1
    many["position"] = np.random.default_rng(0).uniform([-50, -50, 0], [80, 50, 20], (len(many), 3))
    gaps = np.linalg.norm(many["position"][:, :2] - [3, 4], axis=1)
    assert set(nearest_obstacles(many, np.array([[3.0, 4, 0]]), 50)["id"]) == set(gaps.argsort()[:50])
    camera = CameraRig(free.scenario.course, 1.0, (64, 40), chasing=True).camera(np.array([[3.0, 4, 10]]), np.zeros(1))
    shown = ObstacleRenderer(free.scenario, many, np.array([0, 0, 1.0])).around(camera)
    assert set(shown) == set(gaps.argsort()[:MAX_SHOWN])
