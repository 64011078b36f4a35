"""Versioned files of arrays: a NumPy archive with a JSON header. Reading one runs no code."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError
from .storage import PathLike, atomic

MAX_UNPACKED_BYTES = 8 * 2**30


def versions() -> dict[str, str]:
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
    with atomic(path, overwrite=overwrite) as draft, draft.open("wb") as file:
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
