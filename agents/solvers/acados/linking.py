"""Keeping acados' libraries apart from every other in the process.

CasADi has an HPIPM of its own under the same name, and Linux gives a name to the library that was loaded first. BLASFEO
exports the names of BLAS, so loaded for all to see, it takes the calls of PyTorch and others, and crashes them.
"""

import ctypes
import os
import re
import sys
from pathlib import Path

import casadi as ca

from .installation import Installation

_BUNDLED = re.compile(r"lib(acados|hpipm|blasfeo|qpOASES_e|osqp|qdldl|daqp)\.(so[.\d]*|dylib)")
_PREFIX = "ffm"  # as long as "lib", so that nothing moves in a file


def bundled_libraries(acados: Installation) -> list[Path]:
    return sorted(path for path in (acados.root / "lib").iterdir() if _BUNDLED.fullmatch(path.name))


def link_flags(acados: Installation, folder: Path) -> list[str]:
    """For a library in `folder`. On Linux, acados' own are first copied there, under names that nothing else has."""
    original = acados.root / "lib"
    if sys.platform == "darwin":  # there each symbol names its library, and a changed copy would lose its signature
        return [f"-L{original}", f"-Wl,-rpath,{original}", "-lacados", "-lm"]
    renamed = {path: _PREFIX + path.name.removeprefix("lib") for path in bundled_libraries(acados)}
    for path, name in renamed.items():
        code = path.read_bytes()
        for other, new in renamed.items():
            code = code.replace(f"{other.name}\0".encode(), f"{new}\0".encode())
        (folder / name).write_bytes(code)
    search = ["-Wl,--disable-new-dtags", "-Wl,-rpath,$ORIGIN", f"-Wl,-rpath,{original}"]  # for its dependencies too
    return [*search, str(folder / renamed[acados.library("acados")]), "-lm"]


def load(library: Path, acados: Installation) -> ctypes.CDLL:
    """Its symbols stay its own, and it takes them before those of any other."""
    if sys.platform == "darwin":
        ca.has_conic("hpipm")  # loaded first, CasADi's keep to each other
        for name in ("blasfeo", "hpipm", "qpOASES_e", "acados"):
            if acados.library(name).exists():
                ctypes.CDLL(str(acados.library(name)), ctypes.RTLD_LOCAL)
    return ctypes.CDLL(str(library), ctypes.RTLD_LOCAL | getattr(os, "RTLD_DEEPBIND", 0))
