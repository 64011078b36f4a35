"""The report of one flight, or of several laid over each other."""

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
from ffmpcc_env.files.tables import Table
from ffmpcc_env.obstacles.solids import Kind

from ..flying.outputs import metrics_table
from .page import chart_text, page

MOST_SAMPLES = 8000  # of one drone, over a whole flight and team. A longer or larger flight is thinned.
CLEARANCE = "clearance from obstacles (m)"
REPLAY = """<canvas id="replay" aria-label="3-D replay"></canvas>
<div id="controls"><button id="play">Play</button>
<input id="time" type="range" min="0" step="0.02" value="0" aria-label="time"><output id="clock"></output>
<label><input id="follow" type="checkbox"> follow</label>
<label hidden>obstacles of <select id="whose"></select></label></div>
<p>Drag to orbit, and scroll to zoom. Thin: lanes. Thick: trails. Dots: broadcast plans. Grey: the fitted shape.
Drones are drawn larger than life.</p>"""
LOGGED = """<p>A flight from a log is a smooth curve through the logged positions, and its speed comes from that curve.
It has no thrusts, plans or messages. Where the log has a gap, the charts have one too, and the drone is a ring.
A drone whose attitude was not logged is a dot.</p>"""
PUSHED = """<p>External forces acted on a flight here. They were given as a function, and are no part of its scenario,
so flying that scenario with the same seed does not repeat it. A chart shows their size.</p>"""


MOST_KEPT = 20_000  # obstacles in a page: those that are nearest to the flights
MOST_DRAWN = 1000  # at a time: those in view that are nearest to the team


def flights_page(flights: Sequence[Recording]) -> str:
    labels = [_label(flight) for flight in flights]
    labels = [f"{index + 1}: {label}" for index, label in enumerate(labels)] if len(flights) > 1 else labels
    strides = [math.ceil(flight.progress.size * math.sqrt(len(flights)) / MOST_SAMPLES) for flight in flights]
    origin = flights[0].scenario.course.centre(0) * [1, 1, 0]
    replays = [
        _replay(flight, index if len(flights) > 1 else None, stride, origin)
        for index, (flight, stride) in enumerate(zip(flights, strides, strict=True))
    ]
    tables = [metrics_table(flight).rows for flight in flights]
    table = Table(["", *labels], [[rows[0][0], *(row[1] for row in rows)] for rows in zip(*tables, strict=True)])
    thinned = f"<p>Charts and replay show one step in {max(strides)}.</p>" if max(strides) > 1 else ""
    title = ", ".join(dict.fromkeys(flight.scenario.name for flight in flights))
    obstacles = replay_obstacles(flights, labels, origin)
    data = {"flights": replays, "obstacles": obstacles, "charts": _charts(flights, labels, strides)}
    logged = LOGGED if any(flight.control == "log" for flight in flights) else ""
    pushed = PUSHED if any(flight.forces is not None for flight in flights) else ""
    body = REPLAY + about_obstacles(obstacles) + logged + pushed + table.html() + thinned
    return page(title, body, data, ("charts.js", "obstacles.js", "replay.js"))


def _label(flight: Recording) -> str:
    origin = "from a log" if flight.control == "log" else f"seed {flight.seed}"
    pushed = "" if flight.forces is None else ", with external forces"
    return f"{flight.policy or 'flight'}, {flight.scenario.name}, {origin}{pushed}"


def _plain(values: Array, digits: int = 3) -> Any:
    """As JSON can hold it."""
    return np.where(np.isfinite(values), np.round(values, digits), None).tolist()  # type: ignore[call-overload]


def _series(flight: Recording) -> dict[str, Array]:
    """Each chart's values, (samples, drones) or with the four rotors last."""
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
        "age of the oldest message (s)": flight.message_age,
        **{title: factor * channels[name] for name, (title, factor) in titles.items() if name in channels},
    }


def _thinned(flight: Recording, stride: int) -> dict[str, Array]:
    """One step in `stride`. A clearance is the least of the steps that it stands for, so no near miss is lost."""
    series = {title: values[::stride] for title, values in _series(flight).items()}
    if len(flight.obstacles):
        series[CLEARANCE] = np.fmin.reduceat(clearances(flight), np.arange(0, len(flight.state), stride))
    return series


def _charts(flights: Sequence[Recording], labels: Sequence[str], strides: Sequence[int]) -> list[dict[str, Any]]:
    """One flight has a colour for each drone; several have one each."""
    charts: dict[str, list[dict[str, Any]]] = {}
    for index, (flight, label, stride) in enumerate(zip(flights, labels, strides, strict=True)):
        axis = {"x0": 0, "dx": flight.control_period * stride, "mode": "lines"}
        vehicles = map(flight.scenario.vehicle_of, range(flight.scenario.course.drones))
        for title, values in _thinned(flight, stride).items():
            for drone, lines in enumerate(np.atleast_3d(values).transpose(1, 2, 0)):
                name, tone = (agent_name(drone), drone) if len(flights) == 1 else (chart_text(label), index)
                style = {"name": name, "legendgroup": name, "line": {"color": colour(tone), "width": 1.2}}
                for rotor, line in enumerate(lines):
                    listed = rotor == 0 and (len(flights) == 1 or drone == 0)
                    charts.setdefault(title, []).append(
                        {**axis, **style, "y": _plain(line, 6 if "gain" in title else 3), "showlegend": listed}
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
            {**axis, **limit, "y": _plain(line)} for line in np.unique(flight.thrust_limit[::stride].T, axis=0)
        ]
    return [{"x": "time (s)", "y": chart_text(title), "traces": traces} for title, traces in charts.items()]


def _replay(flight: Recording, index: int | None, stride: int, origin: Array) -> dict[str, Any]:
    course, state = flight.scenario.course, flight.state[::stride]
    fitted, every = fitted_shape(course, state[..., POSITION], flight.progress[::stride]), 5
    return {
        "step": float(flight.time[1] * stride),
        "end": float(flight.time[-1]),
        "every": every,  # samples for each plan and outline
        "colours": [colour(drone if index is None else index) for drone in range(course.drones)],
        "lanes": [
            _plain(lane_points(course, drone, 6000 // course.drones) - origin, 2) for drone in range(course.drones)
        ],
        "positions": _plain(state[..., POSITION] - origin),
        "axes": _plain(body_axes(state[..., ATTITUDE])[..., :2, :], 2),
        "bridged": flight.channels["bridged"][::stride].astype(int).tolist() if flight.control == "log" else None,
        "fitted": _plain(fitted - origin, 2),
        "outlines": [shape_edges(places).tolist() for places in fitted[::every]],
        "plans": _plain(flight.plan[:: stride * every, :, ::2] - origin, 2),
    }


def _bodies(flight: Recording, origin: Array, most: int) -> list[list[float]]:
    """Rows of id, kind, centre, half extents and yaw. What is upright ends where no drone can reach."""
    positions = flight.state[..., POSITION]
    kept = nearest_obstacles(
        flight.obstacles, np.concatenate([positions[1:], (positions[1:] + positions[:-1]) / 2]), most
    )
    centres, halves, course = kept["position"] - origin, kept["size"].copy(), flight.scenario.course
    ceiling = course.places(np.linspace(0, course.length, 200))[..., 2].max() + 2 * flight.scenario.rules.corridor
    low, high = np.maximum(centres[:, 2] - halves[:, 2], 0), centres[:, 2] + halves[:, 2]
    high, upright = np.where(low < ceiling, np.minimum(high, ceiling), high), kept["kind"] != Kind.SPHERE
    centres[upright, 2], halves[upright, 2] = ((high + low) / 2)[upright], ((high - low) / 2)[upright]
    return list(np.column_stack([kept["id"], kept["kind"], centres, halves, kept["yaw"]]).round(3).tolist())


def _openings(flight: Recording, origin: Array) -> list[Any]:
    """The corners of each, as a closed line."""
    ring = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1], [1, 1]]) / 2
    outlines = []
    for each in openings_of(flight.scenario):
        sides = [[-each.width * math.sin(each.yaw), each.width * math.cos(each.yaw), 0], [0, 0, each.height]]
        outlines.append((each.position - origin + ring @ sides).round(3).tolist())
    return outlines


def replay_obstacles(flights: Sequence[Recording], labels: Sequence[str], origin: Array) -> dict[str, Any]:
    """Flights with the same obstacles share a set, which is named after the first of them."""
    groups: dict[bytes, list[int]] = {}
    for index, flight in enumerate(flights):
        alone = len(flight.obstacles) > MOST_KEPT // len(flights)  # then each keeps those near its own track
        fields = np.column_stack([flight.obstacles[name] for name in ("kind", "position", "size", "yaw")])
        groups.setdefault(bytes([0] * index * alone) + fields.tobytes(), []).append(index)
    sets, hits = [], []
    for number, members in enumerate(groups.values()):
        first = flights[members[0]]
        bodies = _bodies(first, origin, MOST_KEPT // len(flights)) if len(first.obstacles) else []
        about = {"label": labels[members[0]], "count": len(first.obstacles), "openings": _openings(first, origin)}
        sets.append({**about, "bodies": bodies})
        for index in members:
            whose = f"{index + 1}: " * (len(flights) > 1)
            for hit in hits_of(flights[index]):
                what = {"set": number, "id": hit.obstacle, "text": f"{whose}{agent_name(hit.drone)} hit"}
                hits.append({**what, "time": flights[index].time[-1], "position": (hit.position - origin).tolist()})
    colours = {"trunk": TRUNK, "block": BLOCK, "opening": OPENING, "hit": HIT}
    return {"sets": sets, "hits": hits, "colours": colours, "most": MOST_DRAWN}


def about_obstacles(obstacles: dict[str, Any]) -> str:
    """A paragraph, if there are any."""
    largest = max(obstacles["sets"], key=lambda each: each["count"])
    count, kept = largest["count"], len(largest["bodies"])
    notes = {
        "Obstacles in front of the team are fainter. Yellow: a window's opening. Red: a hit.": True,
        f"Of {count:,} obstacles, the page has the {kept:,} nearest to the flight.": kept < count,
        f"It draws the {MOST_DRAWN:,} in view that are nearest to the team.": kept > MOST_DRAWN,
        "The flights have different obstacles: choose whose to see.": len(obstacles["sets"]) > 1,
    }
    return f"<p>{' '.join(note for note, holds in notes.items() if holds)}</p>" if count else ""
