"""A small stand-in for the program `px4`, which speaks the same MAVLink messages on the same two links.

It shares no code with the bridge, and works in PX4's frames throughout. It estimates its state from the sensor messages
alone, and has a PD rate loop and an allocation that it builds from its parameters. So a wrong frame, sign or unit in
the bridge makes it crash. The parameter STAND_IN_FAULT selects one of `FAULTS`.
"""

import math
import os
import runpy
import select
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

FAULTS = ["none", "refuse", "failsafe", "die", "hang", "no lockstep", "no boot", "no estimate"]
FAULT_TIME = 0.9  # s after arming, which is 0.3 s into the flight
GNSS_DELAY = 120  # ms
GRAVITY, RADIUS, DECLINATION = np.array([0, 0, 9.81]), 6371000, 0.0674


def rotation(vector):
    """Return the matrix of a rotation vector."""
    x, y, z = vector
    angle, cross = math.hypot(x, y, z) + 1e-12, np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return np.eye(3) + math.sin(angle) / angle * cross + (1 - math.cos(angle)) / angle**2 * cross @ cross


def quaternion(m):
    """Return the quaternion (wxyz) of a rotation matrix, from the largest column of its outer product."""
    outer = np.eye(4) * (1 - np.trace(m))
    outer[1:, 1:] += m + m.T
    outer[0] = outer[:, 0] = 1 + np.trace(m), m[2, 1] - m[1, 2], m[0, 2] - m[2, 0], m[1, 0] - m[0, 1]
    column = outer[outer.diagonal().argmax()]
    return column / np.linalg.norm(column)


class StandIn:
    def __init__(self, parameters, simulator, terminal, logs):
        self.parameters, self.fault = parameters, FAULTS[int(parameters.get("STAND_IN_FAULT", 0))]
        self.simulator, self.terminal, self.rows = simulator, terminal, [] if logs else None
        self.codecs = {fd: mavlink.MAVLink(None, 1, 1) for fd in (simulator, terminal)}
        self.clock, self.armed_at, self.mode, self.setpoint, self.origin = 0, None, 4, None, None
        self.position, self.velocity, self.attitude, self.rates = np.zeros(3), np.zeros(3), np.eye(3), np.zeros(3)
        self.at_rest, self.field, self.heading, self.past = [], np.zeros(3), None, {}
        self.gyro_bias, self.force_bias = np.zeros(3), np.zeros(3)
        self.p, self.d = (np.array([parameters[f"MC_{a}RATE_{k}"] for a in ("ROLL", "PITCH", "YAW")]) for k in "PD")
        up, effect = np.array([0, 0, -1.0]), []
        for rotor in range(4):
            x, y, km = (parameters[f"CA_ROTOR{rotor}_{name}"] for name in ("PX", "PY", "KM"))
            effect.append(np.cross([x, y, 0], up) - km * up)
        self.mix = np.sign(effect) * [math.sqrt(0.5), math.sqrt(0.5), 1]

    def run(self):
        while True:
            for fd in select.select(list(self.codecs), [], [])[0]:
                for message in self.codecs[fd].parse_buffer(os.read(fd, 4096)) or ():
                    getattr(self, message.get_type().lower())(message)

    def send(self, fd, message):
        os.write(fd, message.pack(self.codecs[fd]))

    def has(self, fault):
        return self.fault == fault and self.armed_at is not None and self.clock > self.armed_at + 1e6 * FAULT_TIME

    def hil_sensor(self, message):
        step, self.clock = (message.time_usec - self.clock) / 1e6, message.time_usec
        force = np.array([message.xacc, message.yacc, message.zacc])
        rates = np.array([message.xgyro, message.ygyro, message.zgyro])
        if message.fields_updated & 0x1C0:
            self.field += message.xmag, message.ymag, message.zmag
            assert 900 < message.abs_pressure < 1014 and 10 < message.temperature < 16
        outputs = np.zeros(16)
        if self.armed_at is None:
            self.align(force, rates)
        else:
            rates -= self.gyro_bias
            change, self.rates = (rates - self.rates) / step, rates
            self.attitude = self.attitude @ rotation(step * rates)
            self.velocity += step * (self.attitude @ (force - self.force_bias) + GRAVITY)
            self.position += step * self.velocity
            wanted = np.array([getattr(self.setpoint, f"body_{axis}_rate") for axis in ("roll", "pitch", "yaw")])
            outputs[:4] = (self.setpoint.thrust + self.mix @ (self.p * (wanted - rates) - self.d * change)).clip(0, 1)
        self.past[self.clock // 1000] = np.append(self.position, self.velocity)
        if self.rows is not None and self.origin:
            self.rows.append([self.clock, *self.position, *quaternion(self.attitude)])
        if self.has("die"):
            sys.exit("ERROR [stand_in] out of luck")
        if self.has("hang"):
            time.sleep(60)
        if self.has("failsafe") and self.mode == 6:
            print("\x1b[33mWARN  [failsafe] Failsafe activated\x1b[0m", flush=True)
            self.mode = 4
        armed = 128 * (self.armed_at is not None)
        self.send(self.terminal, mavlink.MAVLink_heartbeat_message(2, 12, 1, self.mode << 16, 4 if armed else 3, 3))
        flags = int(self.fault != "no lockstep")
        self.send(self.simulator, mavlink.MAVLink_hil_actuator_controls_message(self.clock, outputs, armed, flags))

    def align(self, force, rates):
        """Find the heading and the IMU's biases, for a drone that is level and at rest."""
        self.at_rest.append([*force, *rates])
        if len(self.at_rest) % 25 == 0:
            mean = np.mean(self.at_rest, axis=0)
            self.force_bias, self.gyro_bias = mean[:3] + GRAVITY, mean[3:]
            compass = DECLINATION - math.atan2(self.field[1], self.field[0])
            self.attitude = rotation([0, 0, compass if self.heading is None else self.heading])

    def hil_gps(self, message):
        assert message.fix_type == 6 and self.origin, "the first fix would have become the origin"
        north = math.radians((message.lat - self.origin.latitude) / 1e7) * RADIUS
        east = math.radians((message.lon - self.origin.longitude) / 1e7) * RADIUS
        place = [north, east * math.cos(math.radians(message.lat / 1e7)), (self.origin.altitude - message.alt) / 1e3]
        if self.armed_at is None:
            self.position = np.array(place)
        elif (then := self.past.get(message.time_usec // 1000 - GNSS_DELAY)) is not None:
            error = np.array([*place, message.vn / 100, message.ve / 100, message.vd / 100]) - then
            self.position += 0.2 * error[:3]
            self.velocity += 0.1 * error[3:]

    def vision_position_estimate(self, message):
        self.position, self.heading = np.array([message.x, message.y, message.z]), message.yaw

    def set_gps_global_origin(self, message):
        self.origin = message
        place = message.latitude, message.longitude, message.altitude
        self.send(self.terminal, mavlink.MAVLink_gps_global_origin_message(*place))

    def set_attitude_target(self, message):
        assert message.type_mask == 128 and 0 <= message.thrust <= 1
        self.setpoint = message

    def ping(self, message):
        if message.target_system == message.target_component == 0:
            self.send(self.terminal, mavlink.MAVLink_ping_message(message.time_usec, message.seq, 1, 191))

    def command_long(self, message):
        if message.command == 176 and message.param1 == 1 and self.setpoint:
            self.mode = int(message.param2)
        elif message.command == 400 and message.param1 == 1:
            if self.fault == "refuse":
                print("WARN  [health_and_arming_checks] Preflight Fail: Compass 0 uncalibrated", flush=True)
            else:
                self.armed_at = self.armed_at or self.clock
        elif message.command == 400 and message.param2 == 21196 and self.rows:
            self.write_log()
        elif message.command == 512 and message.param1 == 331 and not self.has("no estimate"):
            state = (*self.position, quaternion(self.attitude), *self.velocity, *self.rates)
            self.send(self.terminal, mavlink.MAVLink_odometry_message(self.clock, 1, 1, *state, [0] * 21, [0] * 21))

    def write_log(self):
        write = runpy.run_path(str(Path(__file__).parents[2] / "logs/ulog_writer.py"))["write_flight"]
        Path("log/today").mkdir(parents=True)
        rows, self.rows = np.array(self.rows)[50:], None
        origin = self.origin.latitude / 1e7, self.origin.longitude / 1e7, self.origin.altitude / 1e3
        write(Path("log/today/noon.ulg"), rows[:, 0] / 1e6, rows[:, 1:4], origin, attitudes=rows[:, 4:])
        print("INFO  [logger] closed logfile", flush=True)


def main():
    instance, script = (sys.argv[sys.argv.index(flag) + 1] for flag in ("-i", "-s"))
    for name in ("px4_lock", "px4-sock"):
        Path(f"/tmp/{name}-{instance}").touch(exist_ok=False)
    subprocess.run(["/bin/sh", script], check=True)  # each of its commands writes itself into the file `calls`
    calls = [line.split() for line in Path("calls").read_text().splitlines()]
    assert all(call[1:3] == ["--instance", instance] for call in calls)
    parameters = {call[4]: float(call[5]) for call in calls if call[3] == "set"}
    started = {call[0]: call[4:] for call in calls if call[3] == "start"}
    if parameters.get("STAND_IN_FAULT") == FAULTS.index("no boot"):
        sys.exit("ERROR [px4] Startup script returned with return value: 256")
    connection = socket.create_connection(("127.0.0.1", int(started["px4-simulator_mavlink"][-1])))
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    terminal = os.open(started["px4-mavlink"][1], os.O_RDWR | os.O_NOCTTY)
    StandIn(parameters, connection.fileno(), terminal, "px4-logger" in started).run()


if __name__ == "__main__":
    main()
