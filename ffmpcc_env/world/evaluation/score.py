"""The score (version 2): the one number that ranks flights, reported as the metric "cost". Lower is better.

For a flight that arrives, it is

    ∫ (1 + SFTE / 0.1 m + distance from the lane / 0.1 m) (1 + 2 × speeding) dt / shortest time

where speeding is the fraction by which the fastest drone exceeds its speed cap. A failure scores 100 to 120. "Cost" in
this module always means the score, and never an MPC's objective. `docs/score.md` gives the reasons for this form.
"""

from ...compiler import subroutine
from ...core.records import Records
from ...course.tables import CurveRecord
from ...vehicle.parameters import VehicleRecord
from ..parameters import WorldParameters
from ..records import DroneMetrics, Flight, Outcome

SCORE_VERSION = 2
ERROR_UNIT = 0.1  # m: an SFTE or a distance from the lane of this size adds as much as the flight time itself
SPEEDING_PENALTY = 2.0  # seconds added for each second that is saved by flying above the speed cap
FAILURE_COST = 100.0  # the least score of a failure. Every arrival scores less.
UNFLOWN_COST = 20.0  # added to a failure's score in proportion to the part of the course that is left
KNEE = FAILURE_COST / 2  # the value of the integral above which the score saturates


@subroutine
def saturated(integral: float) -> float:
    """Return the score for a value of its integral: the same up to `KNEE`, and above it approaching `FAILURE_COST`."""
    return integral if integral <= KNEE else FAILURE_COST - KNEE**2 / integral


@subroutine
def update_score(
    flight: Flight, params: WorldParameters, nominals: Records[VehicleRecord], drone_metrics: Records[DroneMetrics]
) -> None:
    """Add the last step to the score of a flight whose outcome is up to date.

    Each drone has its own integral with its own errors, so that a learner's reward shows which drone caused them. The
    team's integral is the mean. When the flight ends, every drone's `cost` is set to the team's.
    """
    # `needed` is the longest time (s) that any drone's move would have taken at its speed cap.
    team, needed, integral = len(drone_metrics), 0.0, 0.0
    for i in range(team):
        needed = max(needed, max(drone_metrics[i].moved, drone_metrics[i].gained) / nominals[i].max_speed)
    duration = params.period + SPEEDING_PENALTY * max(needed - params.period, 0.0)
    for i in range(team):
        error = drone_metrics[i].formation_error + drone_metrics[i].path_error
        drone_metrics[i].score_integral += duration * (1 + error / ERROR_UNIT) / params.shortest_time
        integral += drone_metrics[i].score_integral / team
    flight.cost = saturated(integral) if flight.outcome == Outcome.ARRIVED else FAILURE_COST
    for i in range(team):
        cost = saturated(drone_metrics[i].score_integral) if flight.outcome == Outcome.FLYING else flight.cost
        drone_metrics[i].cost_added, drone_metrics[i].cost = cost - drone_metrics[i].cost, cost


@subroutine
def update_course_fraction(
    flight: Flight,
    params: WorldParameters,
    nominals: Records[VehicleRecord],
    drone_metrics: Records[DroneMetrics],
    lanes: Records[CurveRecord],
) -> None:
    """Update the fraction of the course that the team has flown, which is the mean over its drones."""
    team, fraction, at_cap = len(drone_metrics), 0.0, flight.course_fraction
    for i in range(team):
        length = max(lanes[i].length - params.arrival_radius, lanes[i].length / 2)
        fraction += min(drone_metrics[i].progress / length, 1.0) / team
        at_cap += nominals[i].max_speed * params.period / (length * team)
    if flight.outcome == Outcome.FLYING:
        # What is gained above the speed cap counts later. Otherwise discounting would reward a learner for speeding.
        fraction = min(fraction, at_cap)
    elif flight.outcome == Outcome.ARRIVED:
        fraction = 1.0
    flight.course_fraction_added, flight.course_fraction = fraction - flight.course_fraction, fraction


@subroutine
def flight_cost(flight: Flight) -> float:
    """Return a flight's score. A flight that is still under way scores what it would if it failed now."""
    if flight.outcome == Outcome.ARRIVED:
        return flight.cost
    return FAILURE_COST + UNFLOWN_COST * (1 - flight.course_fraction)
