"""Logs that are read in many blocks."""

import numpy as np
import pytest

from ffmpcc_env import InputError, score_log
from ffmpcc_env.files import storage
from ffmpcc_env.logs.formats import reader

ROWS = np.random.default_rng(0).uniform(1, 900, (3000, 4)).round(3)
ROWS[:, 0] = np.arange(len(ROWS)) / 100


@pytest.fixture
def blocks(monkeypatch):
    """Make the blocks small, and return a list that records each block that is read."""
    read = []

    def counted(path):
        for block in storage.read_blocks(path):
            read.append(block)
            yield block

    monkeypatch.setattr(storage, "BLOCK_BYTES", 2048)
    monkeypatch.setattr(reader, "read_blocks", counted)
    return read


@pytest.mark.parametrize(
    ("header", "line", "encoding"),
    [
        ("t,x,y,z", "{},{},{},{}", "utf-8-sig"),
        ("t;x;y;z", "{};{};{};{}\r", "utf-16"),
        ("t x y z", "{} {} {} {} # a remark\n", "utf-8"),
        ("t,p,note", '{},"[{}, {}, {}]","on\ntwo lines"', "utf-8"),
        ("t,x,y,z", "{},{},{},{}\nt,x,y,z", "utf-8"),
    ],
)
def test_the_blocks_ends_make_no_difference(blocks, tmp_path, header, line, encoding):
    content = "\n".join([header, *(line.format(*row) for row in ROWS)])
    (tmp_path / "log.csv").write_bytes((content.replace(".", ",") if ";" in header else content).encode(encoding))
    (track,) = reader.read_log(tmp_path / "log.csv", None, None, None)
    assert len(blocks) > 20 and np.array_equal(np.column_stack([track.times, track.points]), ROWS)


def test_what_the_first_block_shows_holds_for_the_later_ones(blocks, tmp_path):
    """A later block needs the decimal mark (1,250 is ambiguous), crosses midnight, and adds a drone."""
    rows = [f"23:59:{row / 10:04.1f};a;0,5;0,5;0,5" for row in range(600)]
    rows += [f"00:00:{row / 10:04.1f};{'ab'[row % 2]};1,250;1,250;1,250" for row in range(600)]
    (tmp_path / "log.csv").write_text("\n".join(["time;id;x;y;z", *rows]))
    first, second = reader.read_log(tmp_path / "log.csv", None, None, None)
    assert (np.ptp(first.times), *first.points[-1], len(second.times)) == pytest.approx((119.8, 1.25, 1.25, 1.25, 300))


@pytest.mark.parametrize(
    ("at", "bad", "message", "most"),
    [
        (0, "n,x,y,z", "has no time among", 1),
        (200, "2,1,1,oops", "line 201: 'oops'", 4),
        (200, "2,1,1,1_0", "line 201: '1_0'", 4),
        (200, "2,1,1,1e999", "line 201: '1e999'", 4),
        (200, "2,1,1,1,1", "line 201 has 5 columns", 4),
        (200, "2,1,1,\0", "not a text file", 4),
        (200, "1" * 5000, "line longer than", 4),
    ],
)
def test_a_bad_row_is_refused_without_reading_on(blocks, tmp_path, at, bad, message, most):
    lines = ["t,x,y,z", *(",".join(map(str, row)) for row in ROWS)]
    lines[at] = bad
    (tmp_path / "log.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match=message):
        reader.read_log(tmp_path / "log.csv", None, None, None)
    assert len(blocks) <= most


def test_a_file_above_256_mib_is_refused_before_any_is_read(blocks, data, tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(256 * 2**20)  # sparse
        reader.check_log_size(tmp_path / "large.csv")
        file.truncate(256 * 2**20 + 1)
    with pytest.raises(InputError, match=r"large\.csv: is larger than the limit of 256 MiB"):
        score_log(data / "logs" / "pair.yaml", [data / "logs" / "pair_lists_a.csv", tmp_path / "large.csv"])
    assert not blocks


def test_a_log_may_be_larger_and_wider_than_a_path_file(drill, tmp_path):
    tracks, padding = drill.logs(rate=500), ",0.123456789" * 300
    header = ",".join(["t", *(f"cf{drone}_{axis}" for drone in range(3) for axis in "xyz")])
    rows = np.column_stack([tracks[0][:, 0], *(each[:, 1:] for each in tracks)])
    lines = (",".join(map(str, row)) + padding for row in rows.tolist())
    (tmp_path / "log.csv").write_text("\n".join([header + "".join(f",c{n}" for n in range(300)), *lines]))
    assert (tmp_path / "log.csv").stat().st_size > storage.MAX_FILE_BYTES
    drill.check(score_log(drill.scenario, tmp_path / "log.csv"))
