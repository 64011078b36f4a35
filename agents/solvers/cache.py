"""Generated code, kept in the user's cache under a hash of its content."""

import hashlib
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

from filelock import FileLock

from ffmpcc_env.storage import atomic, cache_directory


def cached_build(kind: str, content: Iterable[str | bytes], build: Callable[[Path], None]) -> Path:
    """The folder that `build` fills for this content. Of several processes, one builds and the others wait."""
    digest = hashlib.sha256()
    for part in content:
        digest.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    folder = cache_directory() / kind / digest.hexdigest()[:24]
    if not folder.is_dir():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_suffix(".lock")):
            if not folder.is_dir():
                print(f"Compiling the {kind} solver. This happens once.", file=sys.stderr, flush=True)
                with atomic(folder) as draft:
                    draft.mkdir()
                    build(draft)
    return folder
