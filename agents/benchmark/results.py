"""`Results`: the trials of a benchmark, with methods to summarise, compare, plot and save them."""

import json
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ffmpcc_env import InputError
from ffmpcc_env.files.errors import unknown_name
from ffmpcc_env.files.storage import PathLike, refuse_to_overwrite, write_text
from ffmpcc_env.files.tables import Table, format_number, to_csv
from ffmpcc_env.world.evaluation.score import SCORE_VERSION

from .statistics import OPTIONAL_LABELS, Row, compare, count_repeats, summarise
from .store import FORMAT_VERSION, Store
from .sweeps import SEPARATOR, point_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The column title and the number of decimals of each metric in the tables.
METRIC_COLUMNS = {
    "completion_time": ("time (s)", 2),
    "sfte": ("SFTE (m)", 3),
    "mapde": ("MAPDE (m)", 3),
    "cost": ("cost", 2),
}


def metric_cells(row: Row, sign: str = "") -> list[str]:
    """Format a summary row's `METRIC_COLUMNS` as "mean ± half-width". With `sign="+"`, a positive mean gets a plus."""
    return [format_number(row[name], digits, row[f"{name}_ci"], sign) for name, (_, digits) in METRIC_COLUMNS.items()]


def arrived_cell(row: Row) -> str:
    """Format how many of a summary row's flights arrived, as in "18/20 (2 collision)"."""
    return f"{row['arrived']}/{row['flights']}" + (f" ({row['failures']})" if row["failures"] else "")


def milliseconds(seconds: float | None) -> str:
    """Format a time in seconds as a table cell in milliseconds."""
    return format_number(None if seconds is None else 1000 * seconds, 2)


class Results:
    """The results of a benchmark, as `bench` returns them. Printing this object shows the summary tables.

    To compare two benchmarks in one table, join their trials: `Results(one.trials + other.trials)`.

    Attributes:
        trials: A dictionary for each flight. It holds the flight's labels (`policy`, `scenario`, `conditions`, `sweep`,
            `seed`) and its metrics, such as `success`, `outcome`, `completion_time`, `sfte`, `mapde` and `cost`. If the
            policy raised an exception, `outcome` is "error" and `error` holds the message.
        sweep: The name of the swept parameter, or None. With several parameters the names are joined by commas, and
            each trial's `sweep` is a dictionary of their values.
        missing: The number of trials that have not been flown yet, if an unfinished benchmark was loaded.
        score: The version of the score formula that gave each trial's `cost`: 2, or 1 for an older stored benchmark.
    """

    def __init__(self, trials: list[Row], sweep: str | None = None, missing: int = 0) -> None:
        self.trials, self.sweep, self.missing = (
            [trial | {"score": trial.get("score", 1)} for trial in trials],
            sweep,
            missing,
        )
        scores = sorted({trial["score"] for trial in self.trials}) or [SCORE_VERSION]
        if len(scores) > 1:
            raise InputError(
                f"these trials have their costs in score {scores[0]} and in score {scores[1]}, which cannot be "
                "compared. Fly the older ones again."
            )
        if repeats := count_repeats(self.trials):
            warnings.warn(
                f"{repeats} trials have the same labels and seed as an earlier one, and replace it in the means. Give "
                "each benchmark's policies labels of their own.",
                stacklevel=2,
            )
        self.score: int = scores[0]
        self._optional_labels = [name for name in OPTIONAL_LABELS if any(name in trial for trial in trials)]

    @classmethod
    def load(cls, folder: PathLike) -> "Results":
        """Load a benchmark from its folder. It does not need to be finished.

        Args:
            folder: The folder that was given to `bench` as `out`.

        Returns:
            The results of the trials that have ended. `missing` counts the others.
        """
        store = Store(Path(folder))
        manifest = store.manifest()
        trials = [row for key in manifest["trials"] if (row := store.get(key))]
        if not trials:
            raise InputError(f"{folder}: no trial has ended yet.")
        return cls(trials, manifest.get("sweep"), len(manifest["trials"]) - len(trials))

    def summary(self) -> list[Row]:
        """Return the statistics over seeds, as a list of dictionaries that suits `pandas.DataFrame`.

        Returns:
            A row for each combination of policy, scenario, conditions and sweep value. If there are several scenarios,
                rows with the scenario "(all)" hold the mean over them. A row has the counts `flights` and `arrived`,
                and the means of metrics such as `completion_time`, `sfte`, `mapde` and `cost`. A key such as `sfte_ci`
                is the half-width of that mean's 95% confidence interval. `cost` is averaged over all flights, and the
                other three over the flights that arrived. A value that cannot be computed is None.
        """
        return [row | {"score": self.score} for row in summarise(self.trials)]

    def paired(self, baseline: str | None = None) -> list[Row]:
        """Compare each policy with a baseline policy on the same scenarios and seeds.

        Args:
            baseline: The label of the policy to compare with. By default it is the first policy.

        Returns:
            Rows labelled like those of `summary`, for every other policy. Each metric is the mean of the policy's value
                minus the baseline's, so a negative value is better, and its `_ci` key is the half-width of the 95%
                confidence interval. `pairs` is the number of flights in which both policies arrived. Only those count
                for the metrics, except for `cost`, which is compared over failed flights too.
        """
        labels = list(dict.fromkeys(trial["policy"] for trial in self.trials))
        if baseline is not None and baseline not in labels:
            raise unknown_name("policy", baseline, labels)
        return [row | {"score": self.score} for row in compare(self.trials, baseline or labels[0])]

    def plot(self) -> "Figure":
        """Plot the results, with 95% confidence intervals.

        Returns:
            A Matplotlib figure. With a sweep, it shows completion time, SFTE, MAPDE and success rate against the first
                swept parameter. Without one, it shows SFTE against completion time for each policy.
        """
        from .plots import plot_sweep, plot_trade_off

        return plot_sweep(self.summary(), self.sweep) if self.sweep else plot_trade_off(self.summary())

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write the results to a folder as tables and a plot.

        The files are `trials.csv`, `summary` as `.csv`, `.json`, `.md`, `.tex`, `.png` and `.pdf`, and `paired.csv` if
        there are several policies.

        Args:
            folder: The folder to write to. It is created if it does not exist.
            overwrite: Whether to replace existing files. By default an existing file raises `InputError`.
        """
        from ffmpcc_env.drawing.figures import save_figure

        summary, paired, tables = self.summary(), self.paired(), self._tables()
        data = {
            "format": "ffmpcc summary",
            "version": FORMAT_VERSION,
            "score": self.score,
            "sweep": self.sweep,
            "summary": summary,
            "paired": paired,
        }
        texts = {
            "trials.csv": self._csv(
                [{key: value for key, value in trial.items() if key != "solve_time_histogram"} for trial in self.trials]
            ),
            "summary.csv": self._csv(summary),
            "summary.json": json.dumps(data, indent=1),
            "summary.md": "\n".join(table.markdown() for table in tables),
            "summary.tex": "\n".join(table.latex() for table in tables),
        } | ({"paired.csv": self._csv(paired)} if paired else {})
        for name in () if overwrite else (*texts, "summary.png", "summary.pdf"):
            refuse_to_overwrite(Path(folder, name))
        for name, text in texts.items():
            write_text(Path(folder, name), text, overwrite=overwrite)
        save_figure(self.plot(), Path(folder, "summary"), overwrite=overwrite)

    def __str__(self) -> str:
        return "\n".join(table.text() for table in self._tables())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())

    def _csv(self, rows: list[Row]) -> str:
        """Return rows as CSV. With several sweep axes, each gets its own column, such as `sweep.radio.loss`."""

        def cells(key: str, value: Any) -> Row:
            if key == "sweep" and SEPARATOR in (self.sweep or ""):
                return {f"sweep.{name}": each for name, each in value.items()}
            return {key: value}

        return to_csv([{name: cell for pair in row.items() for name, cell in cells(*pair).items()} for row in rows])

    def _label_names(self, *, scenario: bool = True) -> list[str]:
        """Return the keys of the labels that the tables show, apart from the sweep."""
        return ["policy", *(["scenario"] if scenario else []), "conditions", *self._optional_labels]

    def _label_titles(self, *, scenario: bool = True) -> list[str]:
        """Return the column titles for the cells of `_labels`."""
        return [*self._label_names(scenario=scenario), *(self.sweep.split(SEPARATOR) if self.sweep else ())]

    def _labels(self, row: dict[str, Any], *, scenario: bool = True) -> list[str]:
        """Return the cells that identify a summary row: its policy, scenario, conditions and so on."""
        names = [
            row.get(name, "none" if name == "forces" else "default") for name in self._label_names(scenario=scenario)
        ]
        return [str(each) for each in (*names, *point_of(row["sweep"], self.sweep).values())]

    def _figure_titles(self) -> list[str]:
        """Return the column titles for the cells of `metric_cells`."""
        return [
            f"{title} (score {self.score})" if name == "cost" else title for name, (title, _) in METRIC_COLUMNS.items()
        ]

    def _tables(self) -> list[Table]:
        """Return the summary table, followed by the paired differences and the policies' errors if there are any."""
        labels = self._label_titles()
        figures = self._figure_titles()
        rows = [
            [
                *self._labels(row),
                arrived_cell(row),
                *metric_cells(row),
                " / ".join(milliseconds(row[f"solve_time_p{percent}"]) for percent in (50, 95, 99)),
                format_number(None if row["bytes_broadcast"] is None else row["bytes_broadcast"] / 1000, 0),
            ]
            for row in self.summary()
        ]
        caption = "Means ± 95% intervals. Time, SFTE and MAPDE are over the flights that arrived; the cost is over all."
        caption += f" Unfinished: {self.missing} trials have not been flown." if self.missing else ""
        tables = [Table([*labels, "arrived", *figures, "solve p50/95/99 (ms)", "sent (kB)"], rows, caption)]
        if paired := self.paired():
            rows = [[*self._labels(row), str(row["pairs"]), *metric_cells(row, "+")] for row in paired]
            tables.append(
                Table([*labels, "pairs", *figures], rows, f"Differences from {paired[0]['baseline']}, seed by seed.")
            )
        errors = dict.fromkeys((trial["policy"], trial["error"]) for trial in self.trials if trial.get("error"))
        return tables + (
            [Table(["policy", "error"], list(errors)[:10], "The first errors that policies raised.")] if errors else []
        )
