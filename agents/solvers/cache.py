"""Generated code, kept in the user's cache under a hash of its content."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from ffmpcc_env.files.cache import content_hash, load_entry, locked, replace_file, store_entry, writable_entry

CHECKSUMS = "checksums.json"
PATIENCE = 300.0  # seconds to wait for another process's build, as that process may have been stopped


class Build(NamedTuple):
    files: dict[str, bytes]  # by name
    folder: Path | None  # where they are kept, or None if no folder can be written


def cached_build(kind: str, content: Iterable[str | bytes], build: Callable[[], dict[str, bytes]]) -> Build:
    """The files that `build` makes for this content. They are built again if any is missing or damaged.

    Of several processes, one builds and the others wait. Where the disk has no locks, each builds.
    """
    names = kind, content_hash(content)
    if found := load_entry(_read, *names):
        return found
    with contextlib.ExitStack() as held:
        with contextlib.suppress(TimeoutError):
            held.enter_context(locked(writable_entry(*names).with_suffix(".lock"), PATIENCE))
        if found := load_entry(_read, *names):
            return found
        print(f"Compiling the {kind} solver. This happens once.", file=sys.stderr, flush=True)
        files = build()
        return Build(files, store_entry(lambda folder: _write(folder, files), *names))


def _checksums(folder: Path, files: dict[str, bytes]) -> dict[str, str]:
    """Each also covers the entry's name and the list of its files."""
    return {name: content_hash([folder.name, *sorted(files), name, data]) for name, data in files.items()}


def _read(folder: Path) -> Build | None:
    with contextlib.suppress(OSError, ValueError, TypeError):
        checksums = json.loads((folder / CHECKSUMS).read_bytes())
        files = {name: (folder / name).read_bytes() for name in checksums}
        if files and checksums == _checksums(folder, files):
            return Build(files, folder)
    return None


def _write(folder: Path, files: dict[str, bytes]) -> None:
    """Replace the files one by one. The folder stays, because another process may be loading from it."""
    if not folder.is_dir():
        with contextlib.suppress(OSError):  # there is nothing, or another process has just made the folder
            folder.unlink()
    for name, data in (files | {CHECKSUMS: json.dumps(_checksums(folder, files)).encode()}).items():
        replace_file(folder / name, data)
