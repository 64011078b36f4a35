"""Where compiled code is kept. All of it can be deleted, and is then made again."""

import atexit
import functools
import hashlib
import os
import shutil
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterable
from pathlib import Path

from .storage import cache_directory


def content_hash(content: Iterable[str | bytes]) -> str:
    digest = hashlib.sha256()
    for part in content:
        digest.update(hashlib.sha256(part.encode(errors="surrogatepass") if isinstance(part, str) else part).digest())
    return digest.hexdigest()[:24]


def cache_entry(*names: str) -> Path:
    """Where this file or folder is in the cache, or else where to write it. A read-only cache is still read."""
    try:
        cache = cache_directory()
    except RuntimeError:
        return _fallback("There is no home folder for the cache").joinpath(*names)
    entry = cache.joinpath(*names)
    try:
        if not entry.exists():
            entry.parent.mkdir(parents=True, exist_ok=True)
            probe = entry.with_name(f".probe-{uuid.uuid4().hex[:12]}")  # on Windows, tempfile would try for ever
            probe.touch()
            probe.unlink()
    except OSError as error:
        return _fallback(f"The cache {cache} cannot be written ({error.strerror})").joinpath(*names)
    return entry


@functools.cache
def _fallback(reason: str) -> Path:
    folder = _private_folder(tempfile.gettempdir())
    print(f"{reason}, so compiled code goes to {folder}. Set FFMPCC_CACHE to choose a folder.", file=sys.stderr)
    return folder


@functools.cache
def _private_folder(temporary: str) -> Path:
    """What is in a cache gets run, and other users may write to the temporary folder.

    So the folder with this user's number is taken only if nobody else can have filled it. Otherwise, and on Windows,
    where that is hard to tell, the process gets a new one and removes it at its end.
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
