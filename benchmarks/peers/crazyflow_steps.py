"""Time Crazyflow on the CPU, for `environment_speed.py`.

For each line of input, `rk4` or `attitude`, it prints the seconds for one control step.
"""

import sys
import time

import crazyflow
import jax
import numpy as np
from crazyflow.sim.integration import Integrator

WORLDS, DRONES, SUBSTEPS, STEPS = 1024, 3, 10, 50  # its own 500 Hz under a 50 Hz step

simulators = {
    "rk4": crazyflow.Sim(WORLDS, DRONES, control=crazyflow.Control.rotor_vel, integrator=Integrator.rk4),
    "attitude": crazyflow.Sim(WORLDS, DRONES, control=crazyflow.Control.attitude),
}
command = np.tile(np.array([0, 0, 0, 0.45], np.float32), (WORLDS, DRONES, 1))
for line in sys.stdin:
    simulator = simulators[line.strip()]
    simulator.reset()
    jax.block_until_ready(simulator.data)
    start = time.perf_counter()
    for _ in range(STEPS):
        if line.strip() == "attitude":
            simulator.attitude_control(command)
        simulator.step(SUBSTEPS)
    jax.block_until_ready(simulator.data)
    print(f"seconds {(time.perf_counter() - start) / STEPS}", flush=True)
