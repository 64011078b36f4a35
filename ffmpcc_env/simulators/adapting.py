"""A scenario as a simulator flies it: with its airframes, and without what it cannot do."""

import warnings
from typing import Any

from ..files.errors import InputError
from ..scenario.conditions import Aerodynamics, Air, Mismatch
from ..scenario.events import Gust, ThrustCap
from ..scenario.scenario import Scenario
from ..vehicle.onboard import Control
from ..vehicle.parameters import Vehicle
from .interface import Simulator


def adapted(scenario: Scenario, simulator: Simulator, taken: Control) -> Scenario:
    """What is left out is warned of and removed, so that a recording holds what was flown. `taken` is its mode."""
    conditions, changes, has_thrust = (
        scenario.conditions,
        _with_airframes(scenario, simulator),
        taken != Control.VELOCITY,
    )
    off: dict[str, Any] = {"aerodynamics": Aerodynamics()}
    off |= {"air": _air_taken(conditions.air, simulator)}
    off |= {} if "mismatch" in simulator.effects else {"mismatch": Mismatch()}
    off |= {} if has_thrust else {"battery_sag": 0.0}
    off = {key: value for key, value in off.items() if getattr(conditions, key) != value}
    impossible = (*([] if "wind" in simulator.effects else [Gust]), *([] if has_thrust else [ThrustCap]))
    dropped = dict.fromkeys(event.type for event in scenario.events if isinstance(event, impossible))
    if off or dropped:
        only_wakes = {"air": "air.downwash"} if "wind" in simulator.effects else {}
        what = ", ".join(
            [*(f"conditions.{only_wakes.get(key, key)}" for key in off), *(f"{kind} events" for kind in dropped)]
        )
        warnings.warn(
            f"the simulator {simulator.name} cannot take {what}, and flies with its own physics alone there. "
            "Switch them off to be rid of this warning.",
            stacklevel=2,
        )
        changes |= {"conditions": off, "events": [each for each in scenario.events if not isinstance(each, impossible)]}
    return scenario.replace(**changes) if changes else scenario


def _air_taken(air: Air, simulator: Simulator) -> Air:
    """Return the part of the air that the simulator can take. The downwash reaches it as wind or as forces."""
    taken = air if "wind" in simulator.effects else Air()
    if air.downwash_model == "drag":
        return taken
    wakes = air if "forces" in simulator.effects else Air()
    return taken.replace(downwash=wakes.downwash, downwash_model=wakes.downwash_model)


def _with_airframes(scenario: Scenario, simulator: Simulator) -> dict[str, Any]:
    asked = scenario.vehicles or (scenario.vehicle,)
    try:
        described = tuple(map(simulator.describe, asked))
    except InputError as error:
        raise InputError(f"{scenario.name}: {error}") from None
    if not all(isinstance(each, Vehicle) for each in described):
        raise InputError(f"the simulator {simulator.name}: describe must return a Vehicle.")
    if described == asked:
        return {}
    return {"vehicles": described} if scenario.vehicles else {"vehicle": described[0]}
