"""Code compiled for the platforms that we cannot run calls nothing that they lack.

The tests compile one small kernel with every operation and a large frame. `make platforms` runs this file as a script,
which compiles all that a flight runs: the solver for each problem, and each of Numba's kernels.
"""

import importlib
import pkgutil
import re
import struct
import sys

import casadi as ca
import llvmlite.binding as llvm
import pytest
import torch
from numba.core.dispatcher import Dispatcher

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_agents.solvers.simd import codegen, instructions
from ffmpcc_agents.solvers.simd.target import Target, host

# llvmlite has its JIT compiler write ELF on Windows too.
TARGETS = {
    "Windows x86-64": Target("x86_64-pc-windows-msvc-elf", "haswell", "+avx,+avx2,+fma"),
    "Windows x86-64 without AVX": Target("x86_64-pc-windows-msvc-elf", "x86-64", ""),
    "macOS arm64": Target("arm64-apple-darwin23.0.0", "apple-m1", ""),
    "Linux aarch64": Target("aarch64-unknown-linux-gnu", "generic", ""),
}
# These are in C99, and so in Windows' ucrtbase, Apple's libSystem and glibc alike.
C_LIBRARY = {
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("exp", "exp2", "expm1", "log", "log1p", "pow", "sqrt", "erf", "hypot", "floor", "ceil", "rint", "trunc", "fmod"),
    *("copysign", "fmax", "fmin", "tanhf", "memcpy", "memmove", "memset"),
}
SYSTEM = {"Windows": {"__chkstk"}, "macOS": {"__sincos_stret", "bzero", "memset_pattern16"}, "Linux": {"sincos"}}


def undefined_in_elf(code):
    table, count = struct.unpack_from("<Q", code, 0x28)[0], struct.unpack_from("<H", code, 0x3C)[0]
    sections = [struct.unpack_from("<4xI16xQQI", code, table + 64 * index) for index in range(count)]
    _, start, size, names = next(section for section in sections if section[0] == 2)
    symbols = struct.iter_unpack("<I2xH16x", code[start : start + size])
    return [sections[names][1] + name for name, section in symbols if name and section == 0]


def undefined_in_mach_o(code):
    at = 32
    while struct.unpack_from("<I", code, at)[0] != 2:
        at += struct.unpack_from("<I", code, at + 4)[0]
    start, count, names = struct.unpack_from("<III", code, at + 8)
    symbols = struct.iter_unpack("<IB3xQ", code[start : start + 16 * count])
    # A C name has an underscore before it. A symbol of no section that has a size is a variable that the loader makes.
    return [names + name + 1 for name, kind, size in symbols if kind & 0x0E == 0 and size == 0]


def undefined(code):
    """Return the symbols that an object file leaves to the process that loads it."""
    starts = {b"\x7fELF": undefined_in_elf, b"\xcf\xfa\xed\xfe": undefined_in_mach_o}[code[:4]](code)
    return {code[start : code.index(0, start)].decode() for start in starts}


def lacking(platform, code):
    return undefined(code) - C_LIBRARY - SYSTEM[platform.split()[0]]


def all_targets():
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return TARGETS.items()


@pytest.mark.parametrize(("platform", "target"), all_targets(), ids=TARGETS)
def test_a_kernel_with_every_function_and_a_large_frame_needs_only_what_the_platform_has(platform, target):
    memory = codegen.Memory()
    x = memory.stage(300)  # each root is held while the functions are called, which takes more than a page of stack
    a, b, held, called = x[0], x[1], ca.sqrt(x), []
    for code in instructions._C_FUNCTIONS:
        two = code in (ca.OP_ATAN2, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_HYPOT, ca.OP_FMOD, ca.OP_COPYSIGN)
        called.append(ca.SX.binary(code, a, b) if two else ca.SX.unary(code, a))
    total = ca.sum1(ca.vertcat(ca.sum1(held), *called, ca.sqrt(a), ca.fabs(a), ca.fmin(a, b), ca.sign(a), a / b))
    code = codegen.compile_routines({"kernel": [codegen.Block([(x, held * total)])]}, memory, 4, "float", target)
    assert lacking(platform, code) == set()
    assert {"erf", "atan2"} <= undefined(code)
    assert ("__chkstk" in undefined(code)) == platform.startswith("Windows")


def test_a_processor_whose_features_llvm_cannot_list_gets_the_narrowest_vectors(monkeypatch):
    def fail():
        raise RuntimeError("failed to get host cpu features.")

    monkeypatch.setattr(llvm, "get_host_cpu_features", fail)
    assert (host().features, host().width) == ("", 2)


def numba_kernels():
    """Yield each kernel's name and LLVM module, after flights that call all the kernels."""
    for policy in ("ffmpcc", "ffmpcc_paper", "ffmpcc_adaptive", "ffmpcc_learned", "pmm_nmpc", "ppo"):
        ffmpcc_agents.fly(ffmpcc_agents.make(policy), "line_triangle", conditions="field")
    ffmpcc_agents.fly("geometric", "line_triangle", conditions="harsh")
    ffmpcc_agents.fly("geometric", "line_triangle", conditions={"air": {"downwash": 1, "downwash_model": "momentum"}})
    ffmpcc_agents.fly("geometric", "line_triangle", simulator="rotorpy")
    ffmpcc_env.vector_env("forest_window", flat=True).reset(seed=0)
    trunk = {"type": "cylinder", "position": [30, 0], "radius": 0.5}  # on a lane, so that a way round is searched for
    ffmpcc_env.parallel_env(ffmpcc_env.load_scenario("line_triangle").replace(obstacles=[trunk]))
    for policy in ("ffmpcc", "ppo", "geometric"):
        ffmpcc_agents.fly(policy, "forest_window")
    ffmpcc_agents.fly(neural := ffmpcc_agents.make("neural"), "forest_window")
    from ffmpcc_agents.learned.neural import derivatives

    own, neighbours, encounters = neural.last_inputs
    neural.differentiate(own[:, :4].astype("float32"), jacobians := derivatives.Jacobians.empty(len(own)))
    derivatives.backpropagate_inputs(neural.last_inputs, jacobians, own, neighbours.inputs, encounters.inputs)
    env, pilot = ffmpcc_env.parallel_env("line_triangle"), ffmpcc_agents.make("ffmpcc")
    seen = env.reset(seed=0)[0]
    pilot.reset(env.briefing)
    for _ in range(30):  # with no plans on the radio
        seen = env.step({agent: action["control"] for agent, action in pilot.act(seen).items()})[0]
    layer = ffmpcc_agents.mpc_layer()
    layer.reset(env.briefing)
    sum(each.sum() for each in layer(seen, layer.gains.requires_grad_())).backward()
    env.reset(options={"states": env.truth().states})
    worlds = ffmpcc_env.vector_env("line_triangle", flat=True)
    worlds.reset(seed=0)
    worlds.step(0 * worlds.action_space.sample())
    ffmpcc_env.vector_env("line_triangle", 128, flat=True, threads=2).reset(seed=0)
    talking = ffmpcc_env.vector_env("line_triangle", flat=True, message_size=2)
    talking.reset(seed=0)
    talking.step(0 * talking.action_space.sample())
    ffmpcc_agents.demonstrations("geometric", "line_triangle", flat="path")
    ffmpcc_agents.demonstrations("ffmpcc", "line_triangle", num_envs=1)
    ffmpcc_env.rollout(ffmpcc_env.Vehicle(), [0, 0, 10, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0], [[3.0] * 4], 0.02)
    differentiable = ffmpcc_agents.differentiable_env("forest_window", flat=True)
    differentiable.reset(seed=0)
    differentiable.step(torch.zeros(differentiable.action_space.shape, requires_grad=True))[1].sum().backward()
    for package in (ffmpcc_env, ffmpcc_agents):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if b"\n@kernel" in found.module_finder.find_spec(found.name).loader.get_source(found.name).encode():
                for name, kernel in vars(importlib.import_module(found.name)).items():
                    if isinstance(kernel, Dispatcher) and kernel.__module__ == found.name:
                        assert kernel.overloads, f"no flight here calls {found.name}.{name}: add one"
                        for compiled in kernel.overloads.values():
                            yield f"{found.name}.{name}", compiled.library._get_module_for_linking()


def portable(module):
    """Return a module's text with its only x86 instruction, the decrement of a reference count, made portable."""
    lowered = r"%([\w.]+) = (?:tail )?call i8 @llvm\.x86\.atomic\.sub\.cc\.i64\(ptr [^%]*([^,]+), i64 1, i32 4\).*"
    plain = r"%old.\1 = atomicrmw sub ptr \2, i64 1 monotonic\n%last.\1 = icmp eq i64 %old.\1, 1\n"
    return re.sub(lowered, plain + r"%\1 = zext i1 %last.\1 to i8", str(module))


def objects():
    """Yield (platform, name, object file) for every kernel and solver, compiled for every platform."""
    from ffmpcc_agents.baselines.pmm_nmpc import tracking_problem
    from ffmpcc_agents.mpc.additions.problem import full_problem
    from ffmpcc_agents.solvers.simd.solver import build_routines

    for name, original in numba_kernels():
        for platform, target in all_targets():
            module, machine = llvm.parse_assembly(portable(original)), target.machine()
            module.triple, module.data_layout = target.triple, str(machine.target_data)
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = "external"  # Numba's copy for linking lets LLVM drop what nothing calls
            yield platform, name, machine.emit_object(module)
    for problem, number, wanted in (
        (full_problem, "float", ()),
        (full_problem, "float", (0, 30, 60)),
        (tracking_problem, "double", ()),
    ):
        kernels, method, _ = build_routines(problem(), number, wanted)
        for platform, target in all_targets():
            width = target.width * (2 if number == "float" else 1)
            yield platform, problem.__name__, codegen.compile_routines(kernels, method.memory, width, number, target)


def main():
    needed, faults = {platform: set() for platform in TARGETS}, []
    for platform, name, code in objects():
        # Python exports its own on every platform, and Numba hands its own to LLVM.
        provided = {each for each in undefined(code) if each.startswith(("Py", "_Py", "numba_", "NRT_"))}
        needed[platform] |= undefined(code) - provided
        faults += [f"{name} calls {each}, which {platform} lacks." for each in lacking(platform, code) - provided]
    for platform, names in needed.items():
        print(f"{platform}: {' '.join(sorted(names))}")
    sys.exit("\n".join(faults) or 0)


if __name__ == "__main__":
    main()
