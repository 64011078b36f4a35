"""Sharing the compilation of a first flight among processes.

A process claims a kernel before it compiles it. One that finds a kernel claimed does not wait idle, but compiles others
that it expects to need. Where there are cores to spare, helper processes do nothing else. Kernels pass between them
through the cache alone, so whatever goes wrong here costs only time.
"""

import atexit
import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..files.cache import locked
from .interrupts import interrupts_deferred
from .signatures import read_line

PATIENCE = 60.0  # seconds to wait for another's claim, as its process may have been stopped
MOST_HELPERS = 3  # with more, all would wait for the largest kernel

_listings: list[Path] = []  # the latest first
_tried: set[str] = set()
_helpers: list["subprocess.Popen[bytes]"] = []


def expect_kernels(listing: Path) -> None:
    """Name a file of kernels that this process is likely to call, the largest first, in the lines of `signatures`."""
    if listing not in _listings:
        _listings.insert(0, listing)
        _tell_helpers([listing])


def untried() -> list[str]:
    lines = []
    for listing in list(_listings):
        with contextlib.suppress(OSError):
            lines += listing.read_text(encoding="utf-8").splitlines()
    return [line for line in lines if not line.startswith("#") and line not in _tried]


def compile_now(kernel: Any, signature: Any) -> Any:
    """Load or compile a kernel with Numba's own method, which claims nothing."""
    with interrupts_deferred():
        return type(kernel).compile(kernel, signature)


def compile_unless_claimed(line: str) -> None:
    _tried.add(line)
    if job := _missing(line):
        kernel, signature, file = job
        with contextlib.suppress(Exception), claim_on(file):
            compile_now(kernel, signature)


@contextlib.contextmanager
def claimed(kernel: Any, file: Path) -> Iterator[None]:
    """Hold the claim on a kernel's file in the cache. By then another process may have written it."""
    own = [line for line in untried() if line.startswith(f"{kernel.__module__}:{kernel.__qualname__} ")]
    _tried.update(own)
    with contextlib.ExitStack() as held:
        with contextlib.suppress(Exception):  # the cache may not take a claim
            deadline = time.monotonic() + PATIENCE
            if own:
                _start_helpers(file.parents[1])
            while not _take(file, held) and time.monotonic() < deadline:
                if own and (others := untried()):
                    compile_unless_claimed(others[0])
                else:
                    time.sleep(0.02)
        yield


def claim_on(file: Path, timeout: float = 0.0) -> contextlib.AbstractContextManager[str | None]:
    """The lock for a `file` in one of the cache's folders. Entering it raises TimeoutError if another has it."""
    folder = file.parents[1] / "claims"
    folder.mkdir(exist_ok=True)
    return locked(folder / f"{file.stem}.lock", timeout)


def helpers_seat(cache: Path, number: int, timeout: float = 0.0) -> contextlib.AbstractContextManager[str | None]:
    """A helper holds one of a cache's few seats, so that many processes have no more helpers than one has."""
    return claim_on(cache / "kernels" / f"helper-{number}", timeout)


def _take(file: Path, held: contextlib.ExitStack) -> bool:
    try:
        held.enter_context(claim_on(file))
    except TimeoutError:
        return False
    return True


def _missing(line: str) -> tuple[Any, tuple[Any, ...], Path] | None:
    """The kernel, its signature and its file, if that is yet to be written. A line that is out of date gives none."""
    with contextlib.suppress(Exception):
        kernel, signature = read_line(line)
        file = kernel._cache.file(signature, kernel.targetctx)
        return None if signature in kernel.overloads or file.exists() else (kernel, signature, file)
    return None


def _spare_cores() -> int:
    """A pool's worker has none: the others use them."""
    import multiprocessing

    import joblib  # it knows a container's share of the cores

    return 0 if multiprocessing.parent_process() else int(joblib.cpu_count()) - 1


def _start_helpers(cache: Path) -> None:
    if any(helper.poll() != 0 for helper in _helpers):
        return  # one is at work, or has failed as the next would
    if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith("python"):
        return  # this is some program that holds a Python
    search = os.pathsep.join(str(Path(each).absolute()) for each in sys.path)
    for seat, _ in zip(range(min(_spare_cores(), MOST_HELPERS)), filter(_missing, untried()), strict=False):
        with contextlib.suppress(OSError):  # which includes finding the seat taken
            with helpers_seat(cache, seat) as cannot_lock:
                if cannot_lock:
                    return  # without claims, a helper would compile what this process compiles
            helper = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.helper", str(seat)],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": search, "FFMPCC_CACHE": str(cache)},
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
            _helpers.append(helper)
            atexit.register(_stop, helper)
    _tell_helpers(_listings[::-1])


def _tell_helpers(listings: list[Path]) -> None:
    for helper in _helpers:
        if helper.poll() is None and helper.stdin:
            with contextlib.suppress(OSError):
                helper.stdin.write(b"".join(os.fsencode(listing) + b"\n" for listing in listings))


def _stop(helper: "subprocess.Popen[bytes]") -> None:
    with helper:
        helper.kill()
