"""Score 2: the one number by which flights are ranked. `docs/score.md` gives the reasons for its form."""

from ..compiling import Record, Records, subroutine
from ..layout import CONTROL_PERIOD
from .tables import Outcome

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
def charge(flight: Record, setup: Record, standings: Records, lanes: Records) -> None:
    """Charge the last step to a flight whose outcome is up to date."""
    team, stride, lane_error, progress, length = len(standings), 0.0, 0.0, 0.0, 0.0
    for i in range(team):
        stride = max(stride, standings[i].moved, standings[i].gained)
        lane_error += standings[i].path_error / team
        progress, length = progress + standings[i].progress, length + lanes[i].length
    duration = CONTROL_PERIOD + SPEEDING * max(stride / setup.speed_cap - CONTROL_PERIOD, 0.0)
    flight.charges += duration * (1 + (flight.sfte + lane_error) / ERROR_UNIT) / setup.shortest_time

    failed = flight.outcome != Outcome.FLYING and flight.outcome != Outcome.ARRIVED
    cost = FAILURE_COST if failed else levelled(flight.charges)
    flown = 1.0 if flight.outcome == Outcome.ARRIVED else progress / length
    flight.cost_added, flight.cost = cost - flight.cost, cost
    flight.flown_added, flight.flown = flown - flight.flown, flown


def flight_cost(flight: Record) -> float:
    """A flight that is still under way costs what it would if it failed now."""
    if flight["outcome"] == Outcome.ARRIVED:
        return float(flight["cost"])
    return FAILURE_COST + UNFLOWN_COST * (1 - float(flight["flown"]))
