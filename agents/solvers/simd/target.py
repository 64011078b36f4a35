"""The system and the processor that code is compiled for."""

from typing import Any, NamedTuple

import llvmlite.binding as llvm

FLUSHING = 0x9FC0  # x86's default control word, but numbers too small for full precision count as zero


class Target(NamedTuple):
    triple: str
    processor: str
    features: str

    @property
    def width(self) -> int:
        """How many doubles fit one vector register."""
        features = self.features.split(",")
        return 8 if "+avx512f" in features else 4 if "+avx" in features else 2

    @property
    def stack_probe(self) -> str:
        """The attribute that makes a large frame touch each page of its stack in turn.

        On Windows LLVM does that unasked, through the system's `__chkstk`, and would take this for a function's name.
        """
        return "" if "windows" in self.triple else '"probe-stack"="inline-asm"'

    @property
    def swap_mode(self) -> str:
        """A function that exchanges x86's control word of arithmetic with the one at an address.

        Floats soon become too small for full precision, and Intel's processors take a hundred times as long over those.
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
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        return llvm.Target.from_triple(self.triple).create_target_machine(
            cpu=self.processor, features=self.features, opt=2, codemodel="jitdefault", jit=True
        )


def host() -> Target:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system, as on Apple's processors; the name then implies them
        features = ""
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)
