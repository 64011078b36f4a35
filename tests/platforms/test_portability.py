"""What differs on Windows, and with older libraries, as far as it can be staged here."""

import ast
import io
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pettingzoo
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_agents.benchmark.workers import progress_bar
from ffmpcc_agents.cli import app, main
from ffmpcc_env.files import storage
from ffmpcc_env.files.storage import save_archive
from ffmpcc_env.files.tables import Table

ROOT = Path(__file__).parents[2]
ENCODINGS = ["cp1252", "cp932", "ascii"]
NAME = "Křídlo-飛-🚁"  # no code page has all three


def redirect(monkeypatch, encoding):
    """Replace both standard streams by pipes as Windows encodes them, and return a function that reads them."""
    stream = io.TextIOWrapper(io.BytesIO(), encoding, "surrogateescape", write_through=True)
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, stream)
    return lambda: stream.buffer.getvalue().decode(
        encoding, "replace"
    )  # Typer takes ASCII for a mistake, and writes UTF-8


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_the_command_prints_in_any_code_page(encoding, make_scenario, tmp_path, monkeypatch):
    def status(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(each) for each in arguments])
        return stop.value.code or 0

    read, file = redirect(monkeypatch, encoding), tmp_path / f"{NAME}.yaml"
    commands = [each.callback.__name__.replace("_", "-") for each in app.registered_commands]
    assert {status("--help"), *(status(command, "--help") for command in commands)} == {0}
    assert status("new", file) == 0
    ffmpcc_env.save_scenario(make_scenario(name=NAME), file, overwrite=True)
    assert status("run", file, "--policy", "geometric") == 0
    assert status("run", f"σ{NAME}") == 2
    assert read().count(r"\U0001f681") >= 3
    assert ("σ" if encoding == "cp932" else "sigma") in read()


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_script_prints_results_and_progress_in_any_code_page(encoding, make_scenario, monkeypatch):
    results = ffmpcc_agents.bench(["geometric"], [make_scenario(name=NAME)], seeds=2, workers=1)
    read = redirect(monkeypatch, encoding)
    print(results)
    with progress_bar(NAME, 1) as show:
        show(1)
    assert read().count(r"\U0001f681") == 2
    assert ("Means +/- 95%" if encoding == "ascii" else "Means ± 95%") in read()
    assert sys.stdout.errors == "surrogateescape"  # a library leaves its caller's streams alone


def test_columns_stay_aligned_where_a_character_is_spelled_out(monkeypatch):
    redirect(monkeypatch, "ascii")
    lines = Table(["a", "b"], [["1 ± 2", "\N{EN DASH}"]]).text().splitlines()
    assert lines == ["a        b", "-------  -", "1 +/- 2  -"]


def test_no_text_file_is_opened_in_the_machines_own_encoding():
    def names_none(call):
        name = getattr(call.func, "attr", getattr(call.func, "id", ""))
        words = [each.value for each in call.args if isinstance(each, ast.Constant) and isinstance(each.value, str)]
        if any(each.arg == "encoding" for each in call.keywords) or any("utf" in word for word in words):
            return False
        if name == "open":
            binary = any("b" in word for word in words) or ast.unparse(call.func) == "os.open"
            return not binary and "Image" not in ast.unparse(call.func)
        return isinstance(call.func, ast.Attribute) and name in ("read_text", "write_text")

    assert names_none(ast.parse("path.read_text()").body[0].value)
    for path in [*(ROOT / "ffmpcc_env").rglob("*.py"), *(ROOT / "agents").rglob("*.py")]:
        if re.search(rb"\b(open|read_text|write_text)\b", source := path.read_bytes()):
            calls = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call)]
            assert not [f"{path}:{call.lineno}" for call in calls if names_none(call)]


def test_a_rename_follows_the_rules_of_windows(tmp_path, monkeypatch):
    held = [True, True]

    def replace(self, target):
        if target.is_dir() or (held and held.pop()):
            raise PermissionError(13, "Access is denied")
        os.rename(self, target)  # noqa: PTH104

    monkeypatch.setattr(Path, "replace", replace)
    monkeypatch.setattr(storage, "PATIENCE", 1.0)
    storage.write_text(tmp_path / "held open", "text")
    (tmp_path / "empty").mkdir()
    with storage.atomic_write(tmp_path / "empty") as draft:
        storage.write_text(draft / "file", "text")
    assert (tmp_path / "held open").read_bytes() == (tmp_path / "empty/file").read_bytes() == b"text"
    with pytest.raises(OSError, match="not empty"), storage.atomic_write(tmp_path / "empty", overwrite=True) as draft:
        draft.mkdir()
    assert (tmp_path / "empty/file").exists()


def test_an_archive_holds_only_its_arrays_and_never_a_pickle(tmp_path):
    save_archive(tmp_path / "a.npz", "test", 1, {}, {"x": np.ones(2)}, False)
    assert zipfile.ZipFile(tmp_path / "a.npz").namelist() == ["header.npy", "x.npy"]
    with pytest.raises(ValueError, match="x must hold numbers"):
        save_archive(tmp_path / "b.npz", "test", 1, {}, {"x": np.array([{}])}, False)


def test_pettingzoos_checks_pass_with_or_without_its_registry():
    def make():
        return ffmpcc_env.parallel_env("line_triangle", flat=True)

    parallel_api_test(make(), 20)
    parallel_seed_test(make)
    if hasattr(pettingzoo, "register"):
        program = "import pettingzoo; del pettingzoo.register; import ffmpcc_env"
        subprocess.run([sys.executable, "-c", program], check=True)
