"""`PX4`, the `Simulator` that starts, arms and steps one PX4 process for each drone."""

import contextlib
import itertools
import math
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...compiler import Array
from ...core.schema import ATTITUDE, POSITION, RATES, VELOCITY
from ...files.errors import InputError, unknown_name
from ...files.storage import atomic_write
from ...scenario.briefing import Briefing, nominal_vehicles
from ..interface import Simulator
from .autopilot import BOOT_TIMEOUT, Autopilot, PX4Error
from .parameters import POSITION_SOURCES, parameters_for, throttle
from .physics import Airframes
from .process import Build
from .sensors import Sensors

LOOP_PERIOD = 0.004  # s: PX4's simulations run at 250 Hz
EPOCH = 1.0  # s: PX4's clock at the first reading. PX4 takes a time of 0 for "never".

# Before a flight the drones are held at the start. These are times on PX4's clock (s).
HOLD_STEP = 0.1  # between two set-points, and between two attempts at a command
SETTLING_TIME = 3.0  # from EKF2's first position fix to arming
SPOOL_UP_TIME = 0.5  # from arming to the release, in which PX4 finds that it is in the air
PATIENCE = 15.0  # the longest wait for PX4 to get ready, to arm or to close its log
FIX_ERROR = 0.25  # m: EKF2 is taken to have a position fix when its estimate is this close

ESTIMATE_REQUESTS = 3  # the most that are made in one step, if EKF2 has not yet processed that step
OLDEST_ESTIMATE = 0.1  # s


class PX4(Simulator):
    """The PX4 autopilot, flying the built-in physics. Policies command its rate loop, and observe EKF2's estimate.

    `position` is the source of position measurements: "rtk" or "mocap". If `logs` names a folder, each flight's logs
    are kept in a numbered folder within it. `parameters` are PX4's, by their upper-case names, and override ours.
    """

    control_modes = ("rates",)
    loop_period = LOOP_PERIOD
    effects = ("wind", "forces", "mismatch", "aerodynamics")
    packages = ("pymavlink",)
    repeats = False  # PX4's threads are not scheduled in the same order every time
    writes_logs = True  # so `ffmpcc run --out` sets `logs`

    def __init__(self, position: str = "rtk", logs: str | Path | None = None, **parameters: float) -> None:
        if not isinstance(position, str) or position not in POSITION_SOURCES:
            raise InputError(f"px4: {unknown_name('position', position, POSITION_SOURCES)}")
        if not isinstance(logs, str | Path | None):
            raise InputError(f"px4: logs must name a folder, but is {logs!r}.")
        for name, value in parameters.items():
            if not name.isupper():
                raise InputError(f"px4 has no option '{name}'. Give position, logs, or a PX4 parameter in upper case.")
            if not (isinstance(value, int | float) and math.isfinite(value)):
                raise InputError(f"px4: the parameter {name} must be a number, but is {value!r}.")
        self._build = Build()
        self._build.check(parameters)
        self._position, self._overrides = position, parameters
        self.logs = None if logs is None else Path(logs).expanduser().absolute()
        self.program_versions = {"PX4": self._build.version}
        self._autopilots: list[Autopilot] = []
        self._is_flying = False

    @property
    def name(self) -> str:
        options = ({} if self._position == "rtk" else {"position": self._position}) | self._overrides
        return ",".join(["PX4", *(f"{name}={value}" for name, value in options.items())])

    def reset(self, briefing: Briefing, states: Array, seed: int, **effects: Any) -> Array:
        if np.abs([*states[:, VELOCITY].T, *states[:, RATES].T, *states[:, ATTITUDE][:, 1:3].T]).max() > 1e-9:
            raise InputError("states: PX4 arms only at rest. Give level attitudes, with no velocity and no body rates.")
        self.close()
        self._vehicles = vehicles = nominal_vehicles(briefing)
        self._step = step = briefing.control_period / math.ceil(briefing.control_period / LOOP_PERIOD - 1e-9)
        self._idle = np.array([[each.min_rotor_thrust] for each in vehicles])
        self._range = np.array([[each.max_rotor_thrust] for each in vehicles]) - self._idle
        self._airframes = Airframes(vehicles, states, step, seed, effects["mismatch"], effects["aerodynamics"])
        self._states, self._steps, self._seed = states.copy(), 0, seed
        settings = {each: parameters_for(each, self._position, step) | self._overrides for each in vehicles}
        self._build.check(settings[vehicles[0]])
        with self._stopping_on_error():
            for name, vehicle in zip(briefing.agents, vehicles, strict=True):
                self._autopilots.append(Autopilot(name, self._build, settings[vehicle], self.logs is not None))
            self._boot()
            self._take_off()
        self._is_flying = True
        return np.hstack([self._states, self._airframes.thrusts])

    def step(self, controls: Array, duration: float, **effects: Any) -> Array:
        if not self._is_flying:
            raise RuntimeError("PX4 is not running. Call reset() first.")
        with self._stopping_on_error():
            self._send_setpoints(controls)
            for _ in range(round(duration / self._step)):
                self._airframes.step(self._idle + self._range * self._commands, effects["wind"], effects["forces"])
                self._exchange(self._airframes.states)
            for each in self._autopilots:
                if not each.is_in_control:
                    raise each.error("has left offboard control, by a failsafe or by disarming")
        return np.hstack([self._states, self._airframes.thrusts])

    def estimates(self) -> Array:
        with self._stopping_on_error():
            self._fetch_estimates()
            for each in self._autopilots:
                if each.estimate_age > OLDEST_ESTIMATE:
                    raise each.error("has stopped estimating its state")
            return np.array([each.estimate() for each in self._autopilots])

    def close(self) -> None:
        was_flying, self._is_flying = self._is_flying, False
        with contextlib.ExitStack() as stack:
            stack.callback(self._autopilots.clear)
            for each in self._autopilots:
                stack.callback(each.close)
            if self.logs and self._autopilots:
                if was_flying:
                    with contextlib.suppress(PX4Error):  # a log that was cut short can still be read
                        self._close_logs()
                self._keep_logs(self.logs)

    @contextlib.contextmanager
    def _stopping_on_error(self) -> Iterator[None]:
        """End all the processes if the block raises. The lockstep cannot go on from the middle of an exchange."""
        try:
            yield
        except BaseException:
            self._is_flying = False
            self.close()
            raise

    # The lockstep

    def _send_readings(self, states: Array) -> None:
        """Advance PX4's time by one step, at the end of which the drones are in the (drones, 13) `states`."""
        self._states, self._steps = states, self._steps + 1
        readings = self._sensors.read(states)
        for drone, each in enumerate(self._autopilots):
            # Without the common origin, EKF2 would take its first fix for one.
            given = readings if readings.fix is None or each.has_origin else readings._replace(fix=None)
            each.send_readings(round(1e6 * (EPOCH + self._steps * self._step)), given, drone)

    def _exchange(self, states: Array) -> None:
        """Send the readings of the (drones, 13) `states`, and wait for the rotor commands of the next step."""
        self._send_readings(states)
        self._commands = np.array([each.rotor_commands() for each in self._autopilots])

    def _send_setpoints(self, controls: Array) -> None:
        """Give each PX4 its row of the (drones, 4) collective thrusts (N) and body rates (rad/s)."""
        for each, vehicle, control in zip(self._autopilots, self._vehicles, controls, strict=True):
            each.send_setpoint(throttle(vehicle, control[0]), control[1:])
        for each in self._autopilots:
            each.synchronise()

    def _fetch_estimates(self) -> None:
        """Bring every autopilot's estimate up to the present step."""
        for _ in range(ESTIMATE_REQUESTS):
            stale = [each for each in self._autopilots if each.estimate_age > 0]
            for each in stale:
                each.request_estimate()
            for each in stale:
                each.synchronise()

    # Before and after the flight

    def _boot(self) -> None:
        """Run PX4's clock, with the drones at rest, until every process has started its modules."""
        for each in self._autopilots:
            each.connect()
        self._power_sensors()
        deadline = time.monotonic() + BOOT_TIMEOUT
        while not all([each.is_running(deadline) for each in self._autopilots]):  # noqa: C419 (each must be read)
            self._send_readings(self._states)
            time.sleep(self._step)
        self._power_sensors()  # again, so that the noise does not depend on how long the boot took

    def _power_sensors(self) -> None:
        arm_lengths = np.array([each.arm_length for each in self._vehicles])
        self._sensors = Sensors(self._states, self._step, self._position, arm_lengths, self._seed)

    def _take_off(self) -> None:
        """Hold the drones at the start until EKF2 has settled, and PX4 is armed and commands a hover."""
        if self._position == "rtk":
            self._hold_until(lambda each: each.has_origin, Autopilot.set_origin, "did not accept the common origin")
        self._hold_until(self._has_fix, Autopilot.request_estimate, "has found no position")
        self._hold(SETTLING_TIME)
        self._hold_until(lambda each: each.is_in_control, Autopilot.arm, "refuses to arm in offboard mode")
        self._hold(SPOOL_UP_TIME)
        for each in self._autopilots:
            each.forget_messages()  # those of the start would only obscure a later error

    def _has_fix(self, autopilot: Autopilot) -> bool:
        if autopilot.estimate_age > 2 * HOLD_STEP:
            return False
        error = autopilot.estimate() - self._states[self._autopilots.index(autopilot)]
        return bool(np.linalg.norm(error[POSITION]) < FIX_ERROR)

    def _hold(self, duration: float) -> None:
        """Command a hover for `duration` seconds, while the drones keep their velocities and attitudes."""
        for _ in range(round(duration / HOLD_STEP)):
            self._send_setpoints(np.array([[each.weight, 0, 0, 0] for each in self._vehicles]))
            for _ in range(round(HOLD_STEP / self._step)):
                states = self._states.copy()
                states[:, POSITION] += self._step * states[:, VELOCITY]
                states[:, RATES] = 0
                self._exchange(states)

    def _hold_until(self, is_done: Callable[[Autopilot], bool], ask: Callable[[Autopilot], None], failure: str) -> None:
        """Hold the drones, and `ask` each autopilot again until it `is_done`. `failure` describes a time-out."""
        for _ in range(round(PATIENCE / HOLD_STEP)):
            if not (waiting := [each for each in self._autopilots if not is_done(each)]):
                return
            for each in waiting:
                ask(each)
            self._hold(HOLD_STEP)
        raise waiting[0].error(failure)

    def _close_logs(self) -> None:
        """Let the drones coast and disarm them, so that each log runs past the end of the flight and is complete."""
        self._hold(SPOOL_UP_TIME)
        self._hold_until(lambda each: "closed logfile" in each.process.console(), Autopilot.disarm, "keeps logging")

    def _keep_logs(self, parent: Path) -> None:
        """Copy each drone's flight log and console output into the next free numbered folder within `parent`."""
        parent.mkdir(parents=True, exist_ok=True)
        for number in itertools.count(1):
            with contextlib.suppress(FileExistsError):
                (folder := parent / str(number)).mkdir()
                break
        for each in self._autopilots:
            with atomic_write(folder / f"{each.name}.txt") as draft:
                draft.write_text(each.process.console(), encoding="utf-8")
            for log in sorted(each.process.folder.glob("log/*/*.ulg"))[-1:]:
                with atomic_write(folder / f"{each.name}.ulg") as draft:
                    shutil.copyfile(log, draft)
