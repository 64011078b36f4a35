"""Keeping Ctrl-C out of code that would lose it.

LLVM calls back into Python to hand over or fetch a kernel's machine code. A KeyboardInterrupt that is raised there is
printed and dropped, and leaves the kernel without its code.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType


@contextlib.contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Let Ctrl-C take effect when the block ends. A second one takes effect at once."""
    usual = signal.getsignal(signal.SIGINT)
    if not callable(usual) or threading.current_thread() is not threading.main_thread():
        yield  # Python raises nothing here
        return
    frames: list[FrameType | None] = []

    def note(number: int, frame: FrameType | None) -> None:
        frames.append(frame)
        if len(frames) > 1:
            usual(number, frame)

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if frames:
            usual(signal.SIGINT, frames[0])
