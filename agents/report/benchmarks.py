"""The report of a benchmark: a ranking of the policies, and charts of formation error against completion time."""

from ffmpcc_env.drawing.scene import colour
from ffmpcc_env.files.tables import Table

from ..benchmark.results import METRIC_COLUMNS, Results, arrived_cell, metric_cells, milliseconds
from ..benchmark.statistics import overall_rows
from .page import chart_text, page


def leaderboard(results: Results) -> Table:
    """Return a table of the means over all scenarios, grouped by conditions and sorted by the score (`cost`)."""
    rows = overall_rows(results.summary())
    order = list(dict.fromkeys(row["conditions"] for row in rows))
    cells = [
        [
            *results._labels(row, scenario=False),
            arrived_cell(row),
            *metric_cells(row),
            milliseconds(row["compute_time"]),
        ]
        for row in sorted(rows, key=lambda row: (order.index(row["conditions"]), row["cost"]))
    ]
    header = [*results._label_titles(scenario=False), "arrived"]
    return Table([*header, *results._figure_titles(), "compute, one drone's step (ms)"], cells)


def benchmark_page(results: Results, title: str) -> str:
    """Return the HTML report of a benchmark's results."""
    charts = []
    for name in ("sfte", "mapde"):
        traces = [
            {
                "name": chart_text(", ".join(results._labels(row, scenario=False))),
                "x": [row["completion_time"]],
                "y": [row[name]],
                "error_x": {"array": [row["completion_time_ci"] or 0]},
                "error_y": {"array": [row[f"{name}_ci"] or 0]},
                "mode": "markers",
                "marker": {"color": colour(index), "size": 10, "symbol": index % 8},
            }
            for index, row in enumerate(overall_rows(results.summary()))
        ]
        charts.append(
            {"x": "mean completion time (s)", "y": f"mean {METRIC_COLUMNS[name][0]}", "log": True, "traces": traces}
        )
    body = f"<h2>Leaderboard</h2>{leaderboard(results).html()}<details><summary>Every scenario</summary>"
    return page(title, f"{body}{results._repr_html_()}</details>", {"charts": charts}, ("charts.js",))
