"""The child process that runs Crazyflow. It reads pickled calls from standard input, and answers on standard output.

Crazyflow needs SciPy to be imported in its array API mode, which cannot be switched on later and affects all of SciPy.
That is why it has a process of its own. The process keeps no state of any flight, and ends when its input closes.
"""

import functools
import os
import pickle
import signal
import sys
import traceback
from typing import Any

STATE_PARTS = ("pos", "quat", "vel", "ang_vel", "rotor_vel")  # the parts of Crazyflow's state that are exchanged


@functools.cache
def _build_simulation(drone: str, count: int, control: str, frequency: int) -> tuple[Any, Any]:
    """Build a simulation. Return its controllers' initial state as one vector, and a compiled step function.

    It has `count` drones of the airframe `drone`, in Crazyflow's mode `control`, and steps at `frequency` (Hz).
    """
    import jax
    import mujoco
    from crazyflow import Control, Dynamics, Sim
    from crazyflow.sim import functional
    from crazyflow.sim.pipeline import remove_fn
    from jax.flatten_util import ravel_pytree

    mujoco.set_mju_user_warning(print)  # otherwise MuJoCo writes a log file into the working folder
    sim = Sim(n_drones=count, drone=drone, dynamics=Dynamics.first_principles, control=Control(control), freq=frequency)
    remove_fn(sim.step_pipeline, "clip_floor_pos")  # the environment detects contact with the ground
    step, start = sim.build_step_fn(), sim.data
    if loop := start.controls.body_rate:  # zero the attitude gains, or the rate loop would also level the drone
        gains = loop.params | {name: 0 * loop.params[name] for name in ("kR", "ki_m")}
        start = start.replace(controls=start.controls.replace(body_rate=loop.replace(params=gains)))
    first, unravel = ravel_pytree((start.controls, start.core.steps))

    def fly(controller_state: Any, states: Any, parameters: Any, commands: Any, forces: Any, steps: int) -> Any:
        controls, clock = unravel(controller_state)
        data = start.replace(
            states=start.states.replace(**{name: states[name][None] for name in STATE_PARTS}, force=forces[None]),
            params=start.params.replace(**{name: value[None] for name, value in parameters.items()}),
            controls=controls,
            core=start.core.replace(steps=clock),
        )
        data = getattr(functional, f"{control}_control")(data, commands[None])
        data = jax.lax.fori_loop(0, steps, lambda _, each: step(each, 1), data)
        return ravel_pytree((data.controls, data.core.steps))[0], {
            name: getattr(data.states, name)[0] for name in STATE_PARTS
        }

    return first, jax.jit(fly)


def advance(setup: tuple[str, int, str, int], controller_state: Any, *arguments: Any) -> Any:
    """Step a simulation, and return its controllers' state and the drones' states.

    `setup` holds the arguments of `_build_simulation`, and `controller_state` is None at the start of a flight.
    `arguments` are the drones' states, their true parameters, the commands, the forces and the number of steps.
    """
    import jax

    first, fly = _build_simulation(*setup)
    return jax.device_get(fly(jax.device_get(first) if controller_state is None else controller_state, *arguments))


def parameters(drone: str) -> Any:
    """Return Crazyflow's parameters of an airframe and of its rate loop."""
    from crazyflow.control import load_fn_params
    from crazyflow.control.mellinger import body_rate2force_torque
    from crazyflow.dynamics import Dynamics, load_params

    return load_params(Dynamics.first_principles, drone), load_fn_params(body_rate2force_torque, drone)


def main() -> None:
    """Answer calls until standard input closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent process handles Ctrl-C
    answers = os.fdopen(os.dup(1), "wb")
    with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        for stream in (1, 2):  # silence MuJoCo's messages about its renderer and meshes, which are not used
            os.dup2(nowhere.fileno(), stream)
    while True:
        try:
            name, arguments = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        try:
            answer = True, {"advance": advance, "parameters": parameters}[name](*arguments)  # type: ignore[operator]
        except Exception:
            answer = False, traceback.format_exc()
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    main()
