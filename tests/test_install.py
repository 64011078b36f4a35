"""The package as a user installs it: into a clean environment, outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = {"ffmpcc_env": "ffmpcc_env", "agents": "ffmpcc_agents", "scenarios": "ffmpcc_scenarios"}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A wheel built from a copy of the source, and the names of the files that it should hold."""
    source = tmp_path_factory.mktemp("source")
    for folder in SOURCES:
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    expected = {
        f"{name}/{path.relative_to(source / folder)}"
        for folder, name in SOURCES.items()
        for path in (source / folder).rglob("*.*")
    }
    subprocess.run([sys.executable, "-m", "build", "--wheel", source], check=True, capture_output=True)
    return next(source.glob("dist/*.whl")), expected


def test_a_wheel_holds_every_file(built):
    wheel, expected = built
    assert {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info" not in name} == expected


@pytest.mark.deployment
def test_a_wheel_flies_with_no_compiler_and_no_extras(built, tmp_path):
    wheel, work, binaries = built[0], tmp_path / "work", tmp_path / "venv" / "bin"
    venv.create(binaries.parent)
    pip = [sys.executable, "-m", "pip", "--python", binaries / "python"]
    install = [*pip, "install", "--quiet", "--no-compile", "--constraint", ROOT / "constraints.txt", wheel]
    subprocess.run(install, check=True, capture_output=True)
    work.mkdir()
    bare = os.environ | {"PATH": str(binaries), "FFMPCC_CACHE": str(tmp_path / "cache")}

    def ffmpcc(*arguments):
        return subprocess.run([binaries / "ffmpcc", *arguments], cwd=work, env=bare, capture_output=True, text=True)

    cold = ffmpcc("run", "line_triangle", "--json", "--out", "flight")
    assert json.loads(cold.stdout)["success"], cold.stderr
    assert cold.stderr.startswith("Compiling")
    warm = ffmpcc("run", "line_triangle", "--json", "--solver", "casadi")
    assert (json.loads(warm.stdout)["success"], warm.stderr) == (True, "")
    assert [path.name for path in work.iterdir()] == ["flight"]
    assert ".[rl]" in ffmpcc("train", "tuner").stderr
