"""The PX4 parameters that differ from their defaults. `docs/px4.md` lists each one with its reason."""

import math

from ...vehicle.aerodynamics import FORWARD, LEFT
from ...vehicle.parameters import Vehicle, onboard_gains
from .sensors import GNSS_DELAY

Parameters = dict[str, float]

SYSTEM_ID = 1  # on MAVLink. Each drone has links of its own, so all have the same.
YAW_SIGNS = (1, -1, 1, -1)  # the direction of each rotor's reaction torque about our z axis; see `dynamics.mix`
INTEGRAL_RATIOS = {"ROLL": 0.2 / 0.15, "PITCH": 0.2 / 0.15, "YAW": 0.1 / 0.2}  # 1/s: I over P in PX4's default gains
# PX4's allocation gives up an axis on which every rotor's effectiveness is below 0.05. It normalises the matrix, so
# the thrust coefficient may be scaled to stay above that.
LEAST_EFFECTIVENESS = 0.1

SYSTEM: Parameters = {
    "MAV_TYPE": 2,
    "MAV_PROTO_VER": 2,
    "CAL_ACC0_ID": 1310988,  # the ids that PX4 gives its simulated devices
    "CAL_GYRO0_ID": 1310988,
    "CAL_MAG0_ID": 197388,
    "CAL_MAG0_PRIO": 50,
    "CBRK_SUPPLY_CHK": 894281,
    "COM_CPU_MAX": -1,
    "COM_RC_IN_MODE": 4,
    "FD_FAIL_R": 0,
    "FD_FAIL_P": 0,
    "FD_ESCS_EN": 0,
    "FD_ACT_EN": 0,
}
ESTIMATOR: Parameters = {
    "EKF2_ABL_LIM": 0.8,
    "EKF2_ABL_ACCLIM": 200,
    "EKF2_ABL_GYRLIM": 20,
    "EKF2_ACC_NOISE": 1.0,
    "EKF2_GYR_NOISE": 0.05,
    "EKF2_DELAY_MAX": 120,
    "EKF2_TAU_POS": 0.1,
    "EKF2_TAU_VEL": 0.1,
}
# Beside the IMU's samples, EKF2 takes a position for this many steps older than it is: PX4 stamps it with the step
# before, subtracts half a step, and delays the IMU by one step in averaging it.
TIMING_OFFSET_STEPS = 2.5
POSITION_SOURCES: dict[str, Parameters] = {
    "rtk": {"EKF2_GPS_P_NOISE": 0.01, "EKF2_GPS_V_NOISE": 0.25, "EKF2_REQ_GPS_H": 0.5},
    "mocap": {
        "EKF2_GPS_CTRL": 0,
        "EKF2_EV_CTRL": 11,
        "EKF2_HGT_REF": 3,
        "EKF2_MAG_TYPE": 5,
        "EKF2_EVP_NOISE": 0.01,
        "EKF2_EVA_NOISE": 0.05,
    },
}


def parameters_for(vehicle: Vehicle, position: str, step: float) -> Parameters:
    """Return the parameters for a nominal vehicle with a `position` source, whose IMU is read every `step` seconds."""
    timing = {"IMU_INTEG_RATE": round(1 / step), "EKF2_PREDICT_US": round(1e6 * step)}
    delay_name, delay = ("EKF2_GPS_DELAY", GNSS_DELAY) if position == "rtk" else ("EKF2_EV_DELAY", 0.0)
    timing[delay_name] = round(1000 * (delay - TIMING_OFFSET_STEPS * step))
    return SYSTEM | ESTIMATOR | POSITION_SOURCES[position] | timing | _allocation(vehicle) | _rate_gains(vehicle)


def _allocation(vehicle: Vehicle) -> Parameters:
    """Return the rotors' geometry in PX4's body frame. Its motors 1 to 4 are our rotors 0 to 3."""
    lever = vehicle.arm_length * math.sqrt(0.5)
    values: Parameters = {"CA_ROTOR_COUNT": 4}
    for rotor in range(4):
        values |= {
            f"CA_ROTOR{rotor}_PX": FORWARD[rotor] * lever,
            f"CA_ROTOR{rotor}_PY": -LEFT[rotor] * lever,
            f"CA_ROTOR{rotor}_KM": -YAW_SIGNS[rotor] * vehicle.torque_coefficient,
            f"CA_ROTOR{rotor}_CT": LEAST_EFFECTIVENESS / min(lever, vehicle.torque_coefficient),
            f"PWM_MAIN_FUNC{rotor + 1}": 101 + rotor,
        }
    return values


def _rate_gains(vehicle: Vehicle) -> Parameters:
    """Return the gains that give PX4's rate loop the vehicle's `rate_bandwidth`, as the built-in loop has.

    PX4's gains produce a normalised torque. A unit of it moves each rotor by √½ of its range of thrust in roll and in
    pitch, and by the whole range in yaw.
    """
    gains = onboard_gains(vehicle.motor_time_constant, vehicle.rate_bandwidth)
    thrust_range = vehicle.max_rotor_thrust - vehicle.min_rotor_thrust
    levers = (2 * vehicle.arm_length, 2 * vehicle.arm_length, 4 * vehicle.torque_coefficient)
    values: Parameters = {"MPC_THR_HOVER": throttle(vehicle, vehicle.weight)}
    for (axis, ratio), inertia, lever in zip(INTEGRAL_RATIOS.items(), vehicle.inertia, levers, strict=True):
        per_acceleration = inertia / (lever * thrust_range)
        values |= {
            f"MC_{axis}RATE_P": per_acceleration * gains.rate_gain,
            f"MC_{axis}RATE_I": per_acceleration * gains.rate_gain * ratio,
            f"MC_{axis}RATE_D": per_acceleration * gains.rate_derivative_gain,
        }
    return values


def throttle(vehicle: Vehicle, collective: float) -> float:
    """Return PX4's normalised thrust for a collective thrust (N). A rotor idles at 0, and gives its most at 1."""
    idle = vehicle.min_rotor_thrust
    return min(1.0, max(0.0, (collective / 4 - idle) / (vehicle.max_rotor_thrust - idle)))
