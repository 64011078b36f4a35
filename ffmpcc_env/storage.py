"""Where files go, and how they are written so that nothing is lost."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import platformdirs

from .errors import InputError

PathLike = str | os.PathLike[str]


def cache_directory() -> Path:
    """The folder for compiled code. All of it can be deleted and is then made again."""
    return Path(os.environ.get("FFMPCC_CACHE") or platformdirs.user_cache_dir("ffmpcc")).absolute()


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
        draft.replace(target)
    finally:
        if draft.is_dir():
            shutil.rmtree(draft)
        else:
            draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str, *, overwrite: bool = False) -> None:
    with atomic(path, overwrite=overwrite) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")
