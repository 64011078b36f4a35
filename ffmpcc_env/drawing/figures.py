"""Matplotlib figures of a course and of a flight, and the style that all of the project's figures share.

Nothing here uses Matplotlib's global state or needs a display.
"""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import EllipseCollection, LineCollection, PolyCollection
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.spatial import KDTree

from ..compiler import Array
from ..core.records import Records
from ..core.schema import POSITION, VELOCITY, agent_name
from ..files.storage import atomic_write
from ..files.tables import printable
from ..obstacles.solids import Kind, Obstacle
from ..recording.recording import Recording
from ..scenario.scenario import Scenario, has_forest, layout_of
from ..world.obstacles import obstacles_of
from .scene import (
    BLOCK,
    COLOURS,
    CORNERS,
    HIT,
    OPENING,
    TRUNK,
    Hit,
    clearances,
    colour,
    footprint_radii,
    footprints,
    hits_of,
    lane_points,
    openings_of,
    shape_edges,
    smallest_indices,
)

MARKERS = "osD^vPX"  # one Matplotlib marker for each series, so that series differ by more than colour

# With more obstacles than this, they are rasterised even in a PDF, and tiny ones become dots.
MAX_VECTOR_OBSTACLES = 3000
MAX_PROFILE_OBSTACLES = 2000  # the profile view shows at most this many obstacles: those nearest to the path
PATH_SAMPLES = 2000  # samples along the centre path
PALE = 0.25  # the opacity of obstacles above or below the team
ZOOM_RATIO = 4  # zoom in on a crashed flight if the course is more than this many times its size
# The style of the marker for a hit.
HIT_MARKER = {"marker": "X", "color": HIT, "markeredgecolor": "white", "markersize": 11, "linestyle": "", "zorder": 6}

SHAPES_SHOWN = 9  # how many times the formation is drawn along the path


class Picture(Figure):
    """A Matplotlib figure that Jupyter displays even if pyplot has not been imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=90)
        return buffer.getvalue()


def escape_label(text: object) -> str:
    """Escape a user's text, so that Matplotlib neither reads `$` as mathematics nor hides a label starting with `_`."""
    shown = printable(text).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def _style_axes(axis: Any) -> None:
    """Apply the shared style to one set of axes: a light grid, and no frame at the top or on the right."""
    axis.grid(color="0.9", linewidth=0.6)
    axis.set_axisbelow(True)
    axis.spines[["top", "right"]].set_visible(False)


def new_figure(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Picture, Any]:
    """Return a figure of `size` inches in the shared style, and its (rows, columns) array of axes."""
    figure = Picture(size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for axis in axes.flat:
        _style_axes(axis)
    return figure, axes


def save_figure(figure: Figure, stem: Path, *, overwrite: bool = False) -> None:
    """Save a figure as both `stem`.png and `stem`.pdf."""
    for suffix in ("png", "pdf"):
        with atomic_write(f"{stem}.{suffix}", overwrite=overwrite) as draft:
            figure.savefig(draft, dpi=150)


def plot_course(scenario: Scenario) -> Picture:
    """Return a figure of a scenario's lanes, shapes and obstacles, from above and in profile."""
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
    top.set_title(
        f"{escape_label(scenario.name)}: {course.length:.1f} m, {course.drones} drone{'s' * (course.drones > 1)}"
    )
    if len(obstacles := obstacles_of(scenario)):
        _draw_obstacles_from_above(top, scenario, obstacles)
        _draw_obstacles_in_profile(side, scenario, obstacles)
    if has_forest(scenario):
        side.set_title("the forest is that of seed 0", loc="right", fontsize="small", color="0.35")
    side.axhline(0, color="0.3", linewidth=1.0)
    side.set(xlabel="along the path (m)", ylabel="height (m)")
    _legend(figure, top, course.drones)
    return figure


def plot_flight(recording: Recording) -> Picture:
    """Return a figure of a flight: a top view, and charts of speed, thrust and errors against time."""
    has_obstacles = bool(len(recording.obstacles))
    more = ["ee"] * has_obstacles + ["ff"] * (recording.estimate is not None)
    figure = Picture((8.0, 7.5 + len(more)), layout="constrained")
    axes = figure.subplot_mosaic(";".join(["TT;ab;cd", *more]), height_ratios=[2.6, 1, 1] + [1] * len(more))
    draw_flight(axes["T"], recording)
    outcome = recording.metrics["outcome"].replace("_", " ")
    forces = "" if recording.forces is None else ", with external forces"
    axes["T"].set_title(escape_label(f"{recording.scenario.name}: {outcome} at {recording.time[-1]:.2f} s{forces}"))
    series = {
        "a": ("speed (m/s)", np.linalg.norm(recording.state[..., VELOCITY], axis=-1)),
        "b": ("collective thrust (N)", recording.thrusts.sum(axis=-1)),
        "c": ("formation error (m)", recording.formation_error),
        "d": ("distance from lane (m)", recording.path_error),
    }
    logged = recording.control == "log"
    if logged:  # a log has no thrusts, so show the height instead
        series["a"] = ("speed, from positions (m/s)", series["a"][1])
        series["b"] = ("height (m)", recording.state[..., 2])
    if has_obstacles:
        series["e"] = ("clearance (m)", clearances(recording))
    if recording.estimate is not None:
        errors = (recording.estimate - recording.state)[..., POSITION]
        series["f"] = ("error of the estimate (m)", np.linalg.norm(errors, axis=-1))
    for key, (title, values) in series.items():
        for drone, column in enumerate(values.T):
            axes[key].plot(recording.time, column, color=colour(drone), linewidth=0.9)
        axes[key].set(xlabel="time (s)", ylabel=title)
        axes[key].set_ylim(bottom=0)
        axes[key].yaxis.label.set_fontsize("small")
    if has_obstacles:
        _zoom_to_near_misses(axes["e"], recording, series["e"][1])
    if logged:
        axes["b"].set_ylim(top=1.1 * max(recording.state[..., 2].max(), 0.1))
        _shade_gaps([axes[key] for key in series], recording)
    else:
        axes["b"].plot(recording.time, recording.thrust_limit, ":", color="0.3", linewidth=0.9)
        axes["b"].set_ylim(0, 1.1 * recording.thrust_limit.max())
    for axis in axes.values():
        _style_axes(axis)
    _legend(figure, axes["T"], recording.state.shape[1])
    return figure


def draw_flight(axis: Any, recording: Recording, references: list[Array] | None = None) -> None:
    """Draw a flight from above: the lanes dashed, the flown tracks solid, the formation now and then, and obstacles.

    `references` replaces the lanes with other curves, given as one (points, 3) array for each drone.
    """
    course = recording.scenario.course
    positions = recording.state[..., POSITION]
    for drone in range(course.drones):
        reference = lane_points(course, drone) if references is None else references[drone]
        axis.plot(*reference[:, :2].T, "--", color=colour(drone), linewidth=0.7)
        axis.plot(*positions[:, drone, :2].T, color=colour(drone), linewidth=1.3, label=agent_name(drone))
    flown = np.maximum.accumulate(recording.progress.mean(axis=1))
    for step in np.searchsorted(flown, np.linspace(flown[0], flown[-1], SHAPES_SHOWN)):
        _draw_shape(axis, positions[min(step, len(flown) - 1)])
    if len(recording.obstacles):
        hits = hits_of(recording)
        _draw_obstacles_from_above(axis, recording.scenario, recording.obstacles, positions if hits else None)
        _mark_hits(axis, hits)
    _top_view(axis)


def _draw_shape(axis: Any, places: Array) -> None:
    """Draw one instance of the formation from above, given (drones, 3) positions."""
    for pair in shape_edges(places):
        axis.plot(*places[pair, :2].T, color="0.6", linewidth=0.7)
    axis.scatter(*places[:, :2].T, s=12, color=[colour(drone) for drone in range(len(places))], zorder=3)


def _top_view(axis: Any) -> None:
    axis.set(xlabel="x (m)", ylabel="y (m)")
    axis.set_aspect("equal", adjustable="datalim")


def _legend(figure: Figure, axis: Any, drones: int) -> None:
    """Add a legend of the drones, unless there is only one drone or the colours repeat."""
    if 1 < drones <= len(COLOURS):
        figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=drones, frameon=False)


def _shade_gaps(axes: list[Any], recording: Recording) -> None:
    """Shade the times at which the log of at least one drone has no samples."""
    edges = np.flatnonzero(np.diff(recording.channels["bridged"].any(axis=1), prepend=False, append=False))
    spans = [(first - 0.5, last - first) for first, last in edges.reshape(-1, 2)]
    for axis in axes if spans else ():
        bars = recording.control_period * np.array(spans)
        axis.broken_barh(bars, (0, 1), transform=axis.get_xaxis_transform(), color="0.85", linewidth=0, zorder=0)
    if spans:
        axes[0].set_title("grey: not in the log, but bridged", loc="left", fontsize="small")


def _zoom_to_near_misses(axis: Any, recording: Recording, gaps: Array) -> None:
    """Limit the clearance chart to small clearances, and mark any hit. `gaps` is (samples, drones) clearances (m)."""
    lowest = float(np.fmin.reduce(gaps, axis=None))
    top = min(axis.get_ylim()[1], max(recording.scenario.rules.corridor, 2 * lowest))
    axis.set_ylim(0 if lowest > 0 else lowest - 0.12 * top, top)
    if lowest <= 0:
        axis.axhline(0, color="0.3", linewidth=0.9)
        axis.plot(recording.time[-1], lowest, **HIT_MARKER)


def _draw_obstacles_from_above(
    axis: Any, scenario: Scenario, obstacles: Records[Obstacle], crash: Array | None = None
) -> None:
    """Draw the obstacles in a top view. The view includes the corridor, but does not grow for large or distant ones.

    `crash` is the (samples, drones, 3) track of a flight that hit an obstacle. If it covers only a small part of the
    course, the view zooms in on it.
    """
    places = shown = _sample_course(scenario)[1]
    if crash is not None and np.ptp(places[..., :2], axis=(0, 1)).max() > ZOOM_RATIO * (
        np.ptp(crash[..., :2], axis=(0, 1)).max() + 2 * scenario.rules.corridor
    ):
        shown, axis.ignore_existing_data_limits = crash, True
    low, high = shown.min(axis=(0, 1))[:2], shown.max(axis=(0, 1))[:2]
    axis.update_datalim([low - scenario.rules.corridor, high + scenario.rules.corridor])
    span = float((high - low).max()) + 2 * scenario.rules.corridor
    extent = footprint_radii(obstacles)
    off = np.abs(obstacles["position"][:, :2] - (low + high) / 2).max(axis=1) - extent
    obstacles, extent = obstacles[off < 2 * span], extent[off < 2 * span]
    level = _at_team_height(obstacles, places)
    dots = (extent < span / 500) & (len(obstacles) > MAX_VECTOR_OBSTACLES)
    for chosen, alpha in ((dots & ~level, PALE), (dots & level, 1)):
        if chosen.any():
            style = {"color": TRUNK, "alpha": alpha, "markeredgewidth": 0, "zorder": 1, "rasterized": True}
            x, y, _ = obstacles["position"][chosen].T
            axis.add_artist(Line2D(x, y, linestyle="", marker="o", markersize=1, in_layout=False, **style))  # type: ignore[arg-type]
    colours = _obstacle_colours(obstacles, np.where(level, 1, PALE))
    box = obstacles["kind"] == Kind.BOX
    if (boxes := box & ~dots).any():
        corners = footprints(obstacles[boxes])[:, :: CORNERS // 4]
        _add_collection(axis, PolyCollection(corners, color=colours[boxes], linewidths=1.5), boxes.sum())  # type: ignore[arg-type]
    if (discs := ~box & ~dots).any():
        _ellipses(axis, obstacles["position"][discs, :2], obstacles["size"][discs], colours[discs])
    sides = [(each, each.width / 2 * np.array([-np.sin(each.yaw), np.cos(each.yaw)])) for each in openings_of(scenario)]
    _mark_openings(axis, [[each.position[:2] - side, each.position[:2] + side] for each, side in sides])


def _draw_obstacles_in_profile(axis: Any, scenario: Scenario, obstacles: Records[Obstacle]) -> None:
    """Draw the obstacles that a drone can reach in a profile of height against τ, each at its closest τ."""
    taus, places = _sample_course(scenario)
    corridor = scenario.rules.corridor
    layout = layout_of(scenario)
    centres, openings = scenario.course.centre(taus), openings_of(scenario)
    top = float(places[..., 2].max()) + corridor
    axis.set_ylim(-0.03 * top, top)
    if layout:  # a window's wall is drawn below as one line, and not as its boxes
        walls = np.isin(layout.placed.entries, [each.entry for each in openings])
        obstacles = obstacles[~np.isin(obstacles["id"], layout.placed.obstacles["id"][walls])]
    team = float(np.linalg.norm(places - centres[:, None], axis=-1).max())
    distances, stations = KDTree(centres[:, :2]).query(obstacles["position"][:, :2])
    gaps = distances - footprint_radii(obstacles)
    (reached,) = np.nonzero(gaps < team + corridor + taus[1] / 2)
    chosen = reached[smallest_indices(gaps[reached], MAX_PROFILE_OBSTACLES)]
    if len(chosen) < len(reached):
        axis.set_title(
            f"the {MAX_PROFILE_OBSTACLES:,} obstacles nearest to the path", loc="left", fontsize="small", color="0.35"
        )
    obstacles, stations = obstacles[chosen], np.asarray(stations)[chosen]
    heading = scenario.course.heading(taus[stations])
    x, y, z = obstacles["position"].T
    size = obstacles["size"]
    at = taus[stations] + (x - centres[stations, 0]) * np.cos(heading) + (y - centres[stations, 1]) * np.sin(heading)
    turn, ball = obstacles["yaw"] - heading, obstacles["kind"] == Kind.SPHERE
    slanted = size[:, 0] * np.abs(np.cos(turn)) + size[:, 1] * np.abs(np.sin(turn))
    halves = np.column_stack([np.where(obstacles["kind"] == Kind.BOX, slanted, size[:, 0]), size[:, 2]])
    middles = np.column_stack([at, z])
    # Tall obstacles are pale, or a forest would hide everything else.
    colours = _obstacle_colours(obstacles, np.where(2 * size[:, 2] >= top, PALE, 0.7))
    corners = middles[~ball, None] + halves[~ball, None] * [[1, 1], [-1, 1], [-1, -1], [1, -1]]
    _add_collection(axis, PolyCollection(corners, color=colours[~ball], linewidths=0.2, snap=False), len(corners))
    if ball.any():
        _ellipses(axis, middles[ball], halves[ball], colours[ball])
    if openings:
        lines = [[(each.tau, 0), (each.tau, top)] for each in openings]
        _add_collection(axis, LineCollection(lines, colors=BLOCK, linewidths=2.5, zorder=1.4), len(lines))
    holes = [[(each.tau, each.position[2] + side * each.height / 2) for side in (-1, 1)] for each in openings]
    _mark_openings(axis, holes)


def _mark_hits(axis: Any, hits: Sequence[Hit]) -> None:
    """Mark each hit with a cross in a top view, and name the drones that hit."""
    for hit in hits:
        axis.plot(*hit.position[:2], **HIT_MARKER)
    if hits:
        text = f"{', '.join(agent_name(hit.drone) for hit in hits)} hit"
        box = {"facecolor": "white", "edgecolor": HIT, "boxstyle": "round,pad=0.2", "linewidth": 0.6}
        offset = {"xytext": (9, 9), "textcoords": "offset points"}
        axis.annotate(text, hits[0].position[:2], color=HIT, bbox=box, fontsize="small", zorder=6, **offset)


def _obstacle_colours(obstacles: Records[Obstacle], alpha: Any) -> Array:
    """Return the obstacles' RGBA colours, with the shape (obstacles, 4)."""
    colours = np.where(obstacles["kind"][:, None] == Kind.CYLINDER, to_rgba(TRUNK), to_rgba(BLOCK))
    colours[:, 3] = alpha
    return colours


def _add_collection(axis: Any, collection: Any, count: int) -> None:
    """Add a collection of `count` obstacles to the axes, without letting it change their limits."""
    collection.set(in_layout=False, rasterized=count > MAX_VECTOR_OBSTACLES)
    axis.add_collection(collection, autolim=False)


def _ellipses(axis: Any, centres: Array, halves: Array, colours: Array) -> None:
    """Draw filled ellipses, given their (n, 2) centres and half axes in data units."""
    style = {"facecolors": colours, "edgecolors": colours, "linewidths": 0.6, "offset_transform": axis.transData}
    ellipses = EllipseCollection(2 * halves[:, 0], 2 * halves[:, 1], [0], units="xy", offsets=centres, **style)
    _add_collection(axis, ellipses, len(centres))


def _sample_course(scenario: Scenario) -> tuple[Array, Array]:
    """Return evenly spaced values of τ, and the drones' desired positions there, as (samples, drones, 3)."""
    taus = np.linspace(0, scenario.course.length, PATH_SAMPLES)
    return taus, scenario.course.places(taus)


def _at_team_height(obstacles: Records[Obstacle], places: Array) -> Any:
    """Return whether each obstacle overlaps the team's range of heights at the closest point of the course.

    `places` holds the desired positions along the course, as (samples, drones, 3).
    """
    low, high = (obstacles["position"][:, 2] + sign * obstacles["size"][:, 2] for sign in (-1, 1))
    heights = places[..., 2]
    level = (low <= heights.min()) & (high >= heights.max())
    there = heights[KDTree(places.mean(axis=1)).query(obstacles["position"][~level])[1]]
    level[~level] = (low[~level] <= there.max(axis=1)) & (high[~level] >= there.min(axis=1))
    return level


def _mark_openings(axis: Any, segments: list[Any]) -> None:
    if segments:
        _add_collection(axis, LineCollection(segments, colors=OPENING, linewidths=2.5, zorder=1.5), len(segments))
