"""Where files go, and how they are written so that nothing is lost."""

import codecs
import io
import json
import os
import shutil
import time
import uuid
import zipfile
import zlib
from collections.abc import Generator, Iterator, Mapping
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs
from numpy.typing import NDArray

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
def atomic_write(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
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
    with atomic_write(path, overwrite=overwrite) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


# Reading text files as people save them.

MAX_FILE_BYTES = 8 * 2**20
BLOCK_BYTES = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, *, any_code_page: bool = False, if_too_large: str = "", most: int = MAX_FILE_BYTES) -> str:
    """A file's text with plain newlines. The error does not repeat the file's name.

    With `any_code_page`, letters that are not Unicode become a mark. That suits a table, whose numbers are ASCII.
    `if_too_large` says what to do about a file that is over the limit of `most` bytes.
    """
    check_size(path, most, if_too_large)
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None
    if len(data) > most:
        raise _too_large(most, if_too_large)
    try:
        text = data.decode(_encoding(data), "replace" if any_code_page else "strict")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8 or UTF-16 text. Save the file as UTF-8.") from None
    return _plain(text).replace("\r\n", "\n").replace("\r", "\n")


def read_blocks(path: Path) -> Generator[str, None, None]:
    """The text that `read_text` gives with `any_code_page`, in blocks of about 1 MiB that end with a line.

    A block does not end within a quoted cell. The caller checks the file's size.
    """
    try:
        with path.open("rb") as file:
            encoding = _encoding(file.read(64))
            file.seek(0)
            with io.TextIOWrapper(file, encoding, "replace") as stream:
                while block := _plain(stream.read(BLOCK_BYTES)):
                    rest = stream.readline(BLOCK_BYTES)
                    if len(rest) == BLOCK_BYTES:
                        raise InputError(f"has a line longer than the limit of {BLOCK_BYTES:,} characters.")
                    quotes = block.count('"') + rest.count('"')
                    while quotes % 2 and len(rest) < BLOCK_BYTES // 16 and (line := stream.readline(BLOCK_BYTES)):
                        rest, quotes = rest + line, quotes + line.count('"')
                    yield block + _plain(rest)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None


def check_size(path: Path, most: int, if_too_large: str = "") -> None:
    """Raise unless this is a file of at most `most` bytes. Nothing of it is read."""
    if not path.is_file():
        raise InputError("is a folder, not a file." if path.is_dir() else "there is no such file.")
    if path.stat().st_size > most:
        raise _too_large(most, if_too_large)


def _too_large(most: int, advice: str) -> InputError:
    return InputError(f"is larger than the limit of {most // 2**20} MiB. {advice}".strip())


def _plain(text: str) -> str:
    if "\0" in text:
        raise InputError("is not a text file. Save it as UTF-8 text.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\u00a0", " ")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:64]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    return "utf-16-be" if head[::2].count(0) > len(head) // 4 else "utf-8"


# Versioned files of arrays: a NumPy archive with a JSON header. Reading one runs no code.

MAX_UNPACKED_BYTES = 8 * 2**30


def package_versions() -> dict[str, str]:
    """The versions of the packages that a result depends on."""
    return {name: metadata.version(name) for name in ("ffmpcc", "numpy", "numba", "casadi")}


def check_format(header: Any, kind: str, version: int, path: PathLike) -> None:
    """Raise unless `header` is that of a file of this kind which this release can read."""
    if not isinstance(header, dict) or header.get("format") != f"ffmpcc {kind}":
        raise InputError(f"{path}: is not an ffmpcc {kind} file.")
    found = header.get("version")
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path}: has no valid format version.")
    if found > version:
        raise InputError(
            f"{path}: is in format version {found}, and this ffmpcc reads up to {version}. Upgrade ffmpcc."
        )


def save_archive(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any], overwrite: bool
) -> None:
    text = json.dumps({"format": f"ffmpcc {kind}", "version": version, **header})
    # NumPy would pickle these. Before 2.2 it cannot be told not to, and stores `allow_pickle` as one more array.
    if objects := [name for name, array in arrays.items() if np.asarray(array).dtype.hasobject]:
        raise ValueError(f"{', '.join(objects)} must hold numbers, not Python objects")
    with atomic_write(path, overwrite=overwrite) as draft, draft.open("wb") as file:
        np.savez_compressed(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def load_archive(path: PathLike, kind: str, version: int) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    if not Path(path).is_file():
        raise InputError(f"{path}: there is no such file.")
    try:
        with zipfile.ZipFile(path) as packed:
            if sum(entry.file_size for entry in packed.infolist()) > MAX_UNPACKED_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_UNPACKED_BYTES // 2**30} GiB")
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").tobytes())
    except (
        OSError,
        ValueError,
        KeyError,
        EOFError,
        MemoryError,
        AttributeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path}: is not an ffmpcc {kind} file, or is damaged ({error}).") from None
    check_format(header, kind, version, path)
    return header, arrays
