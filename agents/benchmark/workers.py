"""Running independent jobs on this machine's cores or on a Dask cluster, and showing their progress."""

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

# Calls a function on each job, and yields `(job index, result)` in the order in which the jobs finish.
ParallelMap = Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[tuple[int, Any]]]


def _numbered(work: Callable[[Any], Any], index: int, job: Any) -> tuple[int, Any]:
    """Run a job, and return its index with the result, because jobs finish out of order."""
    return index, work(job)


@contextmanager
def worker_pool(count: int | None, cluster: str | None, code: Iterable[Any] = ()) -> Iterator[ParallelMap]:
    """Yield a `ParallelMap` that uses `count` local processes (None: one for each core), or the Dask `cluster`.

    `code` lists the classes and functions that the jobs need. Those defined in a module in the working folder have that
    file uploaded to the cluster's workers.
    """
    if count is not None and count < 1:
        raise InputError(f"workers must be at least 1, but is {count}.")
    if cluster is None:
        # A policy object or an option, such as a tuner, may come from a module that `code` does not name.
        local_modules = sorted(name for name, module in list(sys.modules.items()) if _local_module_file(module))
        token = (str(Path.cwd()), [source_digests(name) for name in local_modules])
        yield lambda work, jobs: _on_cores(work, jobs, count or available_cores(), token)
        return
    if count is not None:
        warnings.warn(f"workers={count} is ignored: on a cluster, all of its workers are used.", stacklevel=3)
    files = sorted({file for each in code if (file := _local_module_file(inspect.getmodule(each)))})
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


def _local_module_file(module: Any) -> Path | None:
    """Return the module's file if it is a top-level module in the working folder, or else None."""
    file = vars(module).get("__file__") if type(module) is ModuleType else None
    if file is None or module is sys.modules["__main__"] or "." in module.__name__:
        return None
    return Path(file) if Path(file).resolve().parent == Path.cwd().resolve() else None


def _restart_trigger(*token: Any) -> None:
    """Do nothing. This is the workers' initialiser, and exists only for its arguments.

    Joblib reuses its workers between calls unless these arguments change. They hold hashes of the user's modules, so
    editing a module restarts the workers, which would otherwise run the old code.
    """


def _on_cores(
    work: Callable[[Any], Any], jobs: Sequence[Any], count: int, token: tuple[Any, ...]
) -> Iterator[tuple[int, Any]]:
    """Yield `(index, work(job))` for each job, from `count` processes, or from this one if there is one worker or job.

    The workers are restarted if `token`, which identifies the user's code, differs from that of the last call.
    """
    if count == 1 or len(jobs) < 2:
        yield from ((index, work(job)) for index, job in enumerate(jobs))
        return
    from joblib import Parallel, delayed, parallel_config

    # The short idle timeout makes the workers exit soon if this process is killed.
    with parallel_config(
        "loky", inner_max_num_threads=1, idle_worker_timeout=15, initializer=_restart_trigger, initargs=token
    ):
        parallel = Parallel(min(count, len(jobs)), return_as="generator_unordered", batch_size=1, max_nbytes=None)
        yield from parallel(delayed(_numbered)(work, index, job) for index, job in enumerate(jobs))


@contextmanager
def progress_bar(title: str | None, total: float) -> Iterator[Callable[[float], None]]:
    """Show a progress bar, and yield a function that sets the amount done so far, out of `total`.

    The bar goes to standard error, so that standard output holds only results. If `title` is None, nothing is shown.
    """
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
