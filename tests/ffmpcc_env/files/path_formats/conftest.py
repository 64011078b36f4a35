import pytest

from ffmpcc_env import load_scenario


@pytest.fixture
def read(tmp_path):
    """The scenario of one drone whose path is a file with this content."""

    def read(content, name="track.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        path = {"type": "file", "file": name, **options}
        (tmp_path / "s.yaml").write_text(f"path: {path}\nformation: {{keyframes: [{{offsets: [[0, 0, 0]]}}]}}")
        return load_scenario(tmp_path / "s.yaml")

    return read


@pytest.fixture
def case(read, data):
    return lambda name, **options: read((data / "cases" / name).read_bytes(), name, **options)
