"""Draw the manual's diagrams and charts into docs/images/: `python docs/tools/pictures.py [NAME]...`.

The chart of the leaderboard is read from the table under "Overview" in docs/leaderboard.md, so draw it again whenever
that table changes. Nothing here flies.
"""

import io
import re
import sys
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyBboxPatch, Rectangle
from numpy.typing import ArrayLike
from PIL import Image, PngImagePlugin

import ffmpcc_env

DOCS = Path(__file__).parents[1]
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = BLUE, ORANGE, GREEN, RED, PINK, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
GREY = "#777777"
WIDTH = 8.0  # inches


def arrow(axis: Axes, start: ArrayLike, end: ArrayLike, colour: str = "black", width: float = 1.5) -> None:
    style = {"arrowstyle": "-|>", "color": colour, "linewidth": width, "shrinkA": 0, "shrinkB": 0}
    axis.annotate("", end, start, arrowprops=style)


def label(axis: Axes, text: str, point: ArrayLike, shift: tuple[float, float], colour: str = "black") -> None:
    """Write text at `shift` (in points) from a point, with a thin line to the point."""
    line = {"arrowstyle": "-", "color": colour, "linewidth": 0.6}
    axis.annotate(text, point, shift, textcoords="offset points", color=colour, ha="center", arrowprops=line)


def plane(figure: Figure, *place: int) -> Axes:
    """Add axes for a view from above, with equal scales and no frame."""
    axis = figure.add_subplot(*place, aspect="equal")
    axis.set_axis_off()
    return axis


def lane(course: ffmpcc_env.Course, drone: int) -> np.ndarray:
    return course.lane(drone, np.linspace(0, course.lane_lengths[drone], 500))[:, :2]


def course() -> Figure:
    """Draw a centre path, the shapes along it, and the lanes that they give."""
    keyframes = [{"at": 0.4, "shape": "triangle", "size": 10}, {"at": 0.75, "shape": "line", "size": 12}]
    path = {"type": "sine", "length": 80, "amplitude": 7, "wavelength": 80}
    course = ffmpcc_env.Scenario(path=path, formation={"keyframes": keyframes}).course
    figure = Figure((WIDTH, 3.4))
    axis = plane(figure)
    axis.plot(*course.centre(np.linspace(0, course.length, 300))[:, :2].T, "--", color="black", linewidth=1)
    for drone in range(course.drones):
        axis.plot(*lane(course, drone).T, color=COLOURS[drone], linewidth=1.5, zorder=1)
    for fraction in (0, 0.2, 0.4, 0.575, 0.75, 1):
        places = course.places(fraction * course.length)[:, :2]
        axis.fill(*places.T, facecolor="#00000018", edgecolor=GREY)
        axis.scatter(*places.T, color=COLOURS[:3], zorder=3)

    def place(fraction: float, drone: int) -> np.ndarray:
        return course.places(fraction * course.length)[drone, :2]

    label(axis, "centre path\n(τ is the distance along it)", course.centre(0.02 * course.length)[:2], (45, -65))
    label(axis, "lane of drone_2\n(θ is the distance along it)", place(0.87, 2), (35, -40), GREEN)
    label(axis, "key-frame: a triangle", place(0.4, 1), (40, 25))
    label(axis, "interpolated shape", place(0.575, 1), (35, 45))
    label(axis, "key-frame: a line", place(0.75, 1), (15, 40))
    axis.set(ylim=(-19, 15))
    return figure


def errors() -> Figure:
    """Draw the lag, contour and formation errors of one drone."""
    figure = Figure((WIDTH, 3.0))
    axis, x = plane(figure), np.linspace(-2.8, 7, 100)
    axis.plot(x, 0.25 * x - 0.06 * x**2, color=BLUE, linewidth=2)
    tangent, normal = np.array([[1, 0.25], [-0.25, 1]]) / np.hypot(1, 0.25)
    foot = 3 * tangent
    drone = foot + 1.8 * normal
    target = drone + [2.6, 0.1]
    axis.plot(*np.outer([-2, 5], tangent).T, ":", color=GREY)
    arrow(axis, (0, 0), drone)
    arrow(axis, (0, 0), foot, RED, 2.2)
    arrow(axis, foot, drone, GREEN, 2.2)
    arrow(axis, target, drone, PINK, 2.2)
    axis.scatter(*np.array([(0, 0), drone, target]).T, color=[BLUE, "black", PINK], zorder=4)
    for text, point, colour, side in [
        ("point of the lane, $p_r(\\theta)$", (-0.2, 0.2), BLUE, "right"),
        ("lane", (6.2, -1.15), BLUE, "right"),
        ("tangent $t$", 5.1 * tangent, GREY, "left"),
        ("drone, $p$", drone + [-0.2, 0.1], "black", "right"),
        ("$e$", drone / 2 + [-0.15, 0.1], "black", "right"),
        ("lag error $e_l$", (1.0, -0.3), RED, "left"),
        ("contour error $e_c$", foot + normal + [0.2, -0.05], GREEN, "left"),
        ("formation error $e_f$", (drone + target) / 2 + [0, 0.25], PINK, "center"),
        ("target $\\lambda$, from\nthe fit to the team", target + [0.25, -0.35], PINK, "left"),
    ]:
        axis.text(*point, text, color=colour, ha=side, fontsize=11)
    axis.set(xlim=(-3.5, 7.5), ylim=(-1.3, 3.1))
    return figure


def metrics() -> Figure:
    """Draw four wrong teams, each with the errors that `measure` gives it."""
    scenario = ffmpcc_env.Scenario(path={"type": "line"}, formation={"keyframes": [{"shape": "triangle", "size": 4}]})
    centre, shape = scenario.course.centre(0), scenario.course.shape(0)
    cosine, sine = np.cos(np.radians(25)), np.sin(np.radians(25))
    teams = {
        "too large": 1.3 * shape,
        "one drone ahead": shape + [[1, 0, 0], [0, 0, 0], [0, 0, 0]],
        "turned": shape @ [[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]],
        "shifted": shape + [0, 1, 0],
    }
    figure = Figure((WIDTH, 2.9))
    for index, (title, team) in enumerate(teams.items(), 1):
        axis, found = plane(figure, 1, 4, index), ffmpcc_env.measure(scenario, [centre + team])
        arrow(axis, (-2.4, 0), (4, 0), "#bbbbbb", 1)
        axis.fill(*shape[:, :2].T, fill=False, edgecolor=GREY, linestyle="--")
        axis.fill(*team[:, :2].T, facecolor=BLUE + "22", edgecolor=BLUE)
        axis.scatter(*team[:, :2].T, color=BLUE, zorder=3)
        figures = (
            f"MAPDE {found['mapde']:.2f} m\nSFTE {found['sfte']:.2f} m\nfrom lane {found['path_error_mean']:.2f} m"
        )
        axis.text(3, -3.2, figures, ha="right", va="top", linespacing=1.4)
        axis.set(title=title, xlim=(-2.6, 4.2), ylim=(-5.6, 3.3))
    return figure


def step() -> Figure:
    """Draw the data flow of one control step."""
    figure = Figure((WIDTH, 4.3))
    axis = plane(figure)

    def box(x: float, y: float, text: str, colour: str) -> None:
        axis.add_patch(FancyBboxPatch((x - 8.5, y - 3.5), 17, 7, "round,pad=0.5", facecolor="white", edgecolor=colour))
        axis.text(x, y, text, ha="center", va="center", fontsize=9)

    def link(points: list[tuple[float, float]], text: str = "", at: tuple[float, float] = (0, 0)) -> None:
        axis.plot(*np.transpose(points[:-1]), color="black", linewidth=1.2)
        arrow(axis, *points[-2:], width=1.2)
        axis.text(*at, text, fontsize=9, style="italic", va="center")

    axis.add_patch(Rectangle((0, 38), 100, 15, color=ORANGE + "28", linewidth=0))
    axis.add_patch(Rectangle((0, 0), 100, 32, color=BLUE + "20", linewidth=0))
    axis.text(50, 50.5, "policy.act: each drone by itself (here FF-MPCC)", ha="center", weight="bold")
    axis.text(2, 2, "env.step", weight="bold")
    stages = ["estimate the state\nand the latency", "align the\nneighbours' plans", "fit the shape,\navoid obstacles"]
    for index, text in enumerate([*stages, "solve the MPC"]):
        box(14 + 24 * index, 44, text, ORANGE)
    for x in (23, 47, 71):
        link([(x, 44), (x + 6, 44)])
    box(50, 26, "radio:\ndelay and loss", BLUE)
    box(86, 15.5, "delay, onboard\nloops and motors", BLUE)
    box(50, 15.5, "physics: rigid\nbody and air", BLUE)
    box(14, 15.5, "sensors: noise,\ndrift and delay", BLUE)
    box(50, 5, "evaluation of\nthe true state", BLUE)
    link([(89, 40), (89, 19.5)], "control", (90, 35))
    link([(83, 40), (83, 26), (59, 26)], "plan", (77.5, 35))
    link([(77, 15.5), (59, 15.5)], "thrusts", (64.5, 17.2))
    link([(41, 15.5), (23, 15.5)], "true state", (27.5, 17.2))
    link([(11, 19.5), (11, 40)], "own state", (1, 35))
    link([(41, 26), (17, 26), (17, 40)], "neighbours' messages", (18, 35))
    link([(50, 11.5), (50, 9)])
    link([(59, 5), (67, 5)], "reward, outcome, metrics", (68, 5))
    axis.set(xlim=(0, 100), ylim=(0, 53))
    return figure


def scenarios() -> Figure:
    """Draw every shipped scenario from above, with the forest of seed 0."""
    paper = [
        f"{path}_triangle{change}" for path in ("line", "spiral", "sine") for change in ("", "_line", "_line_triangle")
    ]
    names = [*paper, *(name for name in ffmpcc_env.scenario_names() if name not in paper)]
    rows = -(-len(names) // 3)
    figure = Figure((WIDTH, 1.4 * rows))
    for index, name in enumerate(names, 1):
        axis, env = plane(figure, rows, 3, index), ffmpcc_env.parallel_env(name, record=True)
        env.reset(seed=0)
        course, patches = env.briefing.course, []
        for solid in env.recording().obstacles:
            (x, y, _), (length, width, _) = solid["position"], solid["size"]
            if solid["kind"] == 3:  # a box
                corner, angle = (x - length, y - width), np.degrees(solid["yaw"])
                patches.append(Rectangle(corner, 2 * length, 2 * width, angle=angle, rotation_point="center"))
            else:
                patches.append(Circle((x, y), length))
        axis.add_collection(PatchCollection(patches, color="#5b4030", linewidth=0.8, zorder=3))
        for drone in range(course.drones):
            axis.plot(*lane(course, drone).T, color=COLOURS[drone % len(COLOURS)], linewidth=0.7)
        for fraction in (0, 0.5, 1):
            places = course.places(fraction * course.length)[:, :2]
            around = np.argsort(np.arctan2(*(places - places.mean(axis=0)).T))
            axis.fill(*places[around].T, facecolor="#00000018", edgecolor=GREY, linewidth=0.6)
            axis.plot(*places.T, ".", color="black", markersize=3 if course.drones < 10 else 1)
        axis.set_title(f"{name}\n{course.drones} drones, {course.length:.0f} m", fontsize=8.5, pad=2)
        axis.set_adjustable("datalim")
    return figure


def read_overview() -> tuple[list[str], dict[str, list[str]]]:
    """Return the parts of the leaderboard's overview, and each policy's row of cells."""
    page = (DOCS / "leaderboard.md").read_text("utf-8")
    table = re.search(r"^#+ Overview\n[^|]*((?:\|.*\n)+)", page, re.MULTILINE)
    if table is None:
        raise SystemExit('docs/leaderboard.md has no table under "Overview".')
    header, _, *rows = ([cell.strip(" `*") for cell in line.strip("|").split("|")] for line in table[1].splitlines())
    return header[1:], {row[0]: row[1:] for row in rows}


def leaderboard() -> Figure:
    """Draw each policy's mean score in each part of the leaderboard."""
    parts, rows = read_overview()
    columns = 4
    figure = Figure((WIDTH, 0.4 + (0.17 * len(rows) + 0.35) * -(-len(parts) // columns)))
    axes = figure.subplots(-(-len(parts) // columns), columns, sharex=True, sharey=True, squeeze=False).ravel()
    for index, (part, axis) in enumerate(zip(parts, axes, strict=False)):
        for place, cells in enumerate(rows.values()):
            if cell := re.match(r"([\d.]+)( \()?", cells[index]):  # a bracket holds the share that arrived
                axis.barh(place, float(cell[1]) - 1, left=1, height=0.75, color=ORANGE if cell[2] else BLUE)
                axis.text(1.12 * float(cell[1]), place, cell[1], va="center", fontsize=7)
        axis.set_title(part, fontsize=9, pad=2)
        axis.set(xscale="log", xlim=(1, 500), ylim=(len(rows) - 0.4, -0.6))
        axis.set_xticks([1, 10, 100], ["1", "10", "100"])
        axis.set_yticks(range(len(rows)), list(rows))
        axis.tick_params(which="both", labelsize=8, length=0)
        axis.spines[["top", "right"]].set_visible(False)
    for axis in axes[len(parts) :]:
        axis.set_axis_off()
    keys = [Rectangle((0, 0), 1, 1, color=colour) for colour in (BLUE, ORANGE)]
    figure.legend(
        keys, ["every flight arrived", "some flights failed"], ncols=2, loc="outside upper center", frameon=False
    )
    figure.set_label(repr((parts, rows)))  # saved in the file, so that a test notices a chart that is out of date
    figure.supxlabel("mean score (lower is better; logarithmic scale)", fontsize=10)
    return figure


PICTURES = {draw.__name__: draw for draw in (course, errors, metrics, step, scenarios, leaderboard)}


def save(figure: Figure, path: Path) -> None:
    """Save a PNG with a small palette, which takes about a third of the bytes."""
    buffer, notes = io.BytesIO(), PngImagePlugin.PngInfo()
    notes.add_text("Description", figure.get_label())
    figure.savefig(buffer, dpi=150)
    Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True, pnginfo=notes)


if __name__ == "__main__":
    mpl.rcParams.update({"figure.constrained_layout.use": True, "axes.titlesize": 11})
    for name in sys.argv[1:] or PICTURES:
        save(PICTURES[name](), DOCS / "images" / f"{name}.png")
