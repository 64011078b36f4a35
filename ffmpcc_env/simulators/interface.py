"""What other physics must offer in order to stand in for ours."""

import abc
from typing import Any

from numpy.typing import ArrayLike

from ..compiler import Array
from ..core.schema import PHYSICS_STEP
from ..scenario.briefing import Briefing
from ..vehicle.parameters import Vehicle

EFFECTS = ("wind", "forces", "mismatch")


class Simulator(abc.ABC):
    """The physics of one team, in place of ours: another simulator, or real drones. Subclass it.

    The radio, the sensors, the delays, the thrust limits and the referee stay the environment's. A state is a position
    (m), a quaternion (wxyz), a world velocity (m/s) and body rates (rad/s), with z up. `docs/simulators.md` has an
    example.

    Attributes:
        control_modes: those that `step` takes; ("rotors",) by default. Our onboard loops turn "velocity" into "rates",
            and "rates" into "rotors", where the simulator has no loop of its own.
        loop_period: the longest time between two updates of those loops (s). Default: 0.005.
        effects: which of "wind", "forces" and "mismatch" it takes as keywords; by default none. Air and mismatch that
            it does not take are left out with a warning, and `forces=` is refused.
        real_time: it exists once and cannot wait, so it is never copied, and flies one flight at a time; False by
            default.
        packages: those whose versions a recording notes; by default none.
    """

    control_modes: tuple[str, ...] = ("rotors",)
    loop_period: float = PHYSICS_STEP
    effects: tuple[str, ...] = ()
    real_time: bool = False
    packages: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """As recordings and tables show it. By default its class's."""
        return type(self).__name__

    def describe(self, vehicle: Vehicle) -> Vehicle:
        """The nominal vehicle that policies are told of, when a scenario asks for `vehicle`. By default that one.

        Args:
            vehicle: the scenario's. Raise an `InputError` if it cannot be flown.
        """
        return vehicle

    @abc.abstractmethod
    def reset(self, briefing: Briefing, states: Array, seed: int, **effects: Any) -> ArrayLike:
        """Bring the drones to the start, hovering, and return the (drones, 13) states in which they really are.

        Args:
            briefing: the course and the vehicles. Its `control` is the mode that `step` will get.
            states: (drones, 13) where the flight should start, in SI units.
            seed: for any random numbers of its own. It is below 2**32.
            **effects: `mismatch`, if it takes that: the factors from each nominal vehicle to the true one, as a table
                of "mass" and "motor_lag" (drones,), and "inertia" and "drag" (drones, 3).
        """

    @abc.abstractmethod
    def step(self, controls: Array, duration: float, **effects: Any) -> ArrayLike:
        """Hold the controls for a time, and return the (drones, 13) states, or (drones, 17) with the rotors' thrusts.

        Args:
            controls: (drones, 4) in SI units, within the vehicles' limits.
            duration: a control period (s), or a part of one where a delay or one of our loops changes the controls.
            **effects: `wind` (m/s) and `forces` (N), if it takes them: (drones, 3) in the world frame.
        """

    def close(self) -> None:  # noqa: B027
        """Land, or let go of what it holds. `fly` always calls this, even before any `reset`, and one may follow."""
