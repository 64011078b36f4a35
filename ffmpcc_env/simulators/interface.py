"""The interface that an external simulator implements in order to replace the built-in physics."""

import abc
from typing import Any

from numpy.typing import ArrayLike

from ..compiler import Array
from ..core.schema import PHYSICS_STEP
from ..scenario.briefing import Briefing
from ..vehicle.parameters import Vehicle

EFFECTS = ("wind", "forces", "mismatch", "aerodynamics")
# The field of the vehicle record for each key of the `mismatch` effect.
MISMATCH = {"mass": "mass", "inertia": "inertia", "drag": "drag", "motor_lag": "motor_time_constant"}


class Simulator(abc.ABC):
    """Base class for external physics: another simulator, or real drones, in place of the built-in model.

    Subclass it, implement `reset` and `step`, and pass the class or an instance as `simulator=`. One instance simulates
    one team. The environment still provides the radio, the sensors, the delays, the thrust limits and the evaluation.
    `docs/simulators.md` has an example.

    A state has 13 values: the position (m), the attitude as a unit quaternion (w, x, y, z), the velocity (m/s) and the
    body rates (rad/s). The position and the velocity are in the world frame, with z up.

    Attributes:
        control_modes: the control modes that `step` accepts, which by default is only "rotors". If a policy uses a mode
            that is not listed, the built-in onboard loops convert "velocity" and "acceleration" to "rates", and
            "rates" to "rotors".
        loop_period: the longest time between two updates of those onboard loops (s). Default: 0.005.
        effects: which of "wind", "forces", "mismatch" and "aerodynamics" the simulator accepts as keyword arguments. By
            default it accepts none. Conditions that it does not accept are left out with a warning, and `forces=` is
            an error.
        real_time: whether the simulator exists only once and cannot be paused, as with real drones. It is then never
            copied, and flies one flight at a time. Default: False.
        packages: the names of the packages whose versions are stored in a recording. By default there are none.
    """

    control_modes: tuple[str, ...] = ("rotors",)
    loop_period: float = PHYSICS_STEP
    effects: tuple[str, ...] = ()
    real_time: bool = False
    packages: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """The name shown in recordings and tables. By default it is the name of the class."""
        return type(self).__name__

    def describe(self, vehicle: Vehicle) -> Vehicle:
        """Return the nominal vehicle that policies are told about when a scenario asks for `vehicle`.

        Override this if the simulator's airframe has other parameters, and raise an `InputError` for a vehicle that it
        cannot fly. By default the vehicle is returned unchanged.

        Args:
            vehicle: the vehicle that the scenario asks for.
        """
        return vehicle

    @abc.abstractmethod
    def reset(self, briefing: Briefing, states: Array, seed: int, **effects: Any) -> ArrayLike:
        """Bring the drones to a hover at the start, and return their actual states, with the shape (drones, 13).

        Args:
            briefing: the course and the vehicles. Its `control` is the mode in which `step` will receive its controls.
            states: the requested starting states, with the shape (drones, 13), in SI units.
            seed: a seed for the simulator's own random numbers. It is below 2**32.
            **effects: `mismatch` and `aerodynamics`, if the attribute `effects` lists them. The first is a dictionary
                of factors from each nominal vehicle to the true one: "mass" and "motor_lag" with the shape (drones,),
                and "inertia" and "drag" with the shape (drones, 3). The second is a dictionary with the keys and the
                values of the scenario's `conditions.aerodynamics`.
        """

    @abc.abstractmethod
    def step(self, controls: Array, duration: float, **effects: Any) -> ArrayLike:
        """Apply constant controls for `duration`, and return the new states, with the shape (drones, 13).

        To report the four rotor thrusts (N) as well, append them to each state, which gives the shape (drones, 17).

        Args:
            controls: the controls, with the shape (drones, 4), in SI units and within the vehicles' limits.
            duration: the time to simulate (s). It is one control period, or a part of one if a delay or an onboard loop
                changes the controls within the period.
            **effects: `wind` (m/s) and `forces` (N), if the attribute `effects` lists them. Each has the shape (drones,
                3) and is in the world frame.
        """

    def estimates(self) -> ArrayLike | None:
        """Return what the drones believe their states to be, with the shape (drones, 13), in the world frame.

        Override this if the drones have a state estimator. It is called after `reset` and after each `step`. Policies
        and the built-in onboard loops then observe these estimates, with the conditions' delay and noise on top. The
        flight is still judged on the states that `step` returns. By default it returns None: the true states are
        observed.
        """
        return None

    def close(self) -> None:  # noqa: B027
        """Land the drones, or release any resources.

        `fly` always calls this, even if `reset` was never called. Another `reset` may follow.
        """
