"""`ffmpcc reproduce`: repeats the paper's evaluation, and writes its tables and figures."""

import csv
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ffmpcc_env import Scenario, load_scenario
from ffmpcc_env.drawing.figures import save_figure
from ffmpcc_env.files.storage import refuse_to_overwrite, write_text
from ffmpcc_env.files.tables import Table, format_number

from ..flying.flight import fly
from ..mpc.gains import CONTOURING_GAINS, PAPER_GAINS
from . import paper_figures
from .planning import plan_trials
from .results import Results, arrived_cell
from .running import run_trials
from .statistics import ALL, Row
from .suites import PAPER_SCENARIOS
from .trials import Trial

# For each of our policies, the method in the paper's Table I that it is compared with.
METHODS = {"pmm_nmpc": "pmm_nmpc", "ffmpcc_paper": "ffmpcc", "ffmpcc": "ffmpcc"}
CONTOURING = ("ffmpcc_paper", "ffmpcc")  # FF-MPCC without and with our additions
PICTURED = ("pmm_nmpc", "ffmpcc")  # the policies that the figures show
# For each metric: its name in table1.csv, its column title, and its number of decimals.
COLUMNS = {
    "sfte": ("sfte", "SFTE (m)", 3),
    "mapde": ("mapde", "MAPDE (m)", 3),
    "completion_time": ("time", "time (s)", 2),
}
COMPARISON_CAVEAT = (
    "The paper flew Gazebo with PX4, and gives only the lengths of its paths. Ours is another simulator, "
    "so the paper's figures are a reference, not a like-for-like race."
)
FORMATION_WEIGHTS = (0, 3, 10, round(PAPER_GAINS["formation"]), 100, round(CONTOURING_GAINS["formation"]), 1000)
DELAYS = (0.0, 0.05, 0.1, 0.2, 0.4, 0.8)  # seconds
LOSSES = (0.0, 0.3, 0.6, 0.8, 0.9, 0.97)
LATENCIES = (0.0, 0.02, 0.04, 0.06, 0.08, 0.1)  # seconds
SWEEP_TIME_LIMIT = 30.0  # seconds, over twice the normal flight time. A team that stalls counts as failed.


def published_table() -> dict[str, dict[str, float]]:
    """Return the paper's Table I by scenario and then by column, such as "ffmpcc_sfte". The key `ALL` has the means."""
    with Path(__file__).with_name("table1.csv").open(encoding="utf-8") as file:
        table = {row.pop("scenario"): {key: float(value) for key, value in row.items()} for row in csv.DictReader(file)}
    return table | {
        ALL: {key: float(np.mean([row[key] for row in table.values()])) for key in table[PAPER_SCENARIOS[0]]}
    }


def _cells(row: Row) -> list[str]:
    """Format a summary row as the number of arrivals followed by the metrics of `COLUMNS`."""
    return [
        arrived_cell(row),
        *(format_number(row[name], digits, row[f"{name}_ci"]) for name, (_, _, digits) in COLUMNS.items()),
    ]


def _reduction(ours: float | None, baseline: float | None) -> str:
    """Format the percentage by which `ours` is lower than `baseline`."""
    return format_number(None) if ours is None or not baseline else f"{100 * (1 - ours / baseline):.0f}%"


def beside_the_paper(summary: list[Row]) -> Table:
    """Return our version of Table I, with the published value next to each of ours."""
    paper, rows = published_table(), []
    for row in summary:
        method = METHODS[row["policy"]]
        theirs = [
            format_number(paper[row["scenario"]][f"{method}_{key}"], digits) for key, _, digits in COLUMNS.values()
        ]
        arrived, *ours = _cells(row)
        rows.append(
            [
                row["policy"],
                row["scenario"],
                arrived,
                *(cell for pair in zip(ours, theirs, strict=True) for cell in pair),
            ]
        )
    header = [title for _, name, _ in COLUMNS.values() for title in (name, "paper")]
    caption = (
        "Table I: means ± 95% intervals. ffmpcc_paper is the paper's controller, and ffmpcc has our additions. "
        + COMPARISON_CAVEAT
    )
    return Table(["policy", "scenario", "arrived", *header], rows, caption)


def _improvement_table(summary: list[Row]) -> Table:
    """Return the table of FF-MPCC's improvement over the baseline, in our flights and in the paper."""
    paper, means = published_table()[ALL], {row["policy"]: row for row in summary if row["scenario"] == ALL}
    rows = [
        [
            title,
            *(_reduction(means[policy][name], means["pmm_nmpc"][name]) for policy in CONTOURING),
            _reduction(paper[f"ffmpcc_{key}"], paper[f"pmm_nmpc_{key}"]),
        ]
        for name, (key, title, _) in COLUMNS.items()
    ]
    caption = (
        "How much lower FF-MPCC's mean over the nine is than the baseline's. The paper sums its own gain up as 65%."
    )
    return Table(["figure", *CONTOURING, "from the paper's Table I"], rows, caption)


def _sweep_table(results: Results, caption: str) -> Table:
    """Return a table with a row for each policy and swept value, grouped by policy."""
    rows = [[row["policy"], str(row["sweep"]), *_cells(row)] for row in results.summary()]
    policies = [row[0] for row in rows]
    rows.sort(key=lambda row: policies.index(row[0]))
    return Table(
        ["policy", results.sweep or "", "arrived", *(title for _, title, _ in COLUMNS.values())], rows, caption
    )


def _latency_trials(course: Scenario, seeds: int) -> list[Trial]:
    """Plan the latency study, in which FF-MPCC estimates the latency, is told it, or ignores it.

    The policy that is told needs a different option at each latency, so each latency is planned separately.
    """
    trials = []
    for latency in LATENCIES:
        told = ("ffmpcc", {"latency": latency})
        policies = {"estimated": "ffmpcc", "told": told, "ignored": "ffmpcc,latency=0"}
        trials += plan_trials(policies, course, "paper", seeds, None, ("sensing_delay", [latency]))
    return trials


def reproduce_paper(folder: Path, seeds: int, workers: int | None, cluster: str | None) -> list[Table]:
    """Run all the studies, write the report and its figures to `folder`, and return the tables.

    Each study is a benchmark in its own sub-folder, so an interrupted run resumes. The sweeps use a fifth of `seeds`.
    """
    if not (folder / "table1").is_dir():
        refuse_to_overwrite(folder)
    sweep_seeds = math.ceil(seeds / 5)

    def study(
        name: str,
        policies: Any,
        scenarios: Any,
        conditions: str,
        count: int,
        control: str | None = None,
        sweep: tuple[str, Sequence[Any]] | None = None,
    ) -> Results:
        trials = plan_trials(policies, scenarios, conditions, count, control, sweep)
        return run_trials(trials, sweep[0] if sweep else None, folder / name, workers, cluster, name)

    table1 = study("table1", list(METHODS), PAPER_SCENARIOS, "paper", seeds).summary()
    course = load_scenario("sine_triangle").replace(rules={"time_limit": SWEEP_TIME_LIMIT})
    ablation = study("ablation", list(CONTOURING), course, "paper", sweep_seeds, sweep=("formation", FORMATION_WEIGHTS))
    real = ("line_triangle", "line_triangle_line")
    field = study("real_world", "ffmpcc", real, "field", seeds, "rates").summary()
    pair = {"compensated": "ffmpcc", "not compensated": "ffmpcc,delay_compensation=false"}
    delay = study("delay", pair, course, "paper", sweep_seeds, sweep=("radio.delay", DELAYS))
    loss = study("loss", pair, course, "paper", sweep_seeds, sweep=("radio.loss", LOSSES))
    latency = run_trials(
        _latency_trials(course, sweep_seeds), "sensing_delay", folder / "latency", workers, cluster, "latency"
    )

    figures = {
        "trajectories": paper_figures.trajectories([fly(name, "sine_triangle_line_triangle") for name in PICTURED]),
        "scatter": paper_figures.scatter([fly(name, "sine_triangle") for name in PICTURED]),
        "real_world": paper_figures.real_world_flights(
            [fly("ffmpcc", name, conditions="field", control="rates") for name in real]
        ),
    }
    for name, figure in figures.items():
        save_figure(figure, folder / name, overwrite=True)
    field_rows = [[row["scenario"], *_cells(row)] for row in field if row["scenario"] != ALL]
    where = f"on sine_triangle, with {SWEEP_TIME_LIMIT:g} s to arrive."
    tables = [
        beside_the_paper(table1),
        _improvement_table(table1),
        _sweep_table(
            ablation,
            f"The formation gain {where} Nothing else changes within a policy's rows. At 0, ffmpcc_paper is "
            "plain MPCC, while ffmpcc keeps its additions, some of which also hold a team together.",
        ),
        Table(
            ["scenario", "arrived", *(title for _, title, _ in COLUMNS.values())],
            field_rows,
            "The paper's two real-world flights, simulated under field conditions in rates control.",
        ),
        _sweep_table(delay, f"Radio delay (s) {where}"),
        _sweep_table(loss, f"The fraction of messages lost {where}"),
        _sweep_table(
            latency,
            f"Latency, as the age of the observed state (s), {where} FF-MPCC estimates it, is told it, or takes it "
            "to be 0.",
        ),
    ]
    sweeps = ("ablation", "delay", "loss", "latency")
    pictures = [f"{name}.png" for name in figures] + [f"{name}/summary.png" for name in sweeps]
    page = [
        "# The FF-MPCC paper's evaluation, repeated\n",
        *(table.markdown() for table in tables),
        *(f"![{name}]({name})\n" for name in pictures),
    ]
    write_text(folder / "README.md", "\n".join(page), overwrite=True)
    write_text(folder / "table1.tex", tables[0].latex(), overwrite=True)
    return tables
