"""What the training makes small: the score as the drones believe it, for each drone and second."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import smooth_l1_loss, softplus

from ...learned.neural.commands import PACE_UNIT, faded
from ...learned.neural.networks import KNOTS, OWN
from .dynamics import PERIOD
from .networks import Networks
from .replay import THREAT, Replay
from .rollout import Step

ERROR_UNIT = 0.1  # metres that cost as much as the time for which they last, as in the score
BLUR = 0.015  # metres within which an error's size is rounded off
HASTE = 6.0  # what a second at the speed cap is worth. It stands for the cost of the rest of the flight.
CAUTION = 0.17  # of that, which is given up for each unit of the input `clutter`: a gradient does not see a crash
SPEEDING = 2.5 * HASTE  # for each part of the cap by which the team is above it, or too fast to stop at the end
# The worth is paid for the point that a drone follows, so that point must stay one that it can follow.
RUNAWAY = 0.06  # of the cap, above which the point is charged for speeding too
FRANTIC = 5.0  # for each part of the spare acceleration by which the point's is above it
TETHER = 0.3  # of the distance from the point that a drone follows, which the score does not know
TURNING = 3e-5  # s⁴, on the angular acceleration: a calm pilot needs less of a rate loop
MARGIN, NEAR_MISS, PASSING = 0.42, 1300.0, 0.12  # m of gap; for each m² less than that; s ahead over which it counts


def _size(vectors: Tensor) -> Tensor:
    return (vectors.square().sum(-1) + BLUR**2).sqrt()


def _along(vectors: Tensor, slopes: Tensor) -> Tensor:
    """The change of τ that explains as much of each vector as it can."""
    return (vectors * slopes).sum(-1, keepdim=True) / (slopes.square().sum(-1, keepdim=True) + 0.01)


def _team_errors(own: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
    """The SFTE and the mean distance from the lane, of (steps, worlds, drones) that have one size of team."""
    offset, slope = own[..., OWN["offset"]], own[..., OWN["slope"]].detach()
    # Each drone's error from its place at the τ of the team's centre, at one time.
    tau = tau - (own[..., OWN["speed"]] * own[..., OWN["latency"]]).detach()[..., 0]
    errors = offset + slope * (tau - tau.mean(2, keepdim=True))[..., None]
    errors = errors - slope * _along(errors.mean(2, keepdim=True), slope.mean(2, keepdim=True))
    first, second = torch.triu_indices(own.shape[2], own.shape[2], 1)
    formation = _size(errors.index_select(2, first) - errors.index_select(2, second))
    return formation.mean(2), _size(offset - slope * _along(offset, slope)).mean(2)


def _team_cost(own: Tensor, tau: Tensor) -> Tensor:
    errors = sum(_team_errors(own, tau)) + TETHER * _size(own[..., OWN["offset"]]).mean(2)
    speeds = _size(own[..., OWN["velocity"]]) / own[..., OWN["cap"].start].detach()
    return own.shape[2] * (errors / ERROR_UNIT + SPEEDING * softplus(speeds.amax(2) - 1, 150)).sum()


def _near_misses(threats: Tensor) -> Tensor:
    gap, time, radius = (threats[:, THREAT[name].start] for name in ("gap", "time", "radius"))
    size = (radius.detach() / 0.2).clamp(max=1)
    lacking = (MARGIN - gap / size).clamp(min=0)
    squared = 2 * MARGIN * smooth_l1_loss(lacking, torch.zeros_like(lacking), reduction="none", beta=MARGIN)
    return NEAR_MISS * (squared * (time > 0) * torch.exp(-time.detach() / PASSING)).sum()


def flight_loss(flown: Replay, shapes: Sequence[tuple[int, int]], care: float) -> Tensor:
    """`shapes` are each group's (worlds, drones). `care` is the weight of near misses, from 0 to 1."""
    own, rows = flown.own, [worlds * drones for worlds, drones in shapes]
    teams = zip(own.split(rows, 1), flown.tau.split(rows, 1), shapes, strict=True)
    total = sum(_team_cost(each.unflatten(1, shape), tau.unflatten(1, shape)) for each, tau, shape in teams)
    speed, cap, use, haste = (own[..., OWN[name]] for name in ("speed", "cap", "use", "haste"))
    worth = HASTE * (1 - CAUTION * own[..., OWN["clutter"]]) / cap
    total += SPEEDING * (softplus(haste, 50) + softplus(use - RUNAWAY, 50)).sum() - (worth.detach() * speed).sum()
    total += FRANTIC * (own[..., OWN["pace_change"]].abs() / own[..., OWN["spare"]].detach() - 1).relu().sum()
    total += TURNING * own[..., OWN["turning"]].square().sum() + care * _near_misses(flown.threats)
    return total / flown.tau.numel()


def plan_loss(networks: Networks, flown: Replay, steps: Sequence[Step]) -> Tensor:
    """The planner's error against where each drone then went. It moves no other network."""
    own, tau = flown.own.detach(), flown.tau.detach()
    flights = torch.stack([step.started for step in steps]).cumsum(0)
    directions = torch.view_as_complex(torch.stack([step.direction for step in steps]))
    now = torch.arange(0, len(own), 3)
    outputs, total = networks.parts["planner"](flown.planner_inputs[now]).unflatten(-1, (-1, 4)), torch.zeros(())
    for knot, time in enumerate(KNOTS):
        then = now + round(time / PERIOD)
        then = then[then < len(own)]
        start, output = now[: len(then)], outputs[: len(then), :, knot]
        present, (kept, slipped, planned) = own[start], faded(time)
        change = PACE_UNIT * present[..., OWN["spare"].start] * output[..., 0]
        lead = tau[start] + (present[..., OWN["speed"].start] + change * time / 2) * time - tau[then]
        offset = own[..., OWN["offset"]][then]
        level = torch.complex(offset[..., 0], offset[..., 1]) * directions[then] / directions[start]
        miss = kept * present[..., OWN["offset"]] + slipped * present[..., OWN["slip"]] + planned * output[..., 1:]
        miss = miss - torch.stack([level.real, level.imag, offset[..., 2]], -1)
        errors = _size(lead[..., None] / (0.1 + time) ** 2) / 4 + _size(miss / (1 - kept))
        total = total + (errors * (flights[start] == flights[then])).sum() / max(errors.numel(), 1)
    return total
