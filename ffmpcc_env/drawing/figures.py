"""Figures of a course and of a flight."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..numerics.compiling import Array
from ..numerics.layout import POSITION, VELOCITY, agent_name
from ..recording.recording import Recording
from ..scenario.obstacles import has_forest
from ..scenario.scenario import Scenario
from ..world.clutter import obstacles_of
from .obstacles import clearances, hits_of
from .overhead import CROSS, draw_along_the_path, draw_from_above, mark_hits
from .palette import COLOURS
from .scene import lane_points, outline
from .style import Picture, colour, new_figure, plain, tidy

SHAPES_SHOWN = 9


def _draw_shape(axis: Any, places: Array) -> None:
    for pair in outline(places):
        axis.plot(*places[pair, :2].T, color="0.6", linewidth=0.7)
    axis.scatter(*places[:, :2].T, s=12, color=[colour(drone) for drone in range(len(places))], zorder=3)


def _top_view(axis: Any) -> None:
    axis.set(xlabel="x (m)", ylabel="y (m)")
    axis.set_aspect("equal", adjustable="datalim")


def _legend(figure: Figure, axis: Any, drones: int) -> None:
    if 1 < drones <= len(COLOURS):
        figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=drones, frameon=False)


def draw_flight(axis: Any, recording: Recording, references: list[Array] | None = None) -> None:
    """From above: the lanes (or other references) dashed, the flown tracks solid, the shape at a few moments, and
    any obstacles."""
    course, positions = recording.scenario.course, recording.state[..., POSITION]
    for drone in range(course.drones):
        reference = lane_points(course, drone) if references is None else references[drone]
        axis.plot(*reference[:, :2].T, "--", color=colour(drone), linewidth=0.7)
        axis.plot(*positions[:, drone, :2].T, color=colour(drone), linewidth=1.3, label=agent_name(drone))
    flown = np.maximum.accumulate(recording.progress.mean(axis=1))
    for step in np.searchsorted(flown, np.linspace(flown[0], flown[-1], SHAPES_SHOWN)):
        _draw_shape(axis, positions[min(step, len(flown) - 1)])
    if len(recording.obstacles):
        hits = hits_of(recording)
        draw_from_above(axis, recording.scenario, recording.obstacles, positions if hits else None)
        mark_hits(axis, hits)
    _top_view(axis)


def plot_course(scenario: Scenario) -> Picture:
    course = scenario.course
    figure, axes = new_figure(2, 1, (7.0, 6.0), height_ratios=[3, 1])
    top, side = axes[:, 0]
    for drone in range(course.drones):
        lane = lane_points(course, drone)
        top.plot(*lane[:, :2].T, color=colour(drone), linewidth=1.0, label=agent_name(drone))
        side.plot(
            course.tau(drone, np.linspace(0, course.lane_lengths[drone], len(lane))),
            lane[:, 2],
            color=colour(drone),
            linewidth=1.0,
        )
    for places in course.places(np.linspace(0, course.length, SHAPES_SHOWN)):
        _draw_shape(top, places)
    top.annotate("start", course.centre(0)[:2], xytext=(4, 4), textcoords="offset points")
    _top_view(top)
    top.set_title(f"{plain(scenario.name)}: {course.length:.1f} m, {course.drones} drone{'s' * (course.drones > 1)}")
    if len(obstacles := obstacles_of(scenario)):
        draw_from_above(top, scenario, obstacles)
        draw_along_the_path(side, scenario, obstacles)
    if has_forest(scenario):
        side.set_title("the forest is that of seed 0", loc="right", fontsize="small", color="0.35")
    side.axhline(0, color="0.3", linewidth=1.0)
    side.set(xlabel="along the path (m)", ylabel="height (m)")
    _legend(figure, top, course.drones)
    return figure


def _shade_gaps(axes: list[Any], recording: Recording) -> None:
    """Where the log of some drone has no samples."""
    edges = np.flatnonzero(np.diff(recording.channels["bridged"].any(axis=1), prepend=False, append=False))
    spans = [(first - 0.5, last - first) for first, last in edges.reshape(-1, 2)]
    for axis in axes if spans else ():
        bars = recording.control_period * np.array(spans)
        axis.broken_barh(bars, (0, 1), transform=axis.get_xaxis_transform(), color="0.85", linewidth=0, zorder=0)
    if spans:
        axes[0].set_title("grey: not in the log, but bridged", loc="left", fontsize="small")


def _zoom_to_near_misses(axis: Any, recording: Recording, gaps: Array) -> None:
    lowest = float(np.fmin.reduce(gaps, axis=None))
    top = min(axis.get_ylim()[1], max(recording.scenario.rules.corridor, 2 * lowest))
    axis.set_ylim(0 if lowest > 0 else lowest - 0.12 * top, top)
    if lowest <= 0:
        axis.axhline(0, color="0.3", linewidth=0.9)
        axis.plot(recording.time[-1], lowest, **CROSS)


def plot_flight(recording: Recording) -> Picture:
    among = bool(len(recording.obstacles))
    figure = Picture((8.0, 7.5 + among), layout="constrained")
    axes = figure.subplot_mosaic("TT;ab;cd" + ";ee" * among, height_ratios=[2.6, 1, 1] + [1] * among)
    draw_flight(axes["T"], recording)
    outcome = recording.metrics["outcome"].replace("_", " ")
    forces = "" if recording.forces is None else ", with external forces"
    axes["T"].set_title(plain(f"{recording.scenario.name}: {outcome} at {recording.time[-1]:.2f} s{forces}"))
    series = {
        "a": ("speed (m/s)", np.linalg.norm(recording.state[..., VELOCITY], axis=-1)),
        "b": ("collective thrust (N)", recording.thrusts.sum(axis=-1)),
        "c": ("formation error (m)", recording.formation_error),
        "d": ("distance from lane (m)", recording.path_error),
    }
    logged = recording.control == "log"
    if logged:  # it has no thrusts
        series["a"] = ("speed, from positions (m/s)", series["a"][1])
        series["b"] = ("height (m)", recording.state[..., 2])
    if among:
        series["e"] = ("clearance (m)", clearances(recording))
    for key, (title, values) in series.items():
        for drone, column in enumerate(values.T):
            axes[key].plot(recording.time, column, color=colour(drone), linewidth=0.9)
        axes[key].set(xlabel="time (s)", ylabel=title)
        axes[key].set_ylim(bottom=0)
        axes[key].yaxis.label.set_fontsize("small")
    if among:
        _zoom_to_near_misses(axes["e"], recording, series["e"][1])
    if logged:
        axes["b"].set_ylim(top=1.1 * max(recording.state[..., 2].max(), 0.1))
        _shade_gaps([axes[key] for key in series], recording)
    else:
        axes["b"].plot(recording.time, recording.thrust_limit, ":", color="0.3", linewidth=0.9)
        axes["b"].set_ylim(0, 1.1 * recording.thrust_limit.max())
    for axis in axes.values():
        tidy(axis)
    _legend(figure, axes["T"], recording.state.shape[1])
    return figure
