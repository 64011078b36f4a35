"""Locks between processes, on disks that may have none."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def locked(path: Path, timeout: float = 0.0) -> Iterator[str | None]:
    """Hold the lock file `path`, which the system releases when its process ends.

    Raises TimeoutError if another still holds it after `timeout` seconds. Where the file cannot be locked, as on many
    network disks, the block runs without the lock. It is given the reason, or None if it has the lock.
    """
    from filelock import FileLock, Timeout  # it is slow to import

    with contextlib.ExitStack() as held:
        reason = None
        try:
            _require_system_locks(path)
            held.enter_context(FileLock(path).acquire(timeout=timeout))
        except Timeout:
            raise
        except (OSError, NotImplementedError) as error:
            reason = getattr(error, "strerror", None) or str(error)
        yield reason


def _require_system_locks(path: Path) -> None:
    """Raise OSError if the disk has no locks. filelock would then use a marker file, which a killed process leaves."""
    if sys.platform != "win32":
        import fcntl

        with path.open("ab") as file:
            fcntl.flock(file, fcntl.LOCK_UN)
