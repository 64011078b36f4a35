"""Generated code, kept in the user's cache under a hash of its content."""

import sys
from collections.abc import Callable, Iterable
from pathlib import Path

from filelock import FileLock

from ffmpcc_env.internal import atomic, cache_entry, content_hash


def cached_build(kind: str, content: Iterable[str | bytes], build: Callable[[Path], None]) -> Path:
    """The folder that `build` fills for this content. Of several processes, one builds and the others wait."""
    folder = cache_entry(kind, content_hash(content))
    if not folder.is_dir():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_suffix(".lock")):
            if not folder.is_dir():
                print(f"Compiling the {kind} solver. This happens once.", file=sys.stderr, flush=True)
                with atomic(folder) as draft:
                    draft.mkdir()
                    build(draft)
    return folder
