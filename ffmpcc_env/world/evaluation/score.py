"""Score 2: the one number by which flights are ranked. `docs/score.md` gives the reasons for its form."""

from ...compiler import subroutine
from ...core.records import Records
from ...course.tables import CurveRecord
from ...vehicle.parameters import VehicleRecord
from ..parameters import WorldParameters
from ..records import DroneMetrics, Flight, Outcome

SCORE_VERSION = 2
ERROR_UNIT = 0.1  # metres of SFTE, or from the lane, that cost as much as the time for which they last
SPEEDING = 2.0  # seconds charged for each second that is saved above the speed cap
FAILURE_COST = 100.0  # which no arrival reaches
UNFLOWN_COST = 20.0  # more, for a failure with the whole course still to fly
KNEE = FAILURE_COST / 2  # the charges above which the cost levels off


@subroutine
def levelled(charges: float) -> float:
    """The charges themselves up to the knee; from there it goes on rising, ever more slowly, towards a failure's."""
    return charges if charges <= KNEE else FAILURE_COST - KNEE**2 / charges


@subroutine
def charge(
    flight: Flight, setup: WorldParameters, nominals: Records[VehicleRecord], drone_metrics: Records[DroneMetrics]
) -> None:
    """Charge the last step to a flight whose outcome is up to date.

    Each drone is charged for its own errors, which tells a learner whose doing they were. The team's charges are the
    mean, and at the end every drone's account is settled at the team's cost.
    """
    team, needed, charges = len(drone_metrics), 0.0, 0.0
    for i in range(team):
        needed = max(
            needed, max(drone_metrics[i].moved, drone_metrics[i].gained) / nominals[i].max_speed
        )  # s, at the cap
    duration = setup.period + SPEEDING * max(needed - setup.period, 0.0)
    for i in range(team):
        error = drone_metrics[i].formation_error + drone_metrics[i].path_error
        drone_metrics[i].charges += duration * (1 + error / ERROR_UNIT) / setup.shortest_time
        charges += drone_metrics[i].charges / team
    flight.cost = levelled(charges) if flight.outcome == Outcome.ARRIVED else FAILURE_COST
    for i in range(team):
        cost = levelled(drone_metrics[i].charges) if flight.outcome == Outcome.FLYING else flight.cost
        drone_metrics[i].cost_added, drone_metrics[i].cost = cost - drone_metrics[i].cost, cost


@subroutine
def count_flown(
    flight: Flight,
    setup: WorldParameters,
    nominals: Records[VehicleRecord],
    drone_metrics: Records[DroneMetrics],
    lanes: Records[CurveRecord],
) -> None:
    """Bring the fraction of the course that the team has flown up to date."""
    team, flown, at_cap = len(drone_metrics), 0.0, flight.flown
    for i in range(team):
        length = max(lanes[i].length - setup.arrival_radius, lanes[i].length / 2)
        flown += min(drone_metrics[i].progress / length, 1.0) / team
        at_cap += nominals[i].max_speed * setup.period / (length * team)
    if flight.outcome == Outcome.FLYING:
        flown = min(flown, at_cap)  # the rest counts later, or a learner that discounts would speed to have it sooner
    elif flight.outcome == Outcome.ARRIVED:
        flown = 1.0
    flight.flown_added, flight.flown = flown - flight.flown, flown


@subroutine
def flight_cost(flight: Flight) -> float:
    """A flight that is still under way costs what it would if it failed now."""
    if flight.outcome == Outcome.ARRIVED:
        return flight.cost
    return FAILURE_COST + UNFLOWN_COST * (1 - flight.flown)
