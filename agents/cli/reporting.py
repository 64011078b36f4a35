"""The commands `ffmpcc report` and `ffmpcc video`."""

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
        list[Path], Argument(help="Flight folders or recordings to show together, or one benchmark folder.")
    ],
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="The file to write. By default report.html in the given folder, or in the working folder if "
            "several are given.",
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write an HTML report of saved flights or of a benchmark.

    The report is one interactive file that works offline.
    """
    from ..report.benchmarks import benchmark_page
    from ..report.flights import flights_page

    if any((folder / MANIFEST).exists() for folder in folders):
        if len(folders) > 1:
            raise InputError("a benchmark's folder makes a report by itself. Give it alone.")
        text = benchmark_page(Results.load(folders[0]), folders[0].resolve().name)
    else:
        text = flights_page([Recording.load(folder) for folder in folders])
    target = out or (folders[0] if len(folders) == 1 and folders[0].is_dir() else Path()) / "report.html"
    # `ffmpcc run --out` has already written the same report.
    if not (target.is_file() and target.read_bytes() == text.encode()):
        write_text(target, text, overwrite=overwrite)
    print(f"The report is {target}")


def video(
    flight: Annotated[Path, Argument(help="A folder from `ffmpcc run --out`, or a recording file.")],
    file: Annotated[Path, Argument(help="The .gif or .mp4 file to write.")],
    overwrite: Overwrite = False,
) -> None:
    """Make a video of a saved flight."""
    Recording.load(flight).to_video(file, overwrite=overwrite)
    print(f"Wrote {file}")
