"""Fly the paper's controller for a few steps, and print the name and the file of every function that runs.

Run it with NUMBA_DISABLE_JIT=1, so that the kernels are Python functions too, and in a process of its own, where no
course or problem is cached.
"""

import sys

import ffmpcc_agents
import ffmpcc_env


def main():
    ran = set()
    sys.setprofile(lambda frame, *_: ran.add(frame.f_code))
    scenario = ffmpcc_env.load_scenario("line_triangle_line").replace(rules={"time_limit": 0.1})
    ffmpcc_agents.fly(ffmpcc_agents.make("ffmpcc_paper", solver="casadi"), scenario)
    sys.setprofile(None)
    for code in ran:
        print(code.co_qualname, code.co_filename)


if __name__ == "__main__":
    main()
