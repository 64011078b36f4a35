import errno
import fcntl
import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import pytest

from ffmpcc_agents import SolverUnavailable
from ffmpcc_agents.solvers import cache
from ffmpcc_agents.solvers.acados import installation
from ffmpcc_agents.solvers.acados.solver import signature_flags
from ffmpcc_agents.solvers.cache import cached_build
from ffmpcc_env.files.cache import cache_entry, locked


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FFMPCC_CACHE", str(tmp_path / "cache"))
    for name in ("ACADOS_SOURCE_DIR", "TERA_PATH", "ACADOS_PYTHON_INTERFACE_PATH"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path / "cache"


def test_without_acados_the_error_says_how_to_get_it(empty_cache):
    with pytest.raises(SolverUnavailable, match="ffmpcc setup-acados"):
        installation.find()


def test_a_wheel_with_another_hash_is_not_unpacked(empty_cache, tmp_path):
    (tmp_path / "other.whl").write_bytes(b"something else")
    with pytest.raises(SolverUnavailable, match="SHA-256"):
        installation.set_up(tmp_path / "other.whl")
    assert not [path for path in empty_cache.iterdir() if path.is_dir()]


def test_on_windows_the_advice_is_not_to_build_acados(empty_cache, monkeypatch):
    monkeypatch.setattr(platform, "system", lambda: "Windows")
    with pytest.raises(SolverUnavailable, match="needs Linux or macOS"):
        installation.set_up()


def test_the_users_own_acados_comes_first_and_must_be_whole(empty_cache, tmp_path, monkeypatch):
    own = tmp_path / "acados"
    for folder in ("lib", "bin", "interfaces/acados_template/acados_template"):
        (own / folder).mkdir(parents=True)
    (own / "lib" / f"libacados{installation.LIBRARY_SUFFIX}").touch()
    monkeypatch.setenv("ACADOS_SOURCE_DIR", str(own))
    with pytest.raises(SolverUnavailable, match=r"has no .*t_renderer"):
        installation.set_up()
    (own / "bin/t_renderer").touch()
    assert installation.set_up().root == own
    assert not empty_cache.exists()


def test_the_driver_follows_the_headers_signatures():
    newer = "void ocp_nlp_out_set(ocp_nlp_out *o, ocp_nlp_in *i,\n int k); void ocp_nlp_get(ocp_nlp_solver *s);"
    pinned = (installation.find().root / "include/acados_c/ocp_nlp_interface.h").read_text()
    assert signature_flags(newer) == ["-DSETTERS_TAKE_IN_AND_OUT=1", "-DGETTER_TAKES_CONFIG=0"]
    assert signature_flags(pinned) == ["-DSETTERS_TAKE_IN_AND_OUT=0", "-DGETTER_TAKES_CONFIG=1"]


FILES = {"kernels.o": b"machine code", "layout.json": b"{}"}


def broken():
    raise OSError("no compiler")


def test_code_is_cached_by_content_and_a_failed_build_leaves_nothing(empty_cache):
    with pytest.raises(OSError, match="no compiler"):
        cached_build("test", ["a"], broken)
    assert not [path for path in (empty_cache / "test").iterdir() if path.is_dir()]
    first = cached_build("test", ["a"], FILES.copy)
    assert {name: (first.folder / name).read_bytes() for name in FILES} == first.files == FILES
    assert cached_build("test", ["a"], broken) == first != cached_build("test", ["b"], FILES.copy)


DAMAGES = {
    "empty": lambda path: path.write_bytes(b""),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-1]),
    "zeros": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "other JSON": lambda path: path.write_bytes(b"[1]"),
    "missing": Path.unlink,
    "a folder": lambda path: (path.unlink(), (path / "inside").mkdir(parents=True)),
    "its folder is a file": lambda path: (shutil.rmtree(path.parent), path.parent.touch()),
}


@pytest.mark.parametrize("name", [*FILES, cache.CHECKSUMS])
@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_build_is_made_again_in_its_place(damage, name, empty_cache):
    first = cached_build("test", ["a"], FILES.copy)
    DAMAGES[damage](first.folder / name)
    with pytest.raises(OSError, match="no compiler"):
        cached_build("test", ["a"], broken)
    assert cached_build("test", ["a"], FILES.copy) == first == cached_build("test", ["a"], broken)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_solver_is_built_and_kept_on_a_disk_without_locks(code, empty_cache, monkeypatch):
    def no_locks(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", no_locks)
    first = cached_build("test", ["a"], FILES.copy)
    assert first.folder.is_relative_to(empty_cache)
    assert cached_build("test", ["a"], broken) == first


def test_a_stopped_process_that_holds_the_lock_does_not_hold_up_a_build_for_ever(empty_cache, monkeypatch):
    folder = cached_build("test", ["a"], FILES.copy).folder
    shutil.rmtree(folder)
    monkeypatch.setattr(cache, "LOCK_TIMEOUT", 0.0)
    with locked(folder.with_suffix(".lock")):
        assert cached_build("test", ["a"], FILES.copy) == (FILES, folder)


def test_with_a_cache_that_cannot_be_written_a_solver_is_built_elsewhere(empty_cache, tmp_path, monkeypatch, capsys):
    empty_cache.touch()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    built = cached_build("test", ["a"], FILES.copy).folder
    assert (built / "kernels.o").is_file()
    assert f"so compiled code goes to {built.parents[1]}." in capsys.readouterr().err
    monkeypatch.setattr(tempfile, "tempdir", str(empty_cache))
    assert cached_build("test", ["a"], FILES.copy) == (FILES, None)


@pytest.fixture
def small_acados(empty_cache, tmp_path, monkeypatch):
    """The folder of an installation from a small wheel, which is pinned in place of the real one."""
    wheel, machine = tmp_path / "small.whl", (platform.system(), platform.machine())
    with zipfile.ZipFile(wheel, "w") as archive:
        for name in (installation.RENDERER, "install/lib/library"):
            archive.writestr(f"small.data/purelib/acados/{name}", "code")
        archive.extractall(tmp_path)
    monkeypatch.setitem(installation.WHEEL_HASHES, machine, hashlib.sha256(wheel.read_bytes()).hexdigest())
    monkeypatch.setitem(
        installation.UNPACKED_HASHES, machine, installation._hash_of(tmp_path / "small.data/purelib/acados")
    )
    monkeypatch.setattr(installation, "_download", pytest.fail)
    return installation.set_up(wheel).root.parent


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_acados_is_unpacked_again_without_a_download(damage, small_acados):
    DAMAGES[damage](small_acados / "install/lib/library")
    assert (installation.find().root / "lib/library").read_text() == "code"


def test_a_damaged_acados_without_its_wheel_names_the_command_that_repairs_it(small_acados, tmp_path):
    (small_acados / installation.KEPT_WHEEL).write_bytes(b"")
    assert installation.find().root.parent == small_acados
    (small_acados / installation.RENDERER).chmod(0o644)
    with pytest.raises(SolverUnavailable, match=r"is damaged\. Run `ffmpcc setup-acados`"):
        installation.find()
    assert os.access(installation.set_up(tmp_path / "small.whl").renderer, os.X_OK)


PROGRAM = """
import ctypes, sys, casadi as ca, numpy as np
from ffmpcc_agents.solvers import make_solver
from ffmpcc_agents.solvers.interface import Batch
from ffmpcc_agents.solvers.problem import Limit, Problem, Square
x, u, p, c = (ca.SX.sym(name) for name in "xupc")
problem = Problem(2, x, u, p, c, x + u, [Square(1.0, x - p), Square(c, u)], ca.SX(0), [Limit(-1.0, u, 1.0)], 0.0)
for name in sys.argv[1:]:
    if name == "torch":
        import torch
        print(torch.nn.functional.linear(torch.ones(64, 64), torch.ones(64, 64), torch.ones(64)).mean().item())
    else:
        batch = Batch(np.zeros((1, 3, 1)), np.zeros((1, 2, 1)), np.full((1, 3, 1), 9.0), np.full((1, 1), 0.1))
        make_solver(name, problem, 1e-8).solve(batch)
        print(batch.states.round(4).ravel())
assert not any(hasattr(ctypes.CDLL(None), name) for name in ("blasfeo_dgemm_nn", "d_ocp_qp_ipm_solve"))
"""


@pytest.mark.parametrize("order", ["acados casadi simd torch acados casadi", "torch casadi acados casadi simd torch"])
def test_solvers_and_torch_load_in_any_order(order):
    threaded = os.environ | {"OMP_NUM_THREADS": "2"}  # so that the libraries' thread pools meet too
    run = subprocess.run([sys.executable, "-c", PROGRAM, *order.split()], capture_output=True, text=True, env=threaded)
    assert run.returncode == 0, run.stderr
    assert run.stdout.splitlines() == ["65.0" if name == "torch" else "[0. 1. 2.]" for name in order.split()]


def test_a_solver_whose_machine_code_is_cut_short_is_built_again(tmp_path):
    (kernels := cache_entry("kernels")).mkdir(exist_ok=True)
    (tmp_path / "kernels").symlink_to(kernels)  # share Numba's kernels, which are slow to compile
    command, environment = [sys.executable, "-c", PROGRAM, "simd"], os.environ | {"FFMPCC_CACHE": str(tmp_path)}
    for _ in range(2):
        run = subprocess.run(command, capture_output=True, text=True, env=environment)
        assert (run.returncode, run.stdout) == (0, "[0. 1. 2.]\n"), run.stderr
        assert "Compiling the simd solver" in run.stderr
        for file in tmp_path.glob("simd/*/kernels.o"):
            os.truncate(file, file.stat().st_size // 2)


def test_processes_that_start_at_once_share_one_build_outside_the_working_folder(tmp_path):
    unpacked = installation.find().root.parent
    cache, work = tmp_path / "my cache", tmp_path / "work"
    cache.mkdir(), work.mkdir()
    (cache / unpacked.name).symlink_to(unpacked)
    options = {
        "cwd": work,
        "env": os.environ | {"FFMPCC_CACHE": str(cache)},
        "text": True,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
    }
    outputs = [
        each.communicate()
        for each in [subprocess.Popen([sys.executable, "-c", PROGRAM, "acados"], **options) for _ in range(3)]
    ]
    assert [out for out, _ in outputs] == ["[0. 1. 2.]\n"] * 3, outputs
    assert sum("Compiling" in error for _, error in outputs) == 1
    assert not list(work.iterdir())
