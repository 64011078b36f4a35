"""`ffmpcc report` and `ffmpcc video`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ffmpcc_env import InputError, Recording
from ffmpcc_env.files.storage import write_text

from ..benchmark.results import Results
from ..benchmark.store import MANIFEST
from .options import Overwrite


def report(
    folders: Annotated[
        list[Path], Argument(help="Flights' folders or recordings, to lay over each other; or a benchmark's folder.")
    ],
    out: Annotated[
        Path | None, Option(metavar="FILE", help="By default report.html in the folder, or here for several.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write one HTML file that works offline."""
    from ..report.benchmarks import benchmark_page
    from ..report.flights import flights_page

    if any((folder / MANIFEST).exists() for folder in folders):
        if len(folders) > 1:
            raise InputError("a benchmark's folder makes a report by itself. Give it alone.")
        text = benchmark_page(Results.load(folders[0]), folders[0].resolve().name)
    else:
        text = flights_page([Recording.load(folder) for folder in folders])
    target = out or (folders[0] if len(folders) == 1 and folders[0].is_dir() else Path()) / "report.html"
    if not (target.is_file() and target.read_bytes() == text.encode()):  # as after `ffmpcc run --out`
        write_text(target, text, overwrite=overwrite)
    print(f"The report is {target}")


def video(
    flight: Annotated[Path, Argument(help="A flight's folder, or its recording.")],
    file: Annotated[Path, Argument(help="A .gif or .mp4 to write.")],
    overwrite: Overwrite = False,
) -> None:
    """Make a video of a saved flight."""
    Recording.load(flight).to_video(file, overwrite=overwrite)
    print(f"Wrote {file}")
