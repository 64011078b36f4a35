"""A results folder serves one run at a time, and a disk without locks stops none."""

import errno
import fcntl
import os

import pytest

from ffmpcc_agents.benchmark.store import claim_folder
from ffmpcc_agents.training.run_folder import open_run_folder
from ffmpcc_env import InputError
from ffmpcc_env.files.cache import print_once


def test_a_folder_is_refused_to_a_second_run_until_the_first_ends(tmp_path):
    with (
        claim_folder(tmp_path, "marker"),
        pytest.raises(InputError, match="another run"),
        claim_folder(tmp_path, "marker"),
    ):
        pass
    with pytest.raises(TimeoutError, match="its own"), claim_folder(tmp_path, "marker"):
        raise TimeoutError("its own")


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_on_a_disk_without_locks_a_run_starts_and_resumes_with_one_warning(code, tmp_path, monkeypatch, capsys):
    def no_locks(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", no_locks)
    print_once.cache_clear()
    (tmp_path / ".lock").touch()  # as a killed run leaves it
    for _ in range(2):
        with open_run_folder(tmp_path, "training", {"seed": 1}):
            assert (tmp_path / "settings.json").is_file()
    assert capsys.readouterr().err.count(f"cannot be locked ({os.strerror(code)})") == 1
