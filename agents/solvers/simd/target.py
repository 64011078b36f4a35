"""The system and the processor that code is compiled for."""

from typing import Any, NamedTuple

import llvmlite.binding as llvm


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
