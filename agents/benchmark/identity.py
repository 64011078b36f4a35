"""Fingerprints of policies and of the code that flies them, by which stored trials are recognised."""

import functools
import json
import os
from pathlib import Path
from typing import Any

import ffmpcc_env
from ffmpcc_env.internal import versions

from .digests import object_digest
from .sources import digest, file_digest


def identity_of(value: Any) -> Any:
    """Plain data that changes when `value` does, and is the same in every process. A file's is of its content."""
    if type(value) is dict and all(isinstance(key, str) for key in value):
        return {key: identity_of(entry) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return [identity_of(entry) for entry in value]
    if isinstance(value, str | Path):
        is_file = os.path.isfile(value)  # noqa: PTH113 (Path.is_file raises for a text that is too long)
        return [str(value), file_digest(Path(value))] if is_file else str(value)
    if value is None or isinstance(value, int | float):
        return value
    if type(value) is functools.partial:
        return identity_of([value.func, value.args, value.keywords])
    return [getattr(value, "__qualname__", type(value).__qualname__), object_digest(value)]


def fingerprint(data: Any) -> str:
    return digest(json.dumps(data, sort_keys=True).encode())


@functools.cache
def code_fingerprint() -> str:
    """Of the code and the weights that fly, and of the libraries under them."""
    roots = [Path(ffmpcc_env.__file__).parent, Path(__file__).parents[1]]
    # Windows sorts paths without regard to letter case, and a cluster's machines must agree.
    files = [path for root in roots for path in sorted(root.rglob("*"), key=Path.as_posix)]
    return fingerprint([versions(), *(file_digest(path) for path in files if path.suffix in (".py", ".c", ".npz"))])
