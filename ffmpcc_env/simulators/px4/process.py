"""The user's PX4 SITL build, and the life cycle of one of its processes.

PX4's own start-up script opens UDP ports on every network interface, at fixed numbers. So a process is given a script
of ours, which starts only the modules that are needed. It then opens no port at all: it connects to a port of ours on
the loopback interface for its sensors, and speaks MAVLink to us over a pseudo-terminal.
"""

import contextlib
import difflib
import json
import os
import re
import secrets
import shutil
import signal
import subprocess
import tempfile
import weakref
from collections.abc import Mapping
from pathlib import Path

from ...files.errors import InputError
from .parameters import Parameters

VARIABLE = "FFMPCC_PX4"
TRIED = "ffmpcc was tried with PX4 1.15.4."
ADVICE = f"Set {VARIABLE} to the folder of a PX4 SITL build, such as PX4-Autopilot/build/px4_sitl_default. {TRIED}"
# The modules that fly, in the order in which they start, with their arguments.
MODULES = {
    "dataman": "start -r",
    "simulator_mavlink": "start -h 127.0.0.1 {port}",
    "sensors": "start",
    "commander": "start",
    "ekf2": "start",
    "pwm_out_sim": "start -m sim",
    "control_allocator": "start",
    "mc_rate_control": "start",
    "land_detector": "start multicopter",
    "mavlink": "start -d {terminal} -m custom -r 2000 -Z",
}
STREAMS = {"HEARTBEAT": 20, "ODOMETRY": 1, "GPS_GLOBAL_ORIGIN": 10}  # Hz. Each step asks for ODOMETRY besides.
LOGGER = "logger start -b 1000 -e -p ekf2_timestamps"  # from the boot until disarming, in lockstep with EKF2
BOOTED = "booted"  # the file that the start-up script writes last

# This shell script becomes PX4, and leaves a watchdog that reads from a pipe. The pipe closes when our process ends in
# any way, even by SIGKILL. The watchdog then ends PX4 and its start-up script, and removes the files in $1 to $3.
WATCHDOG = """
exec 3<&0 </dev/null
(trap '' TERM; read _ <&3; kill -KILL $$; kill -TERM 0; rm -rf -- "$3" "$2" "$1") &
shift 3
exec "$@" 3<&-
"""


class Build:
    """The PX4 build that the environment variable names. Creating this object checks the build, and runs nothing.

    Attributes:
        folder: the build's folder.
        version: its git tag, such as "v1.15.4".
    """

    def __init__(self) -> None:
        if os.name != "posix":
            raise InputError("PX4 SITL runs on Linux and macOS. On Windows, run ffmpcc and PX4 in WSL.")
        if not os.environ.get(VARIABLE):
            raise InputError(f"the simulator px4 needs your own build of PX4. {ADVICE}")
        self.folder = Path(os.environ[VARIABLE]).expanduser().resolve()
        commands = [f"bin/px4-{module}" for module in (*MODULES, "param", "logger")]
        for name in ("bin/px4", "etc", "parameters.json", *commands):
            if not (self.folder / name).exists():
                raise InputError(f"{VARIABLE} is {self.folder}, which has no {name}. {ADVICE}")
        header = self.folder / "src/lib/version/build_git_version.h"
        tag = re.search(r'PX4_GIT_TAG_STR\s+"(.+)"', header.read_text("utf-8", "replace")) if header.exists() else None
        self.version = tag[1] if tag else "unknown"

    def check(self, parameters: Mapping[str, float]) -> None:
        """Raise InputError for a parameter that this build lacks, or for a fraction that it would cut off."""
        try:
            listed = json.loads((self.folder / "parameters.json").read_bytes())["parameters"]
            types = {each["name"]: each["type"] for each in listed}
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self.folder / 'parameters.json'} is not PX4's list of parameters. {ADVICE}") from None
        for name, value in parameters.items():
            if name not in types:
                hint = "".join(f"Did you mean '{each}'? " for each in difflib.get_close_matches(name, types, 1))
                raise InputError(f"the PX4 in {self.folder} has no parameter {name}. {hint}{TRIED}")
            if types[name] == "Int32" and not (value == int(value) and abs(value) < 2**31):
                raise InputError(f"PX4's parameter {name} is a whole number of 32 bits, but {value:g} was given.")


class Process:
    """One running PX4, in a temporary folder of its own.

    It will connect to `port` on the loopback interface, and open the pseudo-terminal `terminal`. With `logs` it writes
    a flight log. It ends with `stop`, when this object is collected, or when the Python process ends.
    """

    def __init__(self, build: Build, parameters: Parameters, port: int, terminal: str, logs: bool) -> None:
        # PX4 names a lock and a control socket in /tmp after its instance. A random one collides with no other run.
        instance = 10_000 + secrets.randbelow(2**30)
        self.folder = Path(tempfile.mkdtemp(prefix="ffmpcc-px4-"))
        files = [self.folder, Path(f"/tmp/px4_lock-{instance}"), Path(f"/tmp/px4-sock-{instance}")]
        (self.folder / "start.sh").write_text(startup_script(instance, parameters, port, terminal, logs), "utf-8")
        command = [f"{build.folder}/bin/px4", "-d", "-i", str(instance), "-s", "start.sh", f"{build.folder}/etc"]
        with (self.folder / "console.txt").open("wb") as console:
            self._child = subprocess.Popen(
                ["/bin/sh", "-c", WATCHDOG, "sh", *files, *command],
                stdin=subprocess.PIPE,
                stdout=console,
                stderr=subprocess.STDOUT,
                cwd=self.folder,
                env={"PATH": f"{build.folder / 'bin'}:{os.defpath}"},
                start_new_session=True,  # so that Ctrl-C reaches only us, and we can close the log first
                umask=0o077,  # so that no other user can reach the control socket
            )
        self.stop = weakref.finalize(self, _stop, self._child, files, os.getpid())

    @property
    def exit_status(self) -> int | None:
        """None while the process runs."""
        return self._child.poll()

    @property
    def has_booted(self) -> bool:
        """Whether the start-up script has finished."""
        return (self.folder / BOOTED).exists()

    def console(self) -> str:
        """Return all that PX4 has printed, without its colours."""
        return re.sub(r"\x1b\[[0-9;]*[A-Za-z]", "", (self.folder / "console.txt").read_text("utf-8", "replace"))

    def complaints(self, skip: int = 0) -> str:
        """Return PX4's last few warnings and errors after the first `skip` characters, or else its last lines."""
        lines = [" ".join(line.split()) for line in self.console()[skip:].splitlines() if line.strip()]
        # PX4 reports a timeout whenever we take a second to compute an action, which does no harm.
        lines = [line for line in lines if "poll timeout" not in line]
        serious = [line for line in lines if not line.startswith("INFO") and re.match("WARN|ERROR|.*: ", line)]
        return " | ".join(list(dict.fromkeys(reversed(serious or lines)))[3::-1])


def startup_script(instance: int, parameters: Parameters, port: int, terminal: str, logs: bool) -> str:
    """Return the shell script that sets PX4's parameters and starts its modules. It stops at the first failure."""
    commands = [
        "param select parameters.bson",  # where PX4 saves them by itself
        *(f"param set {name} {int(value) if value == int(value) else value}" for name, value in parameters.items()),
        *(f"{module} {arguments.format(port=port, terminal=terminal)}" for module, arguments in MODULES.items()),
        *(f"mavlink stream -d {terminal} -s {name} -r {rate}" for name, rate in STREAMS.items()),
        *([LOGGER] if logs else []),
        "mavlink boot_complete",
    ]
    calls = ["px4-" + command.replace(" ", f" --instance {instance} ", 1) for command in commands]
    return "\n".join(["set -e", *calls, f": > {BOOTED}", ""])


def _stop(child: "subprocess.Popen[bytes]", files: list[Path], owner: int) -> None:
    """End a process with its whole group, and remove its `files`. A fork of the process `owner` leaves them alone."""
    if os.getpid() != owner:
        return
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(child.pid, signal.SIGKILL)
    child.communicate()
    shutil.rmtree(files[0], ignore_errors=True)
    for file in files[1:]:
        file.unlink(missing_ok=True)
