"""Hashes of the source files behind a user's policy, by which a benchmark notices that the policy has changed.

The files are found by reading import statements, so the result does not depend on which code has run.
"""

import hashlib
import sys
import sysconfig
from collections.abc import Iterator
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path

from ffmpcc_env.files.sources import read_source, scan_imports

OWN_PACKAGES = ("ffmpcc_env", "ffmpcc_agents")  # these packages are covered by `code_fingerprint`


def digest(data: bytes) -> str:
    """Return a hash of `data`, as 20 hexadecimal digits."""
    return hashlib.sha256(data).hexdigest()[:20]


def file_digest(path: Path) -> str:
    """Return the hash of a file's content. For a text file it does not depend on the line ends."""
    data = path.read_bytes()
    return digest(data if b"\0" in data else data.replace(b"\r\n", b"\n"))


def source_digests(root: str) -> list[str]:
    """Return the sorted hashes of the module `root` and of the user's own modules that it imports, directly or not."""
    waiting, seen, digests = [root], {root}, []
    while waiting:
        name = waiting.pop()
        file = _file_of(name)
        if file is None:
            continue
        if name == root or not _is_installed(file):
            digests.append(file_digest(file))
        if not _is_installed(file):
            found = {name.rpartition(".")[0], *_imported_names(file, name)} - seen
            waiting += found
            seen |= found
    return sorted(digests)


def _file_of(name: str) -> Path | None:
    """Return a module's Python file without importing anything. Return None for `__main__` and for our own packages."""
    top, *rest = name.split(".")
    if top in ("", "__main__", *OWN_PACKAGES):
        return None
    origin = getattr(sys.modules.get(name), "__file__", None)
    if origin is None:
        try:
            spec = find_spec(top)
        except ValueError:  # a module object that was created without a spec
            return None
        for part in rest:
            folders = list(spec.submodule_search_locations or ()) if spec else []
            spec = PathFinder.find_spec(part, folders) if folders else None
        origin = spec.origin if spec else None
    return Path(origin) if origin and origin.endswith(".py") and Path(origin).is_file() else None


def _is_installed(file: Path) -> bool:
    """Return whether a file belongs to an installed package or to the standard library."""
    in_packages = {"site-packages", "dist-packages"} & set(file.parts)
    return bool(in_packages) or file.is_relative_to(sysconfig.get_path("stdlib"))


def _imported_names(file: Path, module: str) -> Iterator[str]:
    """Yield every dotted name that a file imports and that may be a module, including those imported in functions."""
    package = module if file.stem == "__init__" else module.rpartition(".")[0]
    for each in scan_imports(read_source(file), package):
        yield each.module
        if each.name:
            yield f"{each.module}.{each.name}"
