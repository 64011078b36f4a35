"""The `acados` solver: generating and compiling the C code for a problem, once, and calling it.

acados' libraries are kept apart from all others in the process, for two reasons. CasADi has its own HPIPM under the
same name, and Linux resolves a name to the library that was loaded first. And BLASFEO exports the symbols of BLAS, so
if it is loaded globally, it receives the calls of PyTorch and other libraries, and crashes them.
"""

import ctypes
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import weakref
from pathlib import Path

import casadi as ca
import numpy as np

from ffmpcc_env.files.sources import read_source, source_hash

from ..cache import cached_build
from ..interface import MAX_ITERATIONS, Batch, Result, SolverUnavailable, check_shapes
from ..problem import Problem, general_rows
from ..simd.target import host
from .generate import FAR
from .installation import LIBRARY_SUFFIX, Installation, find

_BUNDLED = re.compile(r"lib(acados|hpipm|blasfeo|qpOASES_e|osqp|qdldl|daqp)\.(so[.\d]*|dylib)")
_PREFIX = "ffm"  # replaces "lib" in the libraries. It has the same length, so no offset in a file changes.


HERE = Path(__file__).parent
LIBRARY = f"solver{LIBRARY_SUFFIX}"


class AcadosSolver:
    """Solves the problems of a batch one after another, in one acados instance. The loop is in `driver.c`."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        self._stages, self._sizes = problem.stages, problem.sizes
        self._tolerance, acados = tolerance, find()
        path = compiled_library(problem, acados)
        try:
            library = load(path, acados)
        except OSError as error:
            raise SolverUnavailable(f"{acados.origin} cannot be loaded: {error}") from None
        library.create.restype, library.solve.restype = ctypes.c_void_p, ctypes.c_double
        library.destroy.argtypes = [ctypes.c_void_p]
        arrays = [ctypes.c_void_p] * (len(Batch._fields) + 2)  # and the status and iterations
        library.solve.argtypes = [ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64, ctypes.c_double, *arrays]
        self._solve, self._capsule = library.solve, library.create()
        if not self._capsule:
            raise SolverUnavailable("acados could not create its solver.")
        weakref.finalize(self, library.destroy, self._capsule)

    def solve(self, batch: Batch) -> Result:
        check_shapes(batch, self._stages, self._sizes)
        status, iterations = np.zeros((2, len(batch.states)), np.int64)
        addresses = [array.ctypes.data for array in (*batch, status, iterations)]
        seconds = self._solve(self._capsule, len(status), MAX_ITERATIONS, self._tolerance, *addresses)
        return Result(status, iterations, seconds)


def compiled_library(problem: Problem, acados: Installation) -> Path:
    """Return the path of the shared library for a problem, which is built unless it is in the cache."""
    content: list[str | bytes] = [problem.fingerprint, str(problem.stages)]
    content += [source_hash(__name__), read_source(HERE / "driver.c")]
    content += [ca.__version__, str(acados.root), *(path.read_bytes() for path in bundled_libraries(acados))]
    content += [*host(), *platform.libc_ver(), os.environ.get("CC", "")]  # CC may hold -march=native
    folder = cached_build("acados", content, lambda: _build(problem, acados)).folder
    if folder is None:
        raise SolverUnavailable("acados needs a folder for its code. Set FFMPCC_CACHE to one that can be written.")
    return folder / LIBRARY


def signature_flags(header: str) -> list[str]:
    """Return compiler flags that say how ocp_nlp_interface.h declares the functions that changed from 0.2 to 0.5.

    `header` is the text of that file, and the version numbers are acados'.
    """
    setter, getter = (re.findall(rf"\b{name}\(([^)]*)\)", header)[0] for name in ("ocp_nlp_out_set", "ocp_nlp_get"))
    return [
        f"-DSETTERS_TAKE_IN_AND_OUT={int('ocp_nlp_in' in setter)}",
        f"-DGETTER_TAKES_CONFIG={int('ocp_nlp_config' in getter)}",
    ]


def _save(problem: Problem, path: Path) -> None:
    """Save the problem's expressions as one CasADi function, for `generate` to load in its own process."""
    low, value, high = (ca.vertcat(*pair) for pair in zip(problem.state_limits, problem.input_limits, strict=True))
    outputs = [
        problem.next_state,
        problem.cost,
        problem.hessian,
        problem.state_limits.value,
        problem.input_limits.value,
    ]
    # acados bounds only the linear part of a row, and version 0.2 has no one-sided bounds.
    shift = ca.substitute(value, problem.variables, ca.SX.zeros(problem.variables.numel()))
    outputs += [ca.fmax(low, value - FAR) - shift, ca.fmin(high, value + FAR) - shift]
    outputs += [*problem.state_margins, *problem.input_margins]
    arguments = [problem.state, problem.input, ca.vertcat(problem.parameters, problem.constants)]
    ca.Function("problem", arguments, outputs, {"cse": True}).save(str(path))


def _run(step: str, command: list[str], folder: Path, environment: dict[str, str]) -> None:
    """Run one command of the build. If it fails, raise `SolverUnavailable` with the name `step` and its last output."""
    run = subprocess.run(
        command,
        cwd=folder,
        env=os.environ | environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
    )
    if run.returncode:
        raise SolverUnavailable(f"{step} for acados failed:\n{(run.stdout + run.stderr)[-2000:]}")


def _build(problem: Problem, acados: Installation) -> dict[str, bytes]:
    """Generate and compile the code. Return the solver's library, and the libraries that it loads from its folder."""
    compiler = shlex.split(os.environ.get("CC") or "cc")
    if not shutil.which(compiler[0]):
        raise SolverUnavailable(f"acados needs a C compiler, and `{compiler[0]}` was not found. Choose another solver.")
    with tempfile.TemporaryDirectory() as temporary:
        folder, target = Path(temporary), Path(temporary, "built")
        target.mkdir()
        _save(problem, folder / "problem.casadi")
        (folder / "t_renderer").symlink_to(acados.renderer)  # acados_template puts this path into a shell unquoted
        environment = {
            "ACADOS_SOURCE_DIR": str(acados.root),
            "ACADOS_PYTHON_INTERFACE_PATH": str(acados.templates),
            "TERA_PATH": str(folder / "t_renderer"),
            "PYTHONPATH": os.pathsep.join(
                [str(acados.templates.parent), *filter(None, [os.environ.get("PYTHONPATH")])]
            ),
        }
        script = [sys.executable, "-P", "-m", f"{__package__}.generate", str(problem.stages), str(MAX_ITERATIONS)]
        _run("Generating code", script, folder, environment)

        code, include = folder / "c_generated_code", acados.root / "include"
        sources = [HERE / "driver.c", folder / "bounds.c", code / "acados_solver_ffmpcc.c", *code.glob("ffmpcc_*/*.c")]
        headers = [code, include, include / "acados", include / "blasfeo/include", include / "hpipm/include"]
        command = [*compiler, "-O2", "-fPIC", "-shared", "-o", str(target / LIBRARY), *map(str, sources)]
        command += [f"-I{path}" for path in headers]
        command += signature_flags((include / "acados_c/ocp_nlp_interface.h").read_text("utf-8", "replace"))
        command += [f"-DN_CONSTANTS={problem.constants.numel()}"]
        on_state, on_input = problem.state_margins.value.numel(), problem.input_margins.value.numel()
        command += [f"-DSTATE_ROWS={len(general_rows(problem.state_limits.value, problem.state)) + on_state}"]
        command += [f"-DLINEARISED_ROWS={on_state + on_input}"]
        command += link_flags(acados, target)
        _run("Compiling", command, folder, {})
        return {path.name: path.read_bytes() for path in target.iterdir() if path.is_file()}


def bundled_libraries(acados: Installation) -> list[Path]:
    """Return the shared libraries that come with acados."""
    return sorted(path for path in (acados.root / "lib").iterdir() if _BUNDLED.fullmatch(path.name))


def link_flags(acados: Installation, folder: Path) -> list[str]:
    """Return the linker flags for a library in `folder`. On Linux, copy acados' libraries there under new names."""
    original = acados.root / "lib"
    if sys.platform == "darwin":  # macOS binds each symbol to its library, and a changed copy loses its signature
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
    """Load the solver so that its symbols are hidden from other libraries, and so that it prefers its own."""
    if sys.platform == "darwin":
        ca.has_conic("hpipm")  # load CasADi's libraries first, so that they bind to each other
        for name in ("blasfeo", "hpipm", "qpOASES_e", "acados"):
            if acados.library(name).exists():
                ctypes.CDLL(str(acados.library(name)), ctypes.RTLD_LOCAL)
    return ctypes.CDLL(str(library), ctypes.RTLD_LOCAL | getattr(os, "RTLD_DEEPBIND", 0))
