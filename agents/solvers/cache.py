"""Generated solver code in the user's cache, stored under a hash of everything that it depends on."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from ffmpcc_env.files.cache import content_hash, load_entry, locked, replace_file, store_entry, writable_entry

CHECKSUMS = "checksums.json"
LOCK_TIMEOUT = 300.0  # seconds to wait for another process's build, as that process may have been stopped


class Build(NamedTuple):
    """The files of one generated solver."""

    files: dict[str, bytes]  # by name
    folder: Path | None  # where they are stored, or None if no folder can be written


def cached_build(kind: str, content: Iterable[str | bytes], build: Callable[[], dict[str, bytes]]) -> Build:
    """Return the cached files of the solver named `kind`. Call `build` to make them if any is missing or damaged.

    `content` is everything that the files depend on, and `build` returns their bytes by name. Of several processes, one
    builds and the others wait. On a disk without locks, each process builds.
    """
    names = kind, content_hash(content)
    if found := load_entry(_read, *names):
        return found
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(TimeoutError):
            stack.enter_context(locked(writable_entry(*names).with_suffix(".lock"), LOCK_TIMEOUT))
        if found := load_entry(_read, *names):
            return found
        print(f"Compiling the {kind} solver. This happens once.", file=sys.stderr, flush=True)
        files = build()
        return Build(files, store_entry(lambda folder: _write(folder, files), *names))


def _checksums(folder: Path, files: dict[str, bytes]) -> dict[str, str]:
    """Return each file's checksum. It also covers the entry's name and the list of its files."""
    return {name: content_hash([folder.name, *sorted(files), name, data]) for name, data in files.items()}


def _read(folder: Path) -> Build | None:
    """Return the files in an entry's folder, or None if any is missing or damaged."""
    with contextlib.suppress(OSError, ValueError, TypeError):
        checksums = json.loads((folder / CHECKSUMS).read_bytes())
        files = {name: (folder / name).read_bytes() for name in checksums}
        if files and checksums == _checksums(folder, files):
            return Build(files, folder)
    return None


def _write(folder: Path, files: dict[str, bytes]) -> None:
    """Replace the files one by one. The folder stays, because another process may be loading from it."""
    if not folder.is_dir():
        with contextlib.suppress(OSError):  # the path is free, or another process has just made the folder
            folder.unlink()
    for name, data in (files | {CHECKSUMS: json.dumps(_checksums(folder, files)).encode()}).items():
        replace_file(folder / name, data)
