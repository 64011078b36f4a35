"""The cache folder for compiled code, and locks between processes.

An entry is a file or a folder in the cache, given by the parts of its relative path. An entry that is missing or
damaged is built again. If the cache cannot be written, entries go to a temporary folder, and if that fails too, the
program still runs.
"""

import atexit
import contextlib
import functools
import hashlib
import os
import shutil
import stat
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from .storage import atomic_write, cache_directory

Content = TypeVar("Content")
PROBE_SIZE = 2**20  # bytes. A full disk still takes an empty file, so the probe is as large as a large kernel.


def content_hash(content: Iterable[str | bytes]) -> str:
    """Return a hash of a sequence of texts and byte strings, as 24 hexadecimal digits."""
    digest = hashlib.sha256()
    for part in content:
        digest.update(hashlib.sha256(part.encode(errors="surrogatepass") if isinstance(part, str) else part).digest())
    return digest.hexdigest()[:24]


def cache_entry(*names: str) -> Path:
    """Return the path of an entry if it is in the cache, which may be read-only. Otherwise return where to write it.

    An entry is a file or a folder, and `names` are the parts of its path within the cache.
    """
    with contextlib.suppress(RuntimeError):
        if os.path.lexists(entry := cache_directory().joinpath(*names)):
            return entry
    return writable_entry(*names)


def writable_entry(*names: str) -> Path:
    """Return where to write the relative path `names`: in the cache, or in a temporary folder if that fails."""
    try:
        cache = cache_directory()
    except RuntimeError:
        return _fallback_entry("There is no home folder for the cache", names)
    entry = cache.joinpath(*names)
    try:
        entry.parent.mkdir(parents=True, exist_ok=True)
        _probe(entry.parent)
    except OSError as error:
        return _fallback_entry(f"The cache {cache} cannot be written ({error.strerror})", names)
    return entry


def load_entry(read: Callable[[Path], Content | None], *names: str) -> Content | None:
    """Return what `read` finds at the path `names` in the cache. It must return None for missing or damaged data."""
    found = read(entry := cache_entry(*names))
    if found is None and os.path.lexists(entry):  # a damaged entry in a read-only cache may have a good copy
        with contextlib.suppress(OSError):
            return read(_private_folder(tempfile.gettempdir()).joinpath(*names))
    return found


def store_entry(write: Callable[[Path], None], *names: str) -> Path | None:
    """Call `write` with the path at which to create or replace a file or folder in the cache.

    `names` are the parts of its relative path. Return the path that was written, or None if no folder can be written.
    """
    entry = writable_entry(*names)
    try:
        write(entry)
    except OSError as error:
        try:
            if entry == _private_folder(tempfile.gettempdir()).joinpath(*names):
                raise
            write(entry := _fallback_entry(f"{entry.parent} cannot be written ({error.strerror})", names))
        except OSError:
            print_once(f"Compiled code cannot be kept ({error.strerror}). Set FFMPCC_CACHE to a folder that has room.")
            return None
    return entry


def replace_file(path: Path, data: bytes) -> None:
    """Write a file of the cache atomically, replacing any file or folder of that name."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    with atomic_write(path, overwrite=True) as draft:
        draft.write_bytes(data)


@functools.cache
def print_once(message: str) -> None:
    """Print a message to standard error, unless this process has printed it before."""
    print(message, file=sys.stderr, flush=True)


@functools.cache
def _probe(folder: Path) -> None:
    """Raise OSError unless a file can be written in the folder. A success is remembered."""
    probe = folder / f".probe-{uuid.uuid4().hex[:12]}"  # on Windows, `tempfile` would retry for ever
    try:
        probe.write_bytes(os.urandom(PROBE_SIZE))  # zeros would take no space on a disk that compresses
    finally:
        with contextlib.suppress(OSError):
            probe.unlink()


def _fallback_entry(reason: str, names: tuple[str, ...]) -> Path:
    """Return an entry's path in the temporary folder. Without such a folder, return a path that cannot be used."""
    try:
        folder = _private_folder(tempfile.gettempdir())
        folder.joinpath(*names).parent.mkdir(parents=True, exist_ok=True)
    except OSError:
        print_once(f"{reason}, and there is no temporary folder. Set FFMPCC_CACHE to choose a folder.")
        return Path(os.devnull, *names)
    print_once(f"{reason}, so compiled code goes to {folder}. Set FFMPCC_CACHE to choose a folder.")
    return folder.joinpath(*names)


@functools.cache
def _private_folder(temporary: str) -> Path:
    """Return a folder in `temporary` that only this user can write to.

    The code in a cache is executed, and other users may write to the temporary folder. So `ffmpcc-UID` is used only if
    nobody else can have filled it. Otherwise, and on Windows, where that is hard to tell, the process creates a new
    folder and removes it when it exits.
    """
    if sys.platform != "win32":
        folder = Path(temporary, f"ffmpcc-{os.geteuid()}")
        try:
            folder.mkdir(0o700, exist_ok=True)
            status = folder.lstat()
            if stat.S_ISDIR(status.st_mode) and status.st_uid == os.geteuid() and not status.st_mode & 0o077:
                return folder
        except OSError:
            pass
    folder, owner = Path(tempfile.mkdtemp(prefix="ffmpcc-", dir=temporary)), os.getpid()
    atexit.register(lambda: shutil.rmtree(folder, ignore_errors=True) if os.getpid() == owner else None)
    return folder


@contextlib.contextmanager
def locked(path: Path, timeout: float = 0.0) -> Iterator[str | None]:
    """Hold a lock on the file `path` during the block. The system releases the lock if the process dies.

    Raises TimeoutError if another process still holds it after `timeout` seconds. Where files cannot be locked, as on
    many network disks, the block runs without the lock. The `as` value is then the reason, and otherwise None.
    """
    from filelock import FileLock, Timeout  # it is slow to import

    with contextlib.ExitStack() as stack:
        reason = None
        try:
            _require_system_locks(path)
            stack.enter_context(FileLock(path).acquire(timeout=timeout))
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
