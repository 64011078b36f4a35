"""Fingerprints of policies and of the code that flies them, by which stored trials are recognised."""

import functools
import hashlib
import inspect
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import cloudpickle

import ffmpcc_env
from ffmpcc_env.archive import versions


def identity_of(value: Any) -> Any:
    """Plain data that changes when `value` does: for code its source, and for a file its content."""
    if isinstance(value, Mapping):
        return {str(key): identity_of(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [identity_of(entry) for entry in value]
    if isinstance(value, str | Path):
        return (
            [str(value), _digest(Path(value).read_bytes())]
            if len(str(value)) < 250 and Path(value).is_file()
            else str(value)
        )
    if value is None or isinstance(value, int | float):
        return value
    if isinstance(value, functools.partial):
        return identity_of([value.func, value.args, value.keywords])
    code = value if inspect.isclass(value) or inspect.isfunction(value) else type(value)
    try:
        source = Path(inspect.getfile(code)).read_bytes()
    except (OSError, TypeError):  # defined in a notebook
        source = b""
    if inspect.isclass(value) and source:
        return [value.__qualname__, _digest(source)]
    return _digest(source + cloudpickle.dumps(value))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:20]


def fingerprint(data: Any) -> str:
    return _digest(json.dumps(data, sort_keys=True).encode())


@functools.cache
def code_fingerprint() -> str:
    """Of the code and the weights that fly, and of the libraries under them."""
    roots = [Path(ffmpcc_env.__file__).parent, Path(__file__).parents[1]]
    files = [path for root in roots for path in sorted(root.rglob("*")) if path.suffix in (".py", ".c", ".npz")]
    return fingerprint([versions(), *(_digest(path.read_bytes()) for path in files)])
