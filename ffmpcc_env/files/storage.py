"""Reading and writing files.

There are three parts: atomic writes, which never leave a half-written file; reading text in the common encodings,
within size limits; and versioned archives, which are `.npz` files with a JSON header and contain no pickles.
"""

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

# Atomic writes
PATIENCE = 2.0 if os.name == "nt" else 0.0  # seconds to retry a rename while another program has the file open


def cache_directory() -> Path:
    """Return the user's cache folder for compiled code: `$FFMPCC_CACHE`, or else the platform's default.

    Raises RuntimeError if the path lies in the home folder and the user has none.
    """
    named = os.environ.get("FFMPCC_CACHE")
    return Path(named or platformdirs.user_cache_dir("ffmpcc")).expanduser().absolute()


def refuse_to_overwrite(path: Path) -> None:
    """Raise InputError if `path` exists, unless it is an empty folder."""
    if path.exists() and not (path.is_dir() and not any(path.iterdir())):
        raise InputError(f"{path} already exists. Choose another name, or ask to overwrite it.")


@contextmanager
def atomic_write(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path at which to write a file or folder, and rename it to `path` if the block succeeds.

    If the block raises, the temporary path is removed and `path` is left as it was.
    """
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
    """Rename `draft` to `target`, working around two restrictions of Windows.

    Windows cannot rename over an existing folder, or while a virus scanner or a reader has either file open.
    """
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
    """Write a text file atomically, in UTF-8 with Unix line endings."""
    with atomic_write(path, overwrite=overwrite) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


# Reading text

MAX_FILE_BYTES = 8 * 2**20
BLOCK_BYTES = 2**20

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(
    path: Path, *, any_code_page: bool = False, if_too_large: str = "", max_bytes: int = MAX_FILE_BYTES
) -> str:
    """Return the text of a UTF-8, UTF-16 or UTF-32 file, with Unix line endings.

    With `any_code_page`, bytes that cannot be decoded become replacement characters instead of raising an error. That
    suits tables, whose numbers are ASCII in every code page. A file larger than `max_bytes` is rejected, and
    `if_too_large` is added to that message as advice. Error messages omit the file's name, which the caller adds.
    """
    check_size(path, max_bytes, if_too_large)
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None
    if len(data) > max_bytes:
        raise _too_large(max_bytes, if_too_large)
    try:
        text = data.decode(_detect_encoding(data), "replace" if any_code_page else "strict")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8 or UTF-16 text. Save the file as UTF-8.") from None
    return _clean_text(text).replace("\r\n", "\n").replace("\r", "\n")


def read_blocks(path: Path) -> Generator[str, None, None]:
    """Yield a file's text in blocks of about 1 MiB, decoded as by `read_text(path, any_code_page=True)`.

    Each block ends at the end of a line, and not inside a quoted CSV cell. The caller must check the file's size.
    """
    try:
        with path.open("rb") as file:
            encoding = _detect_encoding(file.read(64))
            file.seek(0)
            with io.TextIOWrapper(file, encoding, "replace") as stream:
                while block := _clean_text(stream.read(BLOCK_BYTES)):
                    rest = stream.readline(BLOCK_BYTES)
                    if len(rest) == BLOCK_BYTES:
                        raise InputError(f"has a line longer than the limit of {BLOCK_BYTES:,} characters.")
                    quotes = block.count('"') + rest.count('"')
                    while quotes % 2 and len(rest) < BLOCK_BYTES // 16 and (line := stream.readline(BLOCK_BYTES)):
                        rest, quotes = rest + line, quotes + line.count('"')
                    yield block + _clean_text(rest)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None


def check_size(path: Path, max_bytes: int, if_too_large: str = "") -> None:
    """Raise InputError unless `path` is a file of at most `max_bytes` bytes. The file is not opened."""
    if not path.is_file():
        raise InputError("is a folder, not a file." if path.is_dir() else "there is no such file.")
    if path.stat().st_size > max_bytes:
        raise _too_large(max_bytes, if_too_large)


def _too_large(max_bytes: int, advice: str) -> InputError:
    return InputError(f"is larger than the limit of {max_bytes // 2**20} MiB. {advice}".strip())


def _clean_text(text: str) -> str:
    """Remove a byte-order mark and a DOS end-of-file mark, replace non-breaking spaces, and reject binary data."""
    if "\0" in text:
        raise InputError("is not a text file. Save it as UTF-8 text.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\u00a0", " ")


def _detect_encoding(data: bytes) -> str:
    """Detect the encoding from a byte-order mark, or else from the zero bytes that ASCII text has in UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:64]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    return "utf-16-be" if head[::2].count(0) > len(head) // 4 else "utf-8"


# Versioned archives

MAX_UNPACKED_BYTES = 8 * 2**30


def package_versions() -> dict[str, str]:
    """Return the installed versions of the packages that numerical results depend on."""
    return {name: metadata.version(name) for name in ("ffmpcc", "numpy", "numba", "casadi")}


def check_format(header: Any, kind: str, version: int, path: PathLike) -> None:
    """Raise InputError unless `header` declares the format "ffmpcc <kind>" in a version from 1 to `version`."""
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
    """Write a compressed `.npz` file atomically, with `arrays` and a JSON header that names its format and version.

    `kind` says what the file holds, such as "recording". `header` holds more entries for the JSON header.
    """
    text = json.dumps({"format": f"ffmpcc {kind}", "version": version, **header})
    # NumPy would pickle arrays of objects. Before version 2.2, `savez` has no `allow_pickle` option, and would store
    # that keyword as one more array.
    if objects := [name for name, array in arrays.items() if np.asarray(array).dtype.hasobject]:
        raise ValueError(f"{', '.join(objects)} must hold numbers, not Python objects")
    with atomic_write(path, overwrite=overwrite) as draft, draft.open("wb") as file:
        np.savez_compressed(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def load_archive(path: PathLike, kind: str, version: int) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    """Return the header and the arrays of a file written by `save_archive`.

    `kind` says what the file must hold, such as "recording", and `version` is the newest format version that the caller
    can read. A missing, damaged or newer file raises InputError.
    """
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
