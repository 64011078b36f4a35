"""Running independent jobs on this machine's cores, or on a Dask cluster."""

import inspect
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from ffmpcc_env import InputError
from ffmpcc_env.core.threads import available_cores
from ffmpcc_env.files.tables import encodable

from .sources import source_digests

# Calls a function on each job, and yields (the job's index, the result) as each one ends.
ParallelMap = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[tuple[int, Any]]]


def _numbered(work: Callable[[Any], Any], index: int, job: Any) -> tuple[int, Any]:
    return index, work(job)


@contextmanager
def worker_pool(count: int | None, cluster: str | None, code: Iterable[Any] = ()) -> Iterator[ParallelMap]:
    """`code` holds classes and functions whose files a cluster's workers may lack."""
    if count is not None and count < 1:
        raise InputError(f"workers must be at least 1, but is {count}.")
    if cluster is None:
        # A policy object or an option, such as a tuner, may come from a module that `code` does not name.
        loose = sorted(name for name, module in list(sys.modules.items()) if _loose_file(module))
        token = (str(Path.cwd()), [source_digests(name) for name in loose])
        yield lambda work, jobs: _on_cores(work, jobs, count or available_cores(), token)
        return
    if count is not None:
        warnings.warn(f"workers={count} is ignored: on a cluster, all of its workers are used.", stacklevel=3)
    files = sorted({file for each in code if (file := _loose_file(inspect.getmodule(each)))})
    try:
        import distributed
    except ImportError:
        raise InputError('a cluster needs Dask. In a checkout of ffmpcc, run: pip install ".[cluster]"') from None
    try:
        client: Any = distributed.Client(cluster, timeout=10, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {cluster} ({error}).") from None

    def on_cluster(work: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        futures = [client.submit(_numbered, work, index, job, pure=False) for index, job in enumerate(jobs)]
        for future in distributed.as_completed(futures, loop=client.loop):  # type: ignore[no-untyped-call]
            yield future.result()

    with client:
        for file in files:
            client.upload_file(str(file))
        yield on_cluster


def _loose_file(module: Any) -> Path | None:
    """The file of a top-level module in the working folder."""
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    if file is None or module is sys.modules["__main__"] or "." in module.__name__:
        return None
    return Path(file) if Path(file).resolve().parent == Path.cwd().resolve() else None


def _nothing(*token: Any) -> None:
    """Workers are kept between calls unless their initialiser's arguments change. Kept ones would run old code."""


def _on_cores(
    work: Callable[[Any], Any], jobs: Sequence[Any], count: int, token: tuple[Any, ...]
) -> Iterator[tuple[int, Any]]:
    if count == 1 or len(jobs) < 2:
        yield from ((index, work(job)) for index, job in enumerate(jobs))
        return
    from joblib import Parallel, delayed, parallel_config

    # The workers soon leave if this process is killed.
    with parallel_config("loky", inner_max_num_threads=1, idle_worker_timeout=15, initializer=_nothing, initargs=token):
        parallel = Parallel(min(count, len(jobs)), return_as="generator_unordered", batch_size=1, max_nbytes=None)
        yield from parallel(delayed(_numbered)(work, index, job) for index, job in enumerate(jobs))


# The progress bar. It goes to standard error, which leaves standard output to results.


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
