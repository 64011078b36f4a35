"""`make arm`: fly on Linux aarch64, emulated by QEMU, and compare with the same flight on this machine.

The system is Debian's Python for arm64 with the aarch64 wheels of constraints.txt, unpacked into `.venv-arm/`.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
SYSTEM, PACKAGES = ROOT / ".venv-arm/system", ROOT / ".venv-arm/packages"
FLIGHT = ["-P", "-m", "ffmpcc_agents", "run", "line_triangle", "--conditions", "paper", "--json"]
TOLERANCES = {"completion_time": 1e-9, "sfte": 1e-4, "mapde": 1e-4, "max_speed": 1e-3, "solver_failures": 0}


def set_up():
    if not (shutil.which("mmdebstrap") and shutil.which("qemu-aarch64-static")):
        sys.exit("This needs Debian's packages mmdebstrap and qemu-user-static.")
    if not (SYSTEM / "usr/bin/python3.11").exists():
        shutil.rmtree(SYSTEM, ignore_errors=True)
        SYSTEM.parent.mkdir(exist_ok=True)
        contents = ["--variant=extract", "--arch=arm64", "--include=python3,libstdc++6"]
        subprocess.run(["mmdebstrap", "--quiet", *contents, "bookworm", SYSTEM], check=True)
    shutil.rmtree(PACKAGES, ignore_errors=True)
    wheels = [f"--platform=manylinux{name}_aarch64" for name in ("2014", *(f"_2_{minor}" for minor in range(17, 37)))]
    wheels += ["--python-version=3.11", "--only-binary=:all:", "--constraint", ROOT / "constraints.txt"]
    subprocess.run([sys.executable, "-m", "pip", "install", "--quiet", *wheels, "--target", PACKAGES, ROOT], check=True)


def output(command, **environment):
    return subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True).stdout


def main():
    set_up()
    python = ["qemu-aarch64-static", "-cpu", "neoverse-n1", "-L", SYSTEM, SYSTEM / "usr/bin/python3.11"]
    assert output([*python, "-c", "import platform; print(platform.machine())"]).strip() == b"aarch64"
    here, differing = json.loads(output([sys.executable, *FLIGHT])), []
    there = json.loads(output([*python, *FLIGHT], PYTHONPATH=str(PACKAGES)))
    for name, tolerance in TOLERANCES.items():
        print(f"{name}: {here[name]} here, {there[name]} on aarch64")
        differing += [] if abs(here[name] - there[name]) <= tolerance else [name]
    sys.exit(f"The flights differ in {', '.join(differing)}." if differing else 0)


if __name__ == "__main__":
    main()
