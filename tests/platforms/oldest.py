"""Prints, for `make oldest`, pip constraints that hold each dependency at the lower bound that pyproject.toml declares.

PyTorch has no bound of ours, and stays at the release of constraints.txt: its older ones are gigabytes of CUDA.
"""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]


def pins():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [each for name, extra in project["optional-dependencies"].items() if name != "dev" for each in extra]
    for requirement in [*project["dependencies"], *extras]:
        if requirement == "torch":
            yield re.search(r"^torch==.*", (ROOT / "constraints.txt").read_text("utf-8"), re.MULTILINE)[0]
        elif bounded := re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement):
            yield f"{bounded[1]}=={bounded[2]}"
        else:
            raise ValueError(f"pyproject.toml: give {requirement!r} as NAME>=VERSION.")


if __name__ == "__main__":
    print(*pins(), sep="\n")
