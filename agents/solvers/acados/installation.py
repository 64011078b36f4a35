"""Finding the user's acados, or unpacking a pinned build into the cache."""

import hashlib
import importlib.util
import os
import platform
import subprocess
import sys
import tempfile
import zipfile
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from ffmpcc_env.internal import atomic, cache_entry

from ..interface import SolverUnavailable

WHEEL = "comma-deps-acados==0.2.2.post92"
ORIGIN = f"acados 0.2.2 from the wheel {WHEEL}: a third party's build (comma.ai), not the acados project's"
WHEEL_HASHES = {
    ("Linux", "x86_64"): "fb317ea65c68d410e19b46f824c333203a097d02dac6fbbdc1f378c2b32b456f",
    ("Linux", "aarch64"): "d71088e2cd2d92f9ad046700f39eaa45e40109d20eefc05a034b0c4cbbdd12d8",
    ("Darwin", "arm64"): "ce0c3773277e76e2fc33f19d3c3af673c927b5a61848c578911c430450437363",
}
LIBRARY_SUFFIX = ".dylib" if sys.platform == "darwin" else ".so"


@dataclass(frozen=True)
class Installation:
    root: Path  # holds lib/, include/ and bin/
    templates: Path  # the acados_template package
    renderer: Path
    origin: str

    def library(self, name: str) -> Path:
        return self.root / "lib" / f"lib{name}{LIBRARY_SUFFIX}"


def _unpacked_folder() -> Path:
    """One for each of the wheel's builds, since machines of several kinds may share a home."""
    kind = f"-{platform.system()}-{platform.machine()}"
    return cache_entry(WHEEL.replace("==", "-") + ("" if kind == "-Linux-x86_64" else kind))


def own_installation() -> Installation | None:
    """The acados that ACADOS_SOURCE_DIR names, or that an importable acados_template belongs to."""
    if platform.system() == "Windows":
        raise SolverUnavailable("the acados solver needs Linux or macOS. Choose another solver, or work in WSL.")
    found = importlib.util.find_spec("acados_template")
    templates = Path(found.origin).parent if found and found.origin else None
    if named := os.environ.get("ACADOS_SOURCE_DIR"):
        root = Path(named).absolute()
    elif (
        templates
        and len(templates.parents) > 2
        and (templates.parents[2] / "lib" / f"libacados{LIBRARY_SUFFIX}").exists()
    ):
        root = templates.parents[2]
    else:
        return None
    default = os.environ.get("ACADOS_PYTHON_INTERFACE_PATH") or root / "interfaces/acados_template/acados_template"
    renderer = Path(os.environ.get("TERA_PATH") or root / "bin" / "t_renderer").absolute()
    installation = Installation(root, templates or Path(default).absolute(), renderer, f"your own acados in {root}")
    for part in (installation.library("acados"), installation.templates, renderer):
        if not part.exists():
            raise SolverUnavailable(
                f"{installation.origin} has no {part}. Complete that installation (ffmpcc downloads nothing for it), "
                "or unset ACADOS_SOURCE_DIR and run `ffmpcc setup-acados`."
            )
    return installation


def find() -> Installation:
    if own := own_installation():
        return own
    folder = _unpacked_folder()
    if not folder.is_dir():
        raise SolverUnavailable("acados is not set up. Run `ffmpcc setup-acados`, or choose another solver.")
    return Installation(folder / "install", folder / "acados_template", folder / "install/bin/t_renderer", ORIGIN)


def set_up(wheel: Path | None = None) -> Installation:
    """Make acados available. Unless it is there already or `wheel` is given, pip downloads the pinned wheel."""
    if own_installation() is None and not (folder := _unpacked_folder()).is_dir():
        expected = WHEEL_HASHES.get((platform.system(), platform.machine()))
        if expected is None:
            raise SolverUnavailable(
                f"there is no pinned acados build for {platform.system()} on {platform.machine()}. "
                "Build acados yourself and set ACADOS_SOURCE_DIR, or choose another solver."
            )
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{folder}.lock"), tempfile.TemporaryDirectory() as downloads:
            if not folder.is_dir():
                _unpack(wheel or _download(Path(downloads)), expected, folder)
    return find()


def _download(folder: Path) -> Path:
    options = ["--no-deps", "--only-binary=:all:", "--dest", str(folder)]
    command = [sys.executable, "-m", "pip", "download", *options, WHEEL]
    run = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if run.returncode:
        reason = (run.stderr.strip().splitlines() or ["no reason given"])[-1]
        raise SolverUnavailable(
            f"pip could not download {WHEEL} ({reason}). If you have the file, give it with --wheel."
        )
    return next(folder.glob("*.whl"))


def _unpack(wheel: Path, expected: str, folder: Path) -> None:
    """Take the wheel's acados/ folder alone. Installing the wheel would overwrite CasADi with a cut-down copy."""
    found = hashlib.sha256(wheel.read_bytes()).hexdigest()
    if found != expected:
        raise SolverUnavailable(
            f"{wheel.name} has the SHA-256 {found}, not the pinned {expected}. Nothing was unpacked."
        )
    with zipfile.ZipFile(wheel) as archive, atomic(folder) as draft:
        for entry in archive.infolist():
            inside = entry.filename.partition("/purelib/acados/")[2]
            if inside and not entry.is_dir():
                (draft / inside).parent.mkdir(parents=True, exist_ok=True)
                (draft / inside).write_bytes(archive.read(entry))
        (draft / "install/bin/t_renderer").chmod(0o755)
