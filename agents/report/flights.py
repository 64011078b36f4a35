"""The report of one flight, or of several flights overlaid: a 3-D replay, a table of metrics, and charts.

This module prepares the data. `replay.js` and `charts.js` draw it in the browser.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ffmpcc_env import Recording
from ffmpcc_env.compiler import Array
from ffmpcc_env.core.schema import ATTITUDE, POSITION, VELOCITY, agent_name
from ffmpcc_env.drawing.scene import (
    BLOCK,
    HIT,
    OPENING,
    TRUNK,
    body_axes,
    clearances,
    colour,
    fitted_shape,
    hits_of,
    lane_points,
    nearest_obstacles,
    openings_of,
    shape_edges,
)
from ffmpcc_env.files.tables import Table, format_number
from ffmpcc_env.obstacles.solids import Kind

from ..flying.outputs import metrics_table
from .page import chart_text, page

MAX_SAMPLES = 8000  # the limit on steps times drones for one flight. A longer or larger flight is downsampled.
CLEARANCE = "clearance from obstacles (m)"
REPLAY_HTML = """<canvas id="replay" aria-label="3-D replay"></canvas>
<div id="controls"><button id="play">Play</button>
<input id="time" type="range" min="0" step="0.02" value="0" aria-label="time"><output id="clock"></output>
<label><input id="follow" type="checkbox"> follow</label>
<label hidden>obstacles of <select id="whose"></select></label></div>
<p>Drag to orbit, and scroll to zoom. Thin: lanes. Thick: trails. Dots: broadcast plans. Grey: the fitted shape.
Drones are drawn larger than life.</p>"""
LOG_NOTE = """<p>A flight from a log is a smooth curve through the logged positions, and its speed comes from that
curve. It has no thrusts, plans or messages. Where the log has a gap, the charts have one too, and the drone is a ring.
A drone whose attitude was not logged is a dot.</p>"""
FORCES_NOTE = """<p>External forces acted on a flight here. They were given as a function, and are no part of its
scenario, so flying that scenario with the same seed does not repeat it. A chart shows their size.</p>"""
ESTIMATE_NOTE = """<p>The drones of a flight here observed their own state estimates. The replay, the metrics and the
other charts show the truth. Two charts show how far the estimates were from it.</p>"""


MAX_STORED_OBSTACLES = 20_000  # obstacles stored in a page: those nearest to the flights
MAX_DRAWN_OBSTACLES = 1000  # obstacles drawn at one time: those in view that are nearest to the team


def flights_page(flights: Sequence[Recording]) -> str:
    """Return the HTML report of one or more flights."""
    labels = [_label(flight) for flight in flights]
    labels = [f"{index + 1}: {label}" for index, label in enumerate(labels)] if len(flights) > 1 else labels
    strides = [math.ceil(flight.progress.size * math.sqrt(len(flights)) / MAX_SAMPLES) for flight in flights]
    origin = flights[0].scenario.course.centre(0) * [1, 1, 0]
    replays = [
        _replay(flight, index if len(flights) > 1 else None, stride, origin)
        for index, (flight, stride) in enumerate(zip(flights, strides, strict=True))
    ]
    tables = [{title: value for title, value in metrics_table(flight).rows} for flight in flights]  # noqa: C416
    absent = format_number(None, 0)
    rows = [[title, *(each.get(title, absent) for each in tables)] for title in max(tables, key=len)]
    table = Table(["", *labels], rows)
    thinned = f"<p>Charts and replay show one step in {max(strides)}.</p>" if max(strides) > 1 else ""
    title = ", ".join(dict.fromkeys(flight.scenario.name for flight in flights))
    obstacles = _replay_obstacles(flights, labels, origin)
    data = {"flights": replays, "obstacles": obstacles, "charts": _charts(flights, labels, strides)}
    logged = LOG_NOTE if any(flight.control == "log" for flight in flights) else ""
    pushed = FORCES_NOTE if any(flight.forces is not None for flight in flights) else ""
    estimated = ESTIMATE_NOTE if any(flight.estimate is not None for flight in flights) else ""
    body = REPLAY_HTML + _obstacle_note(obstacles) + logged + pushed + estimated + table.html() + thinned
    return page(title, body, data, ("charts.js", "replay.js"))


def _label(flight: Recording) -> str:
    """Return the name of a flight in legends and tables."""
    origin = "from a log" if flight.control == "log" else f"seed {flight.seed}"
    pushed = "" if flight.forces is None else ", with external forces"
    return f"{flight.policy or 'flight'}, {flight.scenario.name}, {origin}{pushed}"


def _to_json(values: Array, digits: int = 3) -> Any:
    """Convert an array to nested lists for JSON, rounded, with None in place of NaN and infinity."""
    return np.where(np.isfinite(values), np.round(values, digits), None).tolist()  # type: ignore[call-overload]


def _series(flight: Recording) -> dict[str, Array]:
    """Return the values of each chart by its title, as (samples, drones) or, for rotors, (samples, drones, 4)."""
    channels = flight.channels
    if flight.control == "log":
        derived = {
            "speed (m/s)": np.linalg.norm(flight.state[..., VELOCITY], axis=-1),
            "formation error (m)": np.where(channels["bridged"].any(1, keepdims=True), np.nan, flight.formation_error),
            "distance from lane (m)": flight.path_error,
            "height (m)": flight.state[..., 2],
        }
        return {title: np.where(channels["bridged"], np.nan, values) for title, values in derived.items()}
    titles = {
        "lag_error": ("lag error (m)", 1),
        "contour_error": ("contour error (m)", 1),
        "solve_time": ("solve time (ms)", 1e3),
    }
    titles |= {name: (f"gain: {name.removeprefix('gain.')}", 1) for name in channels if name.startswith("gain.")}
    pushes = {} if flight.forces is None else {"external force (N)": np.linalg.norm(flight.forces, axis=-1)}
    return {
        "speed (m/s)": np.linalg.norm(flight.state[..., VELOCITY], axis=-1),
        "formation error (m)": flight.formation_error,
        "rotor thrusts (N)": flight.thrusts,
        "collective thrust (N)": flight.thrusts.sum(axis=-1),
        **pushes,
        "distance from lane (m)": flight.path_error,
        **_estimate_errors(flight),
        "age of the oldest message (s)": flight.message_age,
        **{title: factor * channels[name] for name, (title, factor) in titles.items() if name in channels},
    }


def _estimate_errors(flight: Recording) -> dict[str, Array]:
    """Return the (samples, drones) errors of the drones' own estimates by their charts' titles, if there are any."""
    if flight.estimate is None:
        return {}
    errors = flight.estimate - flight.state
    return {
        "error of the estimated position (m)": np.linalg.norm(errors[..., POSITION], axis=-1),
        "error of the estimated velocity (m/s)": np.linalg.norm(errors[..., VELOCITY], axis=-1),
    }


def _downsampled(flight: Recording, stride: int) -> dict[str, Array]:
    """Return the charts' values at every `stride`-th step.

    The clearance is instead the minimum over each group of steps, so that no near miss is lost.
    """
    series = {title: values[::stride] for title, values in _series(flight).items()}
    if len(flight.obstacles):
        series[CLEARANCE] = np.fmin.reduceat(clearances(flight), np.arange(0, len(flight.state), stride))
    return series


def _charts(flights: Sequence[Recording], labels: Sequence[str], strides: Sequence[int]) -> list[dict[str, Any]]:
    """Return each chart's axis titles and Plotly traces. Flight i is shown at every `strides[i]`-th step.

    A single flight has one colour per drone, and several have one per flight.
    """
    charts: dict[str, list[dict[str, Any]]] = {}
    for index, (flight, label, stride) in enumerate(zip(flights, labels, strides, strict=True)):
        axis = {"x0": 0, "dx": flight.control_period * stride, "mode": "lines"}
        vehicles = map(flight.scenario.vehicle_of, range(flight.scenario.course.drones))
        for title, values in _downsampled(flight, stride).items():
            for drone, lines in enumerate(np.atleast_3d(values).transpose(1, 2, 0)):
                name, tone = (agent_name(drone), drone) if len(flights) == 1 else (chart_text(label), index)
                style = {"name": name, "legendgroup": name, "line": {"color": colour(tone), "width": 1.2}}
                for rotor, line in enumerate(lines):
                    listed = rotor == 0 and (len(flights) == 1 or drone == 0)
                    charts.setdefault(title, []).append(
                        {**axis, **style, "y": _to_json(line, 6 if "gain" in title else 3), "showlegend": listed}
                    )
        if hits_of(flight):
            mark = {"name": "hit", "mode": "markers", "marker": {"symbol": "x", "color": HIT, "size": 11}}
            charts[CLEARANCE].append({**mark, "x": [float(flight.time[-1])], "y": [flight.metrics["min_clearance"]]})
        if flight.control == "log":
            continue
        limit = {
            "name": "limit",
            "showlegend": False,
            "mode": "lines",
            "line": {"color": "#555", "width": 1, "dash": "dot"},
        }
        for level in sorted({level for each in vehicles for level in (each.min_rotor_thrust, each.max_rotor_thrust)}):
            charts["rotor thrusts (N)"].append({**limit, "x": [0, float(flight.time[-1])], "y": [level, level]})
        charts["collective thrust (N)"] += [
            {**axis, **limit, "y": _to_json(line)} for line in np.unique(flight.thrust_limit[::stride].T, axis=0)
        ]
    return [{"x": "time (s)", "y": chart_text(title), "traces": traces} for title, traces in charts.items()]


def _replay(flight: Recording, index: int | None, stride: int, origin: Array) -> dict[str, Any]:
    """Return every `stride`-th step of one flight as data for `replay.js`, with positions relative to `origin`.

    `index` selects one colour for the whole flight. If it is None, each drone has its own colour.
    """
    course, state = flight.scenario.course, flight.state[::stride]
    fitted = fitted_shape(course, state[..., POSITION], flight.progress[::stride])
    every = 5
    return {
        "step": float(flight.time[1] * stride),
        "end": float(flight.time[-1]),
        "every": every,  # plans and outlines are stored only once in this many samples
        "colours": [colour(drone if index is None else index) for drone in range(course.drones)],
        "lanes": [
            _to_json(lane_points(course, drone, 6000 // course.drones) - origin, 2) for drone in range(course.drones)
        ],
        "positions": _to_json(state[..., POSITION] - origin),
        "axes": _to_json(body_axes(state[..., ATTITUDE])[..., :2, :], 2),
        "bridged": flight.channels["bridged"][::stride].astype(int).tolist() if flight.control == "log" else None,
        "fitted": _to_json(fitted - origin, 2),
        "outlines": [shape_edges(places).tolist() for places in fitted[::every]],
        "plans": _to_json(flight.plan[:: stride * every, :, ::2] - origin, 2),
    }


def _bodies(flight: Recording, origin: Array, count: int) -> list[list[float]]:
    """Return up to `count` obstacles near the flight, as rows of id, kind, centre, half extents and yaw.

    Cylinders and boxes are cut off at the ground, and at a height that no drone can reach.
    """
    positions = flight.state[..., POSITION]
    kept = nearest_obstacles(
        flight.obstacles, np.concatenate([positions[1:], (positions[1:] + positions[:-1]) / 2]), count
    )
    centres = kept["position"] - origin
    halves = kept["size"].copy()
    course = flight.scenario.course
    ceiling = course.places(np.linspace(0, course.length, 200))[..., 2].max() + 2 * flight.scenario.rules.corridor
    low = np.maximum(centres[:, 2] - halves[:, 2], 0)
    high = centres[:, 2] + halves[:, 2]
    high = np.where(low < ceiling, np.minimum(high, ceiling), high)
    upright = kept["kind"] != Kind.SPHERE
    centres[upright, 2], halves[upright, 2] = ((high + low) / 2)[upright], ((high - low) / 2)[upright]
    return list(np.column_stack([kept["id"], kept["kind"], centres, halves, kept["yaw"]]).round(3).tolist())


def _openings(flight: Recording, origin: Array) -> list[Any]:
    """Return the corners of each window's opening, as a closed polyline relative to `origin`."""
    ring = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1], [1, 1]]) / 2
    outlines = []
    for each in openings_of(flight.scenario):
        sides = [[-each.width * math.sin(each.yaw), each.width * math.cos(each.yaw), 0], [0, 0, each.height]]
        outlines.append((each.position - origin + ring @ sides).round(3).tolist())
    return outlines


def _replay_obstacles(flights: Sequence[Recording], labels: Sequence[str], origin: Array) -> dict[str, Any]:
    """Return the obstacles and the hits for `replay.js`.

    Flights with identical obstacles share one set, which is named after the first of those flights.
    """
    groups: dict[bytes, list[int]] = {}
    for index, flight in enumerate(flights):
        # A flight with too many obstacles stores only those near its own track, so it cannot share its set.
        alone = len(flight.obstacles) > MAX_STORED_OBSTACLES // len(flights)
        fields = np.column_stack([flight.obstacles[name] for name in ("kind", "position", "size", "yaw")])
        groups.setdefault(bytes([0] * index * alone) + fields.tobytes(), []).append(index)
    sets, hits = [], []
    for number, members in enumerate(groups.values()):
        first = flights[members[0]]
        bodies = _bodies(first, origin, MAX_STORED_OBSTACLES // len(flights)) if len(first.obstacles) else []
        about = {"label": labels[members[0]], "count": len(first.obstacles), "openings": _openings(first, origin)}
        sets.append({**about, "bodies": bodies})
        for index in members:
            whose = f"{index + 1}: " * (len(flights) > 1)
            for hit in hits_of(flights[index]):
                what = {"set": number, "id": hit.obstacle, "text": f"{whose}{agent_name(hit.drone)} hit"}
                hits.append({**what, "time": flights[index].time[-1], "position": (hit.position - origin).tolist()})
    colours = {"trunk": TRUNK, "block": BLOCK, "opening": OPENING, "hit": HIT}
    return {"sets": sets, "hits": hits, "colours": colours, "most": MAX_DRAWN_OBSTACLES}


def _obstacle_note(obstacles: dict[str, Any]) -> str:
    """Return an HTML paragraph on how the `obstacles` from `_replay_obstacles` are drawn, or "" if there are none."""
    largest = max(obstacles["sets"], key=lambda each: each["count"])
    count, kept = largest["count"], len(largest["bodies"])
    notes = {
        "Obstacles in front of the team are fainter. Yellow: a window's opening. Red: a hit.": True,
        f"Of {count:,} obstacles, the page has the {kept:,} nearest to the flight.": kept < count,
        f"It draws the {MAX_DRAWN_OBSTACLES:,} in view that are nearest to the team.": kept > MAX_DRAWN_OBSTACLES,
        "The flights have different obstacles: choose whose to see.": len(obstacles["sets"]) > 1,
    }
    return f"<p>{' '.join(note for note, holds in notes.items() if holds)}</p>" if count else ""
