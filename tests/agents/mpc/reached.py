"""Fly the paper's controller once, and print the file and the name of every function that the flight reaches.

It runs in a process of its own, where no course or problem is cached and no kernel has been called. Python functions
are seen as they run. Compiled ones cannot be: they count if a kernel that ran calls them, directly or through others.
"""

import inspect
import sys

from numba.extending import is_jitted

import ffmpcc_agents


def source_of(kernel):
    """The function as it is written, which `side_by_side` keeps in a closure."""
    run = inspect.getclosurevars(kernel.py_func).nonlocals.get("run")
    return inspect.getclosurevars(run._defn).nonlocals["function"] if run else kernel.py_func


def add_with_callees(function, reached):
    if function.__code__ not in reached:
        reached.add(function.__code__)
        for name in function.__code__.co_names:
            callee = function.__globals__.get(name)
            callee = source_of(callee) if is_jitted(callee) else callee
            if inspect.isfunction(callee):
                add_with_callees(callee, reached)


def main():
    ran, compiled = set(), set()
    sys.setprofile(lambda frame, *_: ran.add(frame.f_code))
    ffmpcc_agents.fly("ffmpcc_paper", "line_triangle_line")
    sys.setprofile(None)
    for module in [module for name, module in sys.modules.items() if name.startswith("ffmpcc_")]:
        for value in vars(module).values():
            if is_jitted(value) and value.signatures:
                add_with_callees(source_of(value), compiled)
    for code in ran | compiled:
        print(code.co_qualname, code.co_filename)


if __name__ == "__main__":
    main()
