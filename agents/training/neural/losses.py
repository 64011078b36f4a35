"""The two losses that the training minimises.

`flight_loss` trains the networks that fly. It is the score's cost for each drone and second, computed from the drones'
own estimates, minus a reward for progress, plus penalties for what the score would punish only later or not smoothly.
`plan_loss` trains `planner` by supervised learning.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss, softplus

from ...learned.neural.commands import TAU_ACCELERATION_UNIT, plan_blend
from ...learned.neural.inputs import ENCOUNTER_COLUMNS, OWN_COLUMNS
from ...learned.neural.networks import KNOT_OUTPUTS, PLAN_KNOTS
from .networks import Networks
from .rollout import PERIOD, Rollout

# Tracking errors.
ERROR_UNIT = 0.1  # m: as in the score, an error of this size costs as much as the time for which it lasts
NORM_SMOOTHING = 0.015  # m: within this, the norm of an error is rounded off to make it differentiable
REFERENCE_ERROR_WEIGHT = 0.3  # of the distance from the reference point, which is no part of the score

# Progress.
PROGRESS_REWARD = 6.0  # for one second at the speed cap. It stands for the cost of the rest of the flight.
CLUTTER_DISCOUNT = 0.17  # the fraction of that reward lost for each unit of `clutter`, as no gradient sees a crash
SPEEDING_WEIGHT = 2.5 * PROGRESS_REWARD  # of speed above the cap, or too high to stop at the end, divided by the cap
# The progress reward is computed on the reference point, not on the drone. So the point must remain one that a drone
# can follow, and it is penalised too: for its speed, and for its acceleration.
REFERENCE_SPEED_SLACK = 0.06  # the fraction by which the point may exceed the speed cap without a penalty
REFERENCE_ACCELERATION_WEIGHT = 5.0  # of the fraction by which the point's acceleration exceeds `max_acceleration`

# Smoothness and safety.
TILT_ACCELERATION_WEIGHT = 3e-5  # s⁴: of the squared angular acceleration. Smooth commands demand less of a rate loop.
NEAR_MISS_GAP = 0.42  # m: a smaller gap is penalised. It shrinks with the radius of a drone below `DEFAULT_RADIUS`.
DEFAULT_RADIUS = 0.2  # m
NEAR_MISS_WEIGHT = 1300.0  # 1/m²: of the squared shortfall from that gap
NEAR_MISS_TIME = 0.12  # s: the penalty decays with the time until the closest approach, with this time constant

PLAN_STRIDE = 3  # `planner` is trained on every third step

Fields = Mapping[str, Tensor]  # the fields of `OwnInputs` by name. Each has a last axis, of length 1 for a number.


def _fields(own: Tensor) -> Fields:
    """Split rows of own inputs into their fields. One split is much quicker to differentiate than many slices."""
    return dict(zip(OWN_COLUMNS, own.split([at.stop - at.start for at in OWN_COLUMNS.values()], -1), strict=True))


def _smooth_norm(vectors: Tensor) -> Tensor:
    """Return the norms along the last axis, smoothed near zero."""
    return (vectors.square().sum(-1) + NORM_SMOOTHING**2).sqrt()


def _along_lane(vectors: Tensor, slopes: Tensor) -> Tensor:
    """Return the change of τ that best explains each vector, by damped least squares.

    `slopes` are the derivatives of the lanes' positions by τ, the distance along the centre path.
    """
    return (vectors * slopes).sum(-1, keepdim=True) / (slopes.square().sum(-1, keepdim=True) + 0.01)


def _team_errors(own: Fields, tau: Tensor) -> tuple[Tensor, Tensor]:
    """Return the (steps, worlds) SFTE and mean distance from the lane, in metres.

    The fields of `own` and `tau` (the distance along the centre path) begin with the axes (steps, worlds, drones).
    """
    position_error, slope = own["position_error"], own["slope"].detach()
    # Each drone's τ is for a time that lies its own latency ahead. Take them all back to the time of the observation.
    tau = tau - (own["tau_speed"] * own["latency"]).detach()[..., 0]
    # Measure each error from the drone's place at the team's mean τ, and then at the τ of the team's centre.
    errors = position_error + slope * (tau - tau.mean(2, keepdim=True))[..., None]
    errors = errors - slope * _along_lane(errors.mean(2, keepdim=True), slope.mean(2, keepdim=True))
    first, second = torch.triu_indices(tau.shape[2], tau.shape[2], 1)  # all pairs of drones
    formation_errors = _smooth_norm(errors.index_select(2, first) - errors.index_select(2, second))
    return formation_errors.mean(2), _smooth_norm(position_error - slope * _along_lane(position_error, slope)).mean(2)


def _team_loss(own: Fields, tau: Tensor) -> Tensor:
    """Return the loss for tracking errors and for speeding, summed over the (steps, worlds, drones) of one group."""
    errors = sum(_team_errors(own, tau))
    errors = errors + REFERENCE_ERROR_WEIGHT * _smooth_norm(own["position_error"]).mean(2)
    speeds = _smooth_norm(own["velocity"]) / own["speed_cap"].detach()[..., 0]
    return tau.shape[2] * (errors / ERROR_UNIT + SPEEDING_WEIGHT * softplus(speeds.amax(2) - 1, 150)).sum()


def _progress_loss(own: Fields) -> Tensor:
    """Return the penalties on the reference point minus the progress reward, summed over steps and drones."""
    reward_per_metre = PROGRESS_REWARD * (1 - CLUTTER_DISCOUNT * own["clutter"]) / own["speed_cap"]
    reward = (reward_per_metre.detach() * own["tau_speed"]).sum()
    speeding = softplus(own["braking_excess"], 50) + softplus(own["speed_excess"] - REFERENCE_SPEED_SLACK, 50)
    excess_acceleration = (own["tau_acceleration"].abs() / own["max_acceleration"].detach() - 1).relu()
    return SPEEDING_WEIGHT * speeding.sum() - reward + REFERENCE_ACCELERATION_WEIGHT * excess_acceleration.sum()


def _near_miss_loss(encounters: Tensor) -> Tensor:
    """Return the penalty for small gaps, summed over the encounters that still lie ahead.

    It is quadratic in the shortfall down to a gap of zero, and linear beyond: a Huber loss.
    """
    gap, time, radius = (encounters[:, ENCOUNTER_COLUMNS[name].start] for name in ("gap", "time", "radius"))
    size = (radius.detach() / DEFAULT_RADIUS).clamp(max=1)
    shortfall = (NEAR_MISS_GAP - gap / size).clamp(min=0)
    huber = smooth_l1_loss(shortfall, torch.zeros_like(shortfall), reduction="none", beta=NEAR_MISS_GAP)
    return (
        NEAR_MISS_WEIGHT * (2 * NEAR_MISS_GAP * huber * (time > 0) * torch.exp(-time.detach() / NEAR_MISS_TIME)).sum()
    )


def flight_loss(rollout: Rollout, shapes: Sequence[tuple[int, int]], near_miss_factor: float) -> Tensor:
    """Return the mean loss of a rollout over its steps and drones.

    `shapes` has the (worlds, drones) of each `WorldGroup`. `near_miss_factor` (0 to 1) scales the near-miss penalty.
    """
    own, teams, first = _fields(rollout.own), torch.zeros(()), 0
    for shape in shapes:
        group = slice(first, first := first + shape[0] * shape[1])
        fields = {name: each[:, group].unflatten(1, shape) for name, each in own.items()}
        teams = teams + _team_loss(fields, rollout.tau[:, group].unflatten(1, shape))
    roughness = TILT_ACCELERATION_WEIGHT * own["tilt_acceleration"].square().sum()
    total = teams + _progress_loss(own) + roughness + near_miss_factor * _near_miss_loss(rollout.encounters)
    return total / rollout.tau.numel()


def plan_loss(networks: Networks, rollout: Rollout) -> Tensor:
    """Return the error of `planner`'s predictions against where each drone then went. It trains no other network."""
    own, tau = rollout.own.detach(), rollout.tau.detach()
    position_errors, velocity_errors = own[..., OWN_COLUMNS["position_error"]], own[..., OWN_COLUMNS["velocity_error"]]
    tau_speeds = own[..., OWN_COLUMNS["tau_speed"].start]
    tau_acceleration_units = TAU_ACCELERATION_UNIT * own[..., OWN_COLUMNS["max_acceleration"].start]
    flight_numbers = rollout.started.cumsum(0)
    directions = torch.view_as_complex(rollout.direction)
    sampled = torch.arange(0, len(own), PLAN_STRIDE)
    outputs = networks.parts["planner"](rollout.planner_inputs[sampled]).unflatten(-1, (-1, KNOT_OUTPUTS))
    total = torch.zeros(())
    for knot, time in enumerate(PLAN_KNOTS):
        then = sampled + round(time / PERIOD)
        then = then[then < len(own)]
        now, output = sampled[: len(then)], outputs[: len(then), :, knot]

        tau_acceleration = tau_acceleration_units[now] * output[..., 0]
        tau_miss = tau[now] + (tau_speeds[now] + tau_acceleration * time / 2) * time - tau[then]

        # The position error that was then flown, rotated into the path frame in which it was predicted.
        x, y, z = position_errors[then].unbind(-1)
        horizontal = torch.complex(x, y) * directions[then] / directions[now]
        flown = torch.stack([horizontal.real, horizontal.imag, z], -1)
        kept, velocity_factor, output_factor = plan_blend(time)
        predicted = (
            kept * position_errors[now] + velocity_factor * velocity_errors[now] + output_factor * output[..., 1:]
        )

        # Each miss is divided by roughly its sensitivity to the network's output, which grows with the time ahead.
        misses = _smooth_norm(tau_miss[..., None] / (0.1 + time) ** 2) / 4
        misses = misses + _smooth_norm((predicted - flown) / (1 - kept))
        same_flight = flight_numbers[now] == flight_numbers[then]
        total = total + (misses * same_flight).sum() / max(misses.numel(), 1)
    return total
