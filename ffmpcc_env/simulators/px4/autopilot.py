"""The MAVLink conversation with one PX4 process, which has two links.

The simulator link carries sensor readings to PX4, and its rotor commands back. Each IMU sample sets PX4's clock, and
PX4 answers it once: that is the lockstep. The offboard link is the one that a companion computer would have. It carries
set-points and commands to PX4, and its estimate and status back.

Every exchange is split into a request and a wait, so that a team's processes can all work at the same time.
"""

import math
import os
import select
import socket
import time
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from ...compiler import Array
from ...core.schema import POSITION, VELOCITY
from ...files.errors import InputError
from .frames import swap_body, swap_state
from .parameters import SYSTEM_ID, Parameters
from .process import Build, Process
from .sensors import GNSS_POSITION_NOISE, ORIGIN, Readings

TIMEOUT = 10.0  # s on the wall clock, for any one answer
BOOT_TIMEOUT = 30.0  # s on the wall clock. The processes of a whole team boot at the same time.
OFFBOARD = 6  # PX4's main mode, which is the third byte of a heartbeat's `custom_mode`
FORCE = 21196  # the second argument of MAV_CMD_COMPONENT_ARM_DISARM that disarms in flight
IMU_FIELDS, MAGNETOMETER_FIELDS, BAROMETER_FIELDS = 0x003F, 0x01C0, 0x1A00  # bits of HIL_SENSOR's `fields_updated`
LOCKSTEP_FLAG = 1  # in HIL_ACTUATOR_CONTROLS's `flags`
SATELLITES = 20
TARGET = (SYSTEM_ID, mavlink.MAV_COMP_ID_AUTOPILOT1)


class PX4Error(ChildProcessError):
    """Raised when a PX4 process dies, stops answering, refuses to arm or leaves offboard control."""


class Link:
    """A MAVLink 2 connection over the file descriptor `fd`, which it owns.

    Attributes:
        latest: the last message received of each type, by the type's name.
    """

    def __init__(self, fd: int) -> None:
        self.latest: dict[str, Any] = {}
        self._fd, self.close = fd, weakref.finalize(self, os.close, fd)
        self._codec = mavlink.MAVLink(None, SYSTEM_ID, mavlink.MAV_COMP_ID_ONBOARD_COMPUTER)
        self._codec.robust_parsing = True
        self._poller = select.poll()
        self._poller.register(fd, select.POLLIN)

    def send(self, *messages: Any) -> None:
        """Send the messages in one piece."""
        data = b""
        for message in messages:
            data += message.pack(self._codec)
            self._codec.seq = (self._codec.seq + 1) % 256
        while data:
            data = data[os.write(self._fd, data) :]

    def receive(self, timeout: float) -> bool:
        """Wait at most `timeout` seconds for data, and return whether any came. A closed link raises EOFError."""
        if not self._poller.poll(1000 * timeout):
            return False
        if not (data := os.read(self._fd, 65536)):
            raise EOFError
        for message in self._codec.parse_buffer(data) or ():
            self.latest[message.get_type()] = message
        return True


class Autopilot:
    """The PX4 of the drone called `name`. With `logs`, it writes a flight log."""

    def __init__(self, name: str, build: Build, parameters: Parameters, logs: bool) -> None:
        import tty  # not on Windows

        self.name = name
        self._clock, self._pings, self._already_printed = 0, 0, 0
        self._simulator: Link | None = None
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.setblocking(False)
        ours, theirs = os.openpty()
        tty.setraw(theirs)
        self._offboard, self._terminal = Link(ours), Link(theirs)  # held open, or ours would report a hang-up
        self.process = Process(build, parameters, self._listener.getsockname()[1], os.ttyname(theirs), logs)

    def close(self) -> None:
        """End the process, and close the links."""
        self.process.stop()
        for each in (self._listener, self._simulator, self._offboard, self._terminal):
            if each:
                each.close()

    def error(self, what: str) -> PX4Error:
        """Return the error that this PX4 has done `what`, with its own messages."""
        said = self.process.complaints(self._already_printed)
        return PX4Error(f"the PX4 of {self.name} {what}. " + (f"It said: {said}" if said else "It printed nothing."))

    def forget_messages(self) -> None:
        """Leave all that PX4 has printed so far out of later errors."""
        self._already_printed = len(self.process.console())

    # Starting

    def connect(self) -> None:
        """Wait for PX4 to connect to the simulator link, and then stop listening."""
        deadline = time.monotonic() + BOOT_TIMEOUT
        while not self._simulator:
            try:
                connection, _ = self._listener.accept()
            except BlockingIOError:
                self._check_alive(deadline, "did not connect to the simulator")
                time.sleep(0.01)
            else:
                connection.setblocking(True)
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._simulator = Link(connection.detach())
        self._listener.close()

    def is_running(self, deadline: float) -> bool:
        """Return whether PX4 has booted and runs its control loop. Raise if not by the `time.monotonic` `deadline`."""
        for link in (self._simulator_link, self._offboard):
            while self._receive(link, 0):
                pass
        outputs = self._simulator_link.latest.get("HIL_ACTUATOR_CONTROLS")
        if outputs and not outputs.flags & LOCKSTEP_FLAG:
            raise InputError("this PX4 was built without lockstep. Give the folder of the build px4_sitl_default.")
        if outputs and "HEARTBEAT" in self._offboard.latest and self.process.has_booted:
            return True
        self._check_alive(deadline, "did not start its control loop")
        return False

    def set_origin(self) -> None:
        """Ask EKF2 to put its local frame at the world's origin, so that the whole team has one frame."""
        self._offboard.send(mavlink.MAVLink_set_gps_global_origin_message(SYSTEM_ID, *_fixed_point(*ORIGIN)))

    @property
    def has_origin(self) -> bool:
        """Whether EKF2 has reported the world's origin as its own."""
        origin = self._offboard.latest.get("GPS_GLOBAL_ORIGIN")
        return origin is not None and (origin.latitude, origin.longitude, origin.altitude) == _fixed_point(*ORIGIN)

    def arm(self) -> None:
        """Ask for offboard mode, or once PX4 is in it, for arming. PX4 must be receiving set-points."""
        if not self._is_offboard:
            self._offboard.send(
                _command(mavlink.MAV_CMD_DO_SET_MODE, mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED, OFFBOARD)
            )
        elif not self._is_armed:
            self._offboard.send(_command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, 1))

    def disarm(self) -> None:
        """Ask PX4 to disarm at once, even in flight. It then closes its log."""
        self._offboard.send(_command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, 0, FORCE))

    @property
    def _is_offboard(self) -> bool:
        return bool(self._offboard.latest["HEARTBEAT"].custom_mode >> 16 & 0xFF == OFFBOARD)

    @property
    def _is_armed(self) -> bool:
        return bool(self._simulator_link.latest["HIL_ACTUATOR_CONTROLS"].mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)

    @property
    def is_in_control(self) -> bool:
        """Whether PX4 is armed and in offboard mode, with no failsafe."""
        active = self._offboard.latest["HEARTBEAT"].system_status == mavlink.MAV_STATE_ACTIVE
        return active and self._is_offboard and self._is_armed

    # The simulator link

    @property
    def _simulator_link(self) -> Link:
        assert self._simulator
        return self._simulator

    def send_readings(self, clock: int, readings: Readings, drone: int) -> None:
        """Send the row `drone` of the readings, which advances PX4's time to `clock` (µs)."""
        self._clock, messages = clock, []
        if readings.fix is not None:
            messages.append(_gnss_message(clock, *readings.fix[drone].tolist()))
        if readings.pose is not None:
            pose, unknown = readings.pose[drone].tolist(), [math.nan] * 21
            messages.append(mavlink.MAVLink_vision_position_estimate_message(clock, *pose, unknown))
        fields, field, pressure, temperature = IMU_FIELDS, [0.0] * 3, 0.0, 0.0
        if readings.field is not None and readings.air is not None:
            fields, field = fields | MAGNETOMETER_FIELDS | BAROMETER_FIELDS, readings.field[drone].tolist()
            pressure, temperature = readings.air[drone, 0] / 100, readings.air[drone, 1] - 273.15  # hPa, °C
        imu = (*readings.acceleration[drone].tolist(), *readings.rates[drone].tolist())
        # The IMU comes last, because PX4 answers it. So PX4 stamps the others with the time of the step before.
        messages.append(mavlink.MAVLink_hil_sensor_message(clock, *imu, *field, pressure, 0, 0, temperature, fields))
        try:
            self._simulator_link.send(*messages)
        except OSError:
            raise self._death() from None

    def rotor_commands(self) -> list[float]:
        """Wait for PX4's answer to the last readings, and return its four rotor commands, each from 0 to 1."""
        link, name = self._simulator_link, "HIL_ACTUATOR_CONTROLS"
        self._wait(link, lambda: link.latest[name].time_usec >= self._clock)
        return list(link.latest[name].controls[:4])

    # The offboard link

    def send_setpoint(self, throttle: float, rates: Array) -> None:
        """Send a normalised thrust, and body rates (rad/s) in our frame. `synchronise` must follow."""
        mask, level = mavlink.ATTITUDE_TARGET_TYPEMASK_ATTITUDE_IGNORE, (1, 0, 0, 0)
        values = (*swap_body(rates).tolist(), throttle)
        self._request(mavlink.MAVLink_set_attitude_target_message(self._clock // 1000, *TARGET, mask, level, *values))

    def request_estimate(self) -> None:
        """Ask for EKF2's latest estimate. After `synchronise`, `estimate` returns it."""
        self._request(_command(mavlink.MAV_CMD_REQUEST_MESSAGE, mavlink.MAVLINK_MSG_ID_ODOMETRY))

    def _request(self, message: Any) -> None:
        """Send a message and a ping. This link is outside the lockstep, but PX4 handles its messages in order."""
        self._pings += 1
        self._offboard.send(message, mavlink.MAVLink_ping_message(self._clock, self._pings, 0, 0))

    def synchronise(self) -> None:
        """Wait until PX4 has handled the last set-point or request."""
        link = self._offboard
        self._wait(link, lambda: "PING" in link.latest and link.latest["PING"].seq == self._pings)

    @property
    def estimate_age(self) -> float:
        """The age (s) of the last estimate received, or infinity if there is none."""
        odometry = self._offboard.latest.get("ODOMETRY")
        return (self._clock - odometry.time_usec) / 1e6 if odometry else math.inf

    def estimate(self) -> Array:
        """Return the last estimate received as a state in our frames, with its position extrapolated to the present."""
        seen = self._offboard.latest["ODOMETRY"]
        if seen.frame_id != mavlink.MAV_FRAME_LOCAL_NED or seen.child_frame_id != mavlink.MAV_FRAME_LOCAL_NED:
            raise self.error("does not report its position and velocity as north, east and down")
        rates = (seen.rollspeed, seen.pitchspeed, seen.yawspeed)
        state = swap_state(np.array([seen.x, seen.y, seen.z, *seen.q, seen.vx, seen.vy, seen.vz, *rates]))
        state[POSITION] += self.estimate_age * state[VELOCITY]
        return state

    # Waiting

    def _wait(self, link: Link, has_come: Callable[[], bool]) -> None:
        """Read from a link until `has_come()`. Raise if PX4 dies, or does not answer in time."""
        silence = 0.0  # counted, not read from a clock, so that suspending our process causes no timeout
        while not has_come():
            if not self._receive(link, 0.1):
                if self.process.exit_status is not None:
                    raise self._death()
                if (silence := silence + 0.1) > TIMEOUT:
                    raise self.error(f"has not answered for {TIMEOUT:g} s")

    def _receive(self, link: Link, timeout: float) -> bool:
        try:
            return link.receive(timeout)
        except (EOFError, OSError):
            raise self._death() from None

    def _check_alive(self, deadline: float, failure: str) -> None:
        """Raise if the process has ended, or with the words `failure` if the `deadline` has passed."""
        if self.process.exit_status is not None:
            raise self._death()
        if time.monotonic() > deadline:
            raise self.error(failure)

    def _death(self) -> PX4Error:
        """Return the error for a process that has ended, or that has closed its link and is about to end."""
        deadline = time.monotonic() + 1
        while (status := self.process.exit_status) is None and time.monotonic() < deadline:
            time.sleep(0.01)
        if status is None:
            return self.error("has closed its link")
        return self.error(f"was ended by signal {-status}" if status < 0 else f"has exited with status {status}")


def _command(command: int, *arguments: float) -> Any:
    """Return a COMMAND_LONG message. Its remaining arguments are 0."""
    return mavlink.MAVLink_command_long_message(*TARGET, command, 0, *(*arguments, *[0] * 7)[:7])


def _fixed_point(latitude: float, longitude: float, altitude: float) -> tuple[int, int, int]:
    """Convert degrees and metres to MAVLink's integers: 10⁻⁷ degrees and millimetres."""
    return round(1e7 * latitude), round(1e7 * longitude), round(1e3 * altitude)


def _gnss_message(clock: int, latitude: float, longitude: float, altitude: float, *velocity: float) -> Any:
    """Return the HIL_GPS message of an RTK fix, with a north, east and down `velocity` (m/s).

    MAVLink defines `eph` and `epv` as dilutions of precision, but PX4 reads them as accuracies in centimetres.
    """
    north, east, down = (max(-32767, min(32767, round(100 * each))) for each in velocity)  # cm/s
    accuracies = [math.ceil(100 * each) for each in GNSS_POSITION_NOISE[1:]]
    speed, course = round(math.hypot(north, east)), round(100 * math.degrees(math.atan2(east, north))) % 36000
    place, fix = _fixed_point(latitude, longitude, altitude), mavlink.GPS_FIX_TYPE_RTK_FIXED
    return mavlink.MAVLink_hil_gps_message(
        clock, fix, *place, *accuracies, speed, north, east, down, course, SATELLITES
    )
