"""A hash of all the source that a module can reach by import, which names the code compiled from it."""

import functools
import hashlib
import re
import sys
import time
import uuid
from pathlib import Path

# Imports that begin a line are the ones that make a module's globals. Parsing the files would slow every start.
_IMPORT = re.compile(rb"^(?:from ([\w.]+) import (\([^)]*\)|.*)|import ([\w.]+))", re.MULTILINE)
_COMMENT = re.compile(rb"#.*")
_STARTED = time.time()


def read_source(path: Path) -> bytes:
    """The same bytes whichever line ends the checkout has."""
    return path.read_bytes().replace(b"\r\n", b"\n")


def source_hash(module: str) -> str:
    """It changes with any file of `reachable(module)`, and with no other.

    A file that was edited while this process ran may not be what it imported. The hash is then one of a kind, so that
    the process neither finds code under it nor leaves code for another to find.
    """
    digest = hashlib.sha256()
    try:
        for name in sorted(reachable(module)):
            path = _file(name)
            if path is None or _edited(path):
                return uuid.uuid4().hex
            digest.update(name.encode() + _scan(name)[0])
    except OSError:
        return uuid.uuid4().hex
    return digest.hexdigest()


@functools.cache
def reachable(module: str) -> frozenset[str]:
    """The module, and those of its own package and of ffmpcc's that it imports, directly or not.

    A name that a package only passes on leads to the module that it comes from, and not to all the package's imports.
    """
    packages = (module.partition(".")[0], __name__.partition(".")[0])
    found: set[str] = set()
    followed: set[tuple[str, str]] = set()
    waiting = [(module, "")]
    while waiting:
        source, name = wanted = waiting.pop()
        if wanted in followed or source.partition(".")[0] not in packages:
            continue
        followed.add(wanted)
        found.add(source)
        path = _file(source)
        if path is None:
            continue
        imports = _scan(source)[1]
        if not name:
            waiting += imports.values()
        elif path.name != "__init__.py":
            waiting.append((source, ""))
        elif name in imports and imports[name] != wanted:
            waiting.append(imports[name])
        else:
            waiting.append((f"{source}.{name}" if _file(f"{source}.{name}") else source, ""))
    return frozenset(found)


@functools.cache
def _file(module: str) -> Path | None:
    package, *parts = module.split(".")
    for root in getattr(sys.modules.get(package), "__path__", ()):
        base = Path(root, *parts)
        for path in (base / "__init__.py", base.with_suffix(".py")):
            if path.is_file():
                return path
    return None


@functools.cache
def _scan(module: str) -> tuple[bytes, dict[str, tuple[str, str]]]:
    """The hash of a module's file, and for each name that it imports, the module and the name there."""
    path = _file(module)
    assert path is not None
    text = read_source(path)
    folders = module.split(".")[: None if path.name == "__init__.py" else -1]
    imports = {}
    for origin, names, whole in (map(bytes.decode, found) for found in _IMPORT.findall(_COMMENT.sub(b"", text))):
        if whole:
            imports[f"import {whole}"] = (whole, "")
        if level := len(origin) - len(origin.lstrip(".")):
            origin = ".".join([*folders[: len(folders) + 1 - level], origin[level:]]).rstrip(".")
        for words in filter(None, map(str.split, names.strip("() ").split(","))):  # `name`, or `name as alias`
            imports[words[-1]] = (origin, words[0])
    return hashlib.sha256(text).digest(), imports


def _edited(path: Path) -> bool:
    """A time in the future comes from another machine's clock, and is no edit."""
    status = path.stat()
    return any(_STARTED < moment <= time.time() for moment in (status.st_mtime, status.st_ctime))
