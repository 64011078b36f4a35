"""The commands `ffmpcc scenarios`, `ffmpcc new` and `ffmpcc check`."""

import itertools
from collections import Counter
from importlib import resources
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from ffmpcc_env import InputError, Scenario, load_scenario, save_scenario
from ffmpcc_env.course.validation import course_diagnostics
from ffmpcc_env.files.storage import atomic_write, refuse_to_overwrite, write_text
from ffmpcc_env.files.tables import Table, printable
from ffmpcc_env.obstacles.solids import Kind
from ffmpcc_env.scenario.loading import shipped_without_obstacles
from ffmpcc_env.scenario.scenario import obstacle_diagnostics, size_factor_of
from ffmpcc_env.world.obstacles import obstacles_of

from .options import Overwrite

MOST_WARNINGS = 12


def scenarios() -> None:
    """List the shipped scenarios."""
    loaded = shipped_without_obstacles()
    rows = [[each.name, str(each.course.drones), f"{each.course.length:.1f}", each.description] for each in loaded]
    print(Table(["name", "drones", "length (m)", "description"], rows).text(), end="")


def new(
    file: Annotated[Path, Argument(help="The scenario file to write.")] = Path("scenario.yaml"),
    overwrite: Overwrite = False,
) -> None:
    """Write a commented scenario file to start from."""
    write_text(file, (resources.files("ffmpcc_scenarios") / "starter.txt").read_text("utf-8"), overwrite=overwrite)
    print(f"Wrote {file}. Edit it, then: ffmpcc check {file}")


def _about_obstacles(scenario: Scenario) -> str:
    """Return a sentence that counts the scenario's obstacles by type."""
    counts, mapped = Counter(each.type for each in scenario.obstacles), sum(each.mapped for each in scenario.obstacles)
    forest, plurals = counts.pop("forest", 0), {"box": "boxes"}
    parts = [f"{n:,} {kind if n == 1 else plurals.get(kind, kind + 's')}" for kind, n in counts.items()]
    if forest:
        trunks = (obstacles_of(scenario)["kind"] == Kind.CYLINDER).sum() - counts["cylinder"]
        parts.append(f"a forest of about {trunks:,} trunks")
    return f"Obstacles: {', '.join(parts)}; {mapped:,} mapped, and a sensing range of {scenario.sensing_range:g} m."


def check(
    scenario: Annotated[str, Argument(help="A scenario file, or a name from `ffmpcc scenarios`.")],
    figure: Annotated[
        Path | None, Option(metavar="FILE", help="The .png, .pdf or .svg file to draw in. By default NAME-course.png.")
    ] = None,
    overwrite: Overwrite = False,
    save: Annotated[
        Path | None,
        Option(metavar="FILE", help="Save the scenario with all defaults, and the key-frames that `adapt` found."),
    ] = None,
) -> None:
    """Validate a scenario, draw its course, and warn of hazards.

    The exit status is 2 if the scenario cannot be flown.
    """
    loaded = load_scenario(scenario)
    if figure is None:
        names = (Path(f"{Path(scenario).stem}-course{f'-{n}' if n > 1 else ''}.png") for n in itertools.count(1))
        figure = next(name for name in names if overwrite or not name.exists())
    if figure.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{figure}: a figure's name must end in .png, .pdf or .svg.")
    if save is not None and not overwrite:
        refuse_to_overwrite(save)
    with atomic_write(figure, overwrite=overwrite) as draft:
        loaded.plot().savefig(draft, dpi=150)

    course = loaded.course
    lanes = f"{course.lane_lengths.min():.1f} to {course.lane_lengths.max():.1f} m"
    print(printable(f"{loaded.name}: a team of {course.drones}, a path of {course.length:.1f} m, lanes of {lanes}."))
    if source := getattr(loaded.path, "source", ""):
        print(printable(f"Read {source}."))
    if loaded.path.type == "waypoints":
        print(
            "Waypoints and race gates only shape the path, and passing them is not checked: a flight that misses one "
            f"by {loaded.rules.corridor:.3g} m (rules.corridor) still arrives."
        )
    if loaded.obstacles:
        print(_about_obstacles(loaded))
    if save is not None:
        save_scenario(loaded, save, overwrite=overwrite)
        print(f"Wrote {save}.")
    found = [
        *obstacle_diagnostics(loaded),
        *course_diagnostics(course, loaded.rules.collision_distance, size_factor_of(loaded)),
    ]
    found.sort(key=lambda diagnostic: not diagnostic.fatal)
    for diagnostic in found[:MOST_WARNINGS]:
        print(f"{'Cannot be flown' if diagnostic.fatal else 'Warning'}: {diagnostic.message}")
    if len(found) > MOST_WARNINGS:
        print(f"And {len(found) - MOST_WARNINGS} more warnings.")
    print(f"Drew {figure}." if found else f"No hazards. Drew {figure}.")
    raise Exit(2 if any(diagnostic.fatal for diagnostic in found) else 0)
