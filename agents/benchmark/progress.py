"""The progress bar. It goes to standard error, which leaves standard output to results."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ffmpcc_env.internal import encodable


@contextmanager
def progress_bar(title: str | None, total: float) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes how much is done. With no title, nothing is shown."""
    if title is None:
        yield lambda done: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress, TimeElapsedColumn

    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False, refresh_per_second=5) as bar:
        task = bar.add_task(escape(encodable(title, sys.stderr)), total=total)
        yield lambda done: bar.update(task, completed=done)
