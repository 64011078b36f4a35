"""Time PyFlyt's PettingZoo hover environment with 3 drones, for `environment_speed.py`.

For each line of input, it prints the seconds for one step.
"""

import sys
import time

import numpy as np
from PyFlyt.pz_envs import MAQuadXHoverEnvV2

env = MAQuadXHoverEnvV2(start_pos=np.array([[-1.0, -1, 3], [1, -1, 3], [0, 1, 3]]), start_orn=np.zeros((3, 3)))
for _ in sys.stdin:
    env.reset(seed=0)
    times = []
    while len(env.agents) == 3 and len(times) < 200:
        start = time.perf_counter()
        env.step(dict.fromkeys(env.agents, np.array([0, 0, 0, 0.38])))
        times.append(time.perf_counter() - start)
    print(f"\nseconds {np.mean(times)}", flush=True)
