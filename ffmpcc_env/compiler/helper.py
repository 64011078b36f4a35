"""A process that `ahead` starts. It compiles the kernels in the files that its standard input names.

It ends when it has had nothing to do for a while, or when its input closes, as it does if its parent is killed.
"""

import os
import sys
import threading
from pathlib import Path

from ..files.storage import cache_directory
from .ahead import compile_unless_claimed, expect_kernels, helpers_seat, untried

IDLE_TIME = 15.0  # seconds, in which a program may go on to make a policy


def _listen(descriptor: int, told: threading.Event) -> None:
    with os.fdopen(descriptor, "rb") as pipe:
        for line in pipe:
            expect_kernels(Path(os.fsdecode(line.rstrip(b"\n"))))
            told.set()
    os._exit(0)


def main() -> None:
    told, descriptor = threading.Event(), os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # on Windows, loading a library can wait for a read of this to end
    threading.Thread(target=_listen, args=(descriptor, told), daemon=True).start()
    with helpers_seat(cache_directory(), int(sys.argv[1]), timeout=1):
        while told.wait(IDLE_TIME):
            told.clear()
            while lines := untried():
                compile_unless_claimed(lines[0])
    os._exit(0)  # without waiting for the listener


if __name__ == "__main__":
    main()
