"""Finding the imports in source files, and hashing all the source that a module's compiled code can depend on."""

import ast
import functools
import hashlib
import sys
import time
import uuid
from collections.abc import Iterable, Iterator
from importlib.util import resolve_name
from pathlib import Path
from typing import Any, NamedTuple

_STARTED = time.time()


class Import(NamedTuple):
    """One imported name: `from module import name as alias`, or `import module` if `name` is empty."""

    module: str  # absolute
    name: str
    alias: str  # the name under which the importing file knows it
    is_global: bool  # False inside a function, and under `if TYPE_CHECKING`


def read_source(path: Path) -> bytes:
    """Return a source file's bytes with Unix line ends, so that they are the same in every checkout."""
    return path.read_bytes().replace(b"\r\n", b"\n")


def scan_imports(source: bytes, package: str) -> list[Import]:
    """Return every import in `source`, without running it. Relative imports start from `package`.

    Source that Python cannot parse may give an empty list. Importing it will fail and report the reason.
    """
    # Parsing whole files would slow every start, so first try the text up to the blank line after the last import.
    end = source.find(b"\n\n", max(0, source.rfind(b"import")))
    for text in (source[:end], source) if end >= 0 else (source,):
        try:
            return list(_imports_in(ast.parse(text).body, package, is_global=True))
        except (SyntaxError, ValueError):
            continue
    return []


def _imports_in(statements: Iterable[Any], package: str, *, is_global: bool) -> Iterator[Import]:
    for node in statements:
        if isinstance(node, ast.Import):
            yield from (Import(each.name, "", each.asname or each.name, is_global) for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            if node.level <= package.count(".") + bool(package):  # otherwise it points above the top package
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from (Import(module, each.name, each.asname or each.name, is_global) for each in node.names)
        else:
            is_function = isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)
            is_for_types = isinstance(node, ast.If) and getattr(node.test, "id", None) == "TYPE_CHECKING"
            runs_on_import = is_global and not is_function and not is_for_types
            yield from _imports_in(getattr(node, "body", ()), package, is_global=runs_on_import)
            for part in ("orelse", "handlers", "finalbody", "cases"):
                yield from _imports_in(getattr(node, part, ()), package, is_global=is_global)


def source_hash(module: str) -> str:
    """Return a hash of the source of a module, given by its dotted name, and of the imports that `reachable` finds.

    A file that was edited while this process ran may differ from what the process imported. The hash is then random,
    so that the process neither loads code under it nor stores code that another process would load.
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
    """Return `module` and the modules that its global names can come from, within its own package and `ffmpcc_env`.

    A name that a package's `__init__` only re-exports leads to the module that defines it, and not to everything that
    the package imports.
    """
    packages = (module.partition(".")[0], __name__.partition(".")[0])
    found: set[str] = set()
    followed: set[tuple[str, str]] = set()
    waiting = [(module, "")]  # a module, and the name that is wanted from it or "" for all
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
            waiting += [(each.module, each.name) for each in imports]
        elif path.name != "__init__.py":
            waiting.append((source, ""))
        elif origins := {(each.module, each.name) for each in imports if each.alias == name} - {wanted}:
            waiting += origins
        else:
            waiting.append((f"{source}.{name}" if _file(f"{source}.{name}") else source, ""))
    return frozenset(found)


@functools.cache
def _file(module: str) -> Path | None:
    """Return the source file of a module whose top package has been imported, or None if there is none."""
    package, *parts = module.split(".")
    for root in getattr(sys.modules.get(package), "__path__", ()):
        base = Path(root, *parts)
        for path in (base / "__init__.py", base.with_suffix(".py")):
            if path.is_file():
                return path
    return None


@functools.cache
def _scan(module: str) -> tuple[bytes, list[Import]]:
    """Return the hash of a module's file, and the imports that define its global names."""
    path = _file(module)
    assert path is not None
    text = read_source(path)
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    return hashlib.sha256(text).digest(), [each for each in scan_imports(text, package) if each.is_global]


def _edited(path: Path) -> bool:
    """Return whether a file changed since this process started. A future time is from another machine's clock."""
    status = path.stat()
    return any(_STARTED < moment <= time.time() for moment in (status.st_mtime, status.st_ctime))
