"""The operating system and the processor that the routines are compiled for."""

from typing import Any, NamedTuple

import llvmlite.binding as llvm

FLUSH_TO_ZERO = 0x9FC0  # x86's default MXCSR control word, except that subnormal numbers count as zero


class Target(NamedTuple):
    """A platform, as LLVM names it."""

    triple: str
    processor: str
    features: str

    @property
    def width(self) -> int:
        """The number of doubles that fit in one vector register."""
        features = self.features.split(",")
        return 8 if "+avx512f" in features else 4 if "+avx" in features else 2

    @property
    def stack_probe(self) -> str:
        """The LLVM attribute that makes a large stack frame touch each of its pages in turn.

        On Windows, LLVM does that by default through `__chkstk`, and would read this value as a function's name.
        """
        return "" if "windows" in self.triple else '"probe-stack"="inline-asm"'

    @property
    def swap_mode(self) -> str:
        """The LLVM text of a function that swaps x86's floating-point control word with the one at an address.

        Floats soon become subnormal, and Intel's processors take a hundred times as long over subnormal numbers. On
        other processors the function does nothing.
        """
        if not self.triple.startswith("x86"):
            return "define void @swap_mode(ptr %word) nounwind {\nret void\n}"
        return """
            declare void @llvm.x86.sse.stmxcsr(ptr)
            declare void @llvm.x86.sse.ldmxcsr(ptr)
            define void @swap_mode(ptr %word) nounwind {
                %place = alloca i32
                call void @llvm.x86.sse.stmxcsr(ptr %place)
                call void @llvm.x86.sse.ldmxcsr(ptr %word)
                %old = load i32, ptr %place
                store i32 %old, ptr %word
                ret void
            }"""

    def machine(self) -> Any:
        """Create LLVM's code generator for this platform."""
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        return llvm.Target.from_triple(self.triple).create_target_machine(
            cpu=self.processor, features=self.features, opt=2, codemodel="jitdefault", jit=True
        )


def host() -> Target:
    """Return the platform that this process runs on."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system, as on Apple's processors; the name then implies them
        features = ""
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)
