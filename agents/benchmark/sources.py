"""The source files behind a module. They are found by reading imports, so it does not matter what has been run."""

import ast
import hashlib
import sys
import sysconfig
from collections.abc import Iterator
from importlib.machinery import PathFinder
from importlib.util import find_spec, resolve_name
from pathlib import Path

OURS = ("ffmpcc_env", "ffmpcc_agents")  # which have a fingerprint of their own


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:20]


def file_digest(path: Path) -> str:
    """A text file's does not depend on its line ends."""
    data = path.read_bytes()
    return digest(data if b"\0" in data else data.replace(b"\r\n", b"\n"))


def source_digests(root: str) -> list[str]:
    """Of a module's file, and of those of the user's own modules that it imports, however indirectly."""
    waiting, seen, digests = [root], {root}, []
    while waiting:
        name = waiting.pop()
        file = _file_of(name)
        if file is None:
            continue
        if name == root or not _is_installed(file):
            digests.append(file_digest(file))
        if not _is_installed(file):
            found = {name.rpartition(".")[0], *_imports(file, name)} - seen
            waiting += found
            seen |= found
    return sorted(digests)


def _file_of(name: str) -> Path | None:
    """Nothing is imported in order to find it."""
    top, *rest = name.split(".")
    if top in ("", "__main__", *OURS):
        return None
    origin = getattr(sys.modules.get(name), "__file__", None)
    if origin is None:
        try:
            spec = find_spec(top)
        except ValueError:  # a module that was made by hand
            return None
        for part in rest:
            folders = list(spec.submodule_search_locations or ()) if spec else []
            spec = PathFinder.find_spec(part, folders) if folders else None
        origin = spec.origin if spec else None
    return Path(origin) if origin and origin.endswith(".py") and Path(origin).is_file() else None


def _is_installed(file: Path) -> bool:
    in_packages = {"site-packages", "dist-packages"} & set(file.parts)
    return bool(in_packages) or file.is_relative_to(sysconfig.get_path("stdlib"))


def _imports(file: Path, module: str) -> Iterator[str]:
    """Every name that a file imports, and that may be a module."""
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):  # the import will fail, and say why
        return
    package = module if file.stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level <= package.count(".") + bool(package):
            parent = resolve_name("." * node.level + (node.module or ""), package)
            yield from (parent, *(f"{parent}.{alias.name}" for alias in node.names))
