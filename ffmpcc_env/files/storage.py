"""Where files go, and how they are written so that nothing is lost."""

import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import platformdirs

from .errors import InputError

PathLike = str | os.PathLike[str]
PATIENCE = 2.0 if os.name == "nt" else 0.0  # seconds to wait for a file that another program has open


def cache_directory() -> Path:
    """The user's folder for compiled code. Raises RuntimeError if that would be in a home that the user lacks."""
    named = os.environ.get("FFMPCC_CACHE")
    return Path(named or platformdirs.user_cache_dir("ffmpcc")).expanduser().absolute()


def refuse_to_overwrite(path: Path) -> None:
    """Raise unless `path` is free. An empty folder counts as free."""
    if path.exists() and not (path.is_dir() and not any(path.iterdir())):
        raise InputError(f"{path} already exists. Choose another name, or ask to overwrite it.")


@contextmanager
def atomic(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a draft path for a file or a folder, which takes the place of `path` only if the block succeeds."""
    target = Path(path)
    if not overwrite:
        refuse_to_overwrite(target)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".draft-{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        yield draft
        if not overwrite:
            refuse_to_overwrite(target)
        _rename(draft, target)
    finally:
        if draft.is_dir():
            shutil.rmtree(draft)
        else:
            draft.unlink(missing_ok=True)


def _rename(draft: Path, target: Path) -> None:
    """Windows renames nothing over a folder, nor while a virus scanner or a reader has either file open."""
    if draft.is_dir() and target.is_dir():
        target.rmdir()  # fails unless it is empty
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            draft.replace(target)
            return
        except PermissionError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(0.05)


def write_text(path: PathLike, text: str, *, overwrite: bool = False) -> None:
    with atomic(path, overwrite=overwrite) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")
