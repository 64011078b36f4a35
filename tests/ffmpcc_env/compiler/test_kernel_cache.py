"""A stale or foreign kernel never runs, and a cache that cannot be written stops nothing."""

import contextlib
import errno
import fcntl
import importlib
import os
import pkgutil
import re
import signal
import sys
import tempfile
import time
from pathlib import Path

import llvmlite.binding as llvm
import numba
import platformdirs
import pytest
from numba.core.codegen import JITCPUCodegen

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_env.compiler import kernel_cache
from ffmpcc_env.compiler.kernel_cache import interrupts_deferred
from ffmpcc_env.files import cache, sources

FILES = {
    "__init__": "from .constants import LIMIT\nfrom .drawing import COLOUR\n",
    "constants": "LIMIT = 50\n",
    "drawing": "COLOUR = 'red'\n",
    "parts": "from ffmpcc_env.compiler import subroutine\n"
    "from . import (\n    LIMIT as MOST,  # (passed on)\n)\n"
    "@subroutine\ndef most():\n    return MOST\n",
    "loop": "from ffmpcc_env.compiler import kernel\nfrom .parts import most\n"
    "@kernel\ndef count(start):\n    return start + most()\n",
}


def forget():
    for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
        del sys.modules[name]
    for remembered in (
        sources.reachable,
        sources._file,
        sources._scan,
        cache.print_once,
        cache._probe,
        cache._private_folder,
    ):
        remembered.cache_clear()


class Toy:
    """A package with one kernel, which reaches a constant through a subroutine and the package's own names."""

    def __init__(self, folder, monkeypatch):
        self.folder, self.monkeypatch = folder, monkeypatch
        folder.mkdir()
        for name, text in FILES.items():
            self.write(name, text)

    def write(self, name, text):
        (self.folder / f"{name}.py").write_bytes(text.encode())

    def start(self):
        """The kernel as a new process has it."""
        forget()
        self.monkeypatch.setattr(sources, "_STARTED", time.time())
        return importlib.import_module("toy.loop").count

    def run(self, kernel=None, start=0):
        """The result, and where the code came from."""
        kernel = kernel or self.start()
        return kernel(start), "cache" if kernel.stats.cache_hits else "compiler"


@pytest.fixture
def toy(tmp_path, monkeypatch):
    monkeypatch.setenv("FFMPCC_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.syspath_prepend(tmp_path)
    yield Toy(tmp_path / "toy", monkeypatch)
    forget()


def test_a_changed_constant_recompiles_and_other_files_and_line_ends_do_not(toy):
    assert [toy.run(), toy.run()] == [(50, "compiler"), (50, "cache")]
    toy.write("drawing", "COLOUR = 'blue'\n")
    for name in ("constants", "parts", "loop"):
        toy.write(name, FILES[name].replace("\n", "\r\n"))
    assert toy.run() == (50, "cache")
    toy.write("constants", "LIMIT = 1\n")
    assert toy.run() == (1, "compiler")
    assert toy.run(start=0.5) == (1.5, "compiler")


def test_a_constant_that_is_imported_under_try_counts_too(toy):
    toy.write("__init__", "try:\n    from .constants import LIMIT\nexcept ImportError:\n    LIMIT = 0\n")
    assert toy.run() == (50, "compiler")
    toy.write("constants", "LIMIT = 1\n")
    assert toy.run() == (1, "compiler")


def test_a_process_that_imported_a_file_before_its_edit_leaves_no_old_code_under_the_new_name(toy):
    kernel = toy.start()
    time.sleep(0.02)  # the file system's clock is coarse
    toy.write("constants", "LIMIT = 1\n")
    assert toy.run(kernel) == (50, "compiler")
    assert toy.run() == (1, "compiler")


def test_code_from_another_processor_or_compiler_is_not_run_and_not_lost(toy, monkeypatch):
    toy.run()
    machine = JITCPUCodegen.magic_tuple
    for change in (
        (JITCPUCodegen, "magic_tuple", lambda self: (machine(self)[0], "another", machine(self)[2])),
        (JITCPUCodegen, "magic_tuple", lambda self: (*machine(self)[:2], "+sse2")),
        (numba, "__version__", "0.1"),
        (llvm, "llvm_version_info", (1, 0, 0)),
        (numba.config, "BOUNDSCHECK", 1),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            assert toy.run() == (50, "compiler"), change
    assert toy.run() == (50, "cache")


@pytest.mark.parametrize("damage", ["empty", "cut short", "one bit", "a folder", "a broken link", "another kernel's"])
def test_a_damaged_file_is_compiled_again(damage, toy, tmp_path):
    toy.run()
    (file,) = (tmp_path / "cache/kernels").iterdir()
    data = file.read_bytes()
    file.unlink()
    if damage == "a folder":
        (file / "inside").mkdir(parents=True)
    elif damage == "a broken link":
        file.symlink_to(tmp_path / "gone")
    elif damage == "another kernel's":
        toy.run(start=0.5)
        file.write_bytes(next(file.parent.iterdir()).read_bytes())
    else:
        flipped = data[:999] + bytes([data[999] ^ 1]) + data[1000:]
        file.write_bytes({"empty": b"", "cut short": data[:-100], "one bit": flipped}[damage])
    assert [toy.run(), toy.run()] == [(50, "compiler"), (50, "cache")]
    assert file.is_file()


def refuse(*_, **__):
    raise PermissionError(13, "Permission denied")


def limit_writes(monkeypatch, folder, code, allowed=lambda path: False):
    """Make writes below a folder fail with an error number. Permissions would not stop root."""
    usual = Path.write_bytes

    def write(path, data):
        if path.is_relative_to(folder) and not allowed(path):
            raise OSError(code, os.strerror(code))
        return usual(path, data)

    monkeypatch.setattr(Path, "write_bytes", write)


@pytest.mark.parametrize("code", [errno.EROFS, errno.ENOSPC, errno.EDQUOT])
def test_a_damaged_file_that_cannot_be_replaced_is_compiled_once_and_kept_elsewhere(code, toy, tmp_path, monkeypatch):
    toy.run()
    next((tmp_path / "cache/kernels").iterdir()).write_bytes(b"")
    limit_writes(monkeypatch, tmp_path / "cache", code)
    assert [toy.run(), toy.run()] == [(50, "compiler"), (50, "cache")]


def test_a_disk_that_fills_up_during_a_run_sends_the_code_elsewhere(toy, tmp_path, monkeypatch, capsys):
    limit_writes(monkeypatch, tmp_path / "cache", errno.ENOSPC, lambda path: "probe" in path.name)
    assert toy.run() == (50, "compiler")
    assert "(No space left on device), so compiled code goes to" in capsys.readouterr().err
    assert not list((tmp_path / "cache/kernels").iterdir())
    limit_writes(monkeypatch, tmp_path / "cache", errno.ENOSPC)
    assert toy.run() == (50, "cache")


def test_with_neither_a_cache_nor_a_temporary_folder_a_kernel_still_runs(toy, tmp_path, monkeypatch, capsys):
    (tmp_path / "cache").touch()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "cache"))
    assert toy.run() == (50, "compiler")
    assert "there is no temporary folder. Set FFMPCC_CACHE" in capsys.readouterr().err


def test_a_kernel_is_kept_on_a_disk_without_locks(toy, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    assert [toy.run(), toy.run()] == [(50, "compiler"), (50, "cache")]


def test_a_kernel_compiles_where_the_folder_of_locks_cannot_be_made(toy, tmp_path):
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache/locks").touch()
    assert [toy.run(), toy.run()] == [(50, "compiler"), (50, "cache")]


@pytest.mark.parametrize("other", ["finishes", "is stopped"])
def test_a_process_waits_for_another_that_compiles_the_same_kernel_but_not_for_ever(other, toy, tmp_path, monkeypatch):
    toy.run()
    (file,) = (tmp_path / "cache/kernels").iterdir()
    code, kernel = file.read_bytes(), toy.start()
    file.unlink()
    with contextlib.ExitStack() as lock:
        lock.enter_context(cache.locked(tmp_path / f"cache/locks/{file.stem}.lock"))
        if other == "finishes":  # while this process sleeps between two tries at the lock
            monkeypatch.setattr(time, "sleep", lambda _: (file.write_bytes(code), lock.close()))
        else:
            monkeypatch.setattr(kernel_cache, "LOCK_TIMEOUT", 0.1)
        assert toy.run(kernel) == (50, "cache" if other == "finishes" else "compiler")


@pytest.fixture
def usual_interrupts():
    """A job in the background may have been started with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize("callback", ["_object_compiled_hook", "_object_getbuffer_hook"], ids=["compiling", "loading"])
def test_ctrl_c_in_a_callback_from_llvm_is_an_ordinary_interrupt(callback, toy, usual_interrupts):
    def interrupt(frame, *_):
        if frame.f_code.co_name == callback and "count" in frame.f_locals["ll_module"].name:
            sys.setprofile(None)
            signal.raise_signal(signal.SIGINT)

    if callback == "_object_getbuffer_hook":
        toy.run()
    kernel = toy.start()
    sys.setprofile(interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            kernel(0)
    finally:
        sys.setprofile(None)
    assert kernel(0) == 50
    assert toy.run() == (50, "cache")


def test_a_second_ctrl_c_does_not_wait(usual_interrupts):
    survived = 0
    with pytest.raises(KeyboardInterrupt), interrupts_deferred():
        for _ in range(3):
            signal.raise_signal(signal.SIGINT)
            survived += 1
    assert survived == 1


def test_a_read_only_cache_is_read_and_new_code_goes_to_a_private_folder(toy, tmp_path, monkeypatch, capsys):
    toy.run()
    limit_writes(monkeypatch, tmp_path / "cache", errno.EACCES)
    assert toy.run() == (50, "cache")
    assert "cannot be written" not in capsys.readouterr().err
    assert toy.run(start=0.5) == (50.5, "compiler")
    message, private = capsys.readouterr().err, tmp_path / f"ffmpcc-{os.geteuid()}"
    assert message.count(f"cannot be written (Permission denied), so compiled code goes to {private}. Set FFMPCC") == 1
    assert private.stat().st_mode & 0o777 == 0o700
    assert toy.run(start=0.5) == (50.5, "cache")


def test_with_nowhere_to_write_a_kernel_still_runs(toy, monkeypatch, capsys):
    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert toy.run() == (50, "compiler")
    assert "cannot be kept (Permission denied)" in capsys.readouterr().err


@pytest.mark.parametrize("planted", ["open to all", "a link", "another user's"])
def test_a_temporary_folder_that_others_could_have_filled_is_not_used(planted, toy, tmp_path, monkeypatch):
    (tmp_path / "cache").touch()
    if planted == "another user's":
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    usual = tmp_path / f"ffmpcc-{os.geteuid()}"
    if planted == "a link":
        usual.symlink_to(tempfile.mkdtemp())
    else:
        usual.mkdir()
        usual.chmod(0o777 if planted == "open to all" else 0o700)
    folder = cache.cache_entry("code").parent
    assert folder.resolve() != usual.resolve()
    assert (folder.parent, folder.stat().st_mode & 0o777) == (tmp_path, 0o700)


def test_with_no_home_nothing_goes_to_the_working_folder(toy, tmp_path, monkeypatch, capsys):
    monkeypatch.delenv("FFMPCC_CACHE")
    monkeypatch.setattr(os.path, "expanduser", lambda path: path)
    monkeypatch.setattr(platformdirs, "user_cache_dir", lambda name: f"~/.cache/{name}")
    assert cache.cache_entry("code") == tmp_path / f"ffmpcc-{os.geteuid()}" / "code"
    assert "no home folder" in capsys.readouterr().err


def our_modules():
    packages = (ffmpcc_env, ffmpcc_agents)
    return [found.name for each in packages for found in pkgutil.walk_packages(each.__path__, f"{each.__name__}.")]


def test_only_the_compiler_and_the_simd_solver_use_numbas_internals_or_llvmlite():
    users = set()
    for module in our_modules():
        for each in sources.scan_imports(sources.read_source(sources._file(module)), module):
            if re.match(r"(llvmlite|numba\.(core|extending))\b", f"{each.module}.{each.name}"):
                users.add(".".join(module.split(".")[: 2 if module.startswith("ffmpcc_env") else 3]))
    assert users == {"ffmpcc_env.compiler", "ffmpcc_agents.solvers.simd"}


def test_our_kernels_reach_their_constants_and_neither_drawing_nor_the_command_line():
    with_kernels = [module for module in our_modules() if b"\n@kernel" in sources._file(module).read_bytes()]
    assert len(with_kernels) > 10
    for module in with_kernels:
        assert not [name for name in sources.reachable(module) if ".drawing" in name or ".cli" in name], module
    assert "ffmpcc_agents.solvers.interface" in sources.reachable("ffmpcc_agents.solvers.simd.solver")
    assert "ffmpcc_env.core.schema" in sources.reachable("ffmpcc_agents.mpc.runtime.warm_start")
