"""Print the tables of `docs/adaptive.md`.

    python studies/adaptive/tables.py

It takes about 80 minutes on one core, and resumes. Everything is trained and tuned on generated scenarios, and tested
on the benchmark's scenarios.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gradient_tuners import fly_layer, trained_tuners
from runs import (
    FOLDER,
    Flights,
    cached_flights,
    forest_scenarios,
    format_change,
    format_cost,
    format_failures,
    paper_scenarios,
    print_table,
    search_rounds,
    training_snapshots,
)

from ffmpcc_agents import make
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_agents.learned.adaptive.policy import Adaptive
from ffmpcc_agents.learned.adaptive.settings import INPUTS, OUTPUTS
from ffmpcc_agents.training.loop import train
from ffmpcc_agents.training.recipes import RECIPES

TESTS = {
    "harsh": (paper_scenarios("harsh"), 100),  # many seeds, as all nine share each one's drift and delays
    "forest": (forest_scenarios(50), 72),
    "paper": (paper_scenarios("paper"), 6),
    "field": (paper_scenarios("field"), 10),
}
GAINS, ROWS = OUTPUTS[: OUTPUTS.index("reserve")], (*INPUTS, "bias")
# The rows and the columns of the map that are set to 0, and the tests in which they act.
REMOVED = {
    "gains that differ between stages": (("later", "load"), GAINS, ("harsh", "forest")),
    "gains that depend on the situation": (("take_off", "roughness", "crowd"), GAINS, ("harsh", "forest")),
    "all factors on the gains": (ROWS, GAINS, ("harsh", "forest")),
    "reserve and slack": (ROWS, ("reserve", "slack"), ("harsh", "forest")),
    "clock": (ROWS, ("clock",), ("harsh",)),
    "drift": (ROWS, ("drift",), ("harsh",)),
    "margin": (ROWS, ("margin",), ("forest",)),
    "swerve": (ROWS, ("swerve",), ("forest",)),
    "all but the gains": (ROWS, OUTPUTS[len(GAINS) :], ("harsh", "forest")),
}
LINEAR = {"hover_drag": [1, 1, 1], "rotor_drag": 0, "inflow": 0, "quadratic_drag": [0, 0, 0], "translational_lift": 0}
UNSEEN = {"drift": {"position": 0.05}, "sensing_delay": 0.03, "actuation_delay": 0.02, "delay_spread": 0.01}
EASIER_CONDITIONS = {
    "no aerodynamics but the linear drag and the buffeting": {"base": "harsh", "aerodynamics": LINEAR},
    "no downwash": {"base": "harsh", "air": {"downwash": 0}},
    "no buffeting": {"base": "harsh", "aerodynamics": {"buffeting": [0, 0, 0]}},
    "nothing but the drift, delays, clocks and start": {
        "base": "ideal",
        **UNSEEN,
        "clock_offset": 0.003,
        "start_offset": 0.3,
    },
}


def plain_policy(**options: Any) -> Callable[[], Any]:
    """Return a function that makes `ffmpcc` with these options."""
    return functools.partial(make, "ffmpcc", threads=1, **options)


def adaptive_policy(seed: int = 0) -> Callable[[], Any]:
    """Return a function that makes `ffmpcc_adaptive` as trained with this seed."""
    return functools.partial(make, str(training_snapshots("adaptive", seed)[-1][1]), threads=1)


def test_flights(label: str, policy: Callable[[], Any], test: str, divisor: int = 1, fly: Any = fly_many) -> Flights:
    """Return a policy's flights on one of the `TESTS`, with the number of seeds divided by `divisor`."""
    scenarios, seeds = TESTS[test]
    return cached_flights(f"{label}, {test}", policy, scenarios, seeds // divisor, fly)


def tuned_flights(test: str) -> Flights:
    """Return the flights of `ffmpcc` on one of the `TESTS`, with the constant gains that `tune` found for it."""
    return test_flights(
        "tuned",
        plain_policy(gains=search_rounds(test if test in ("harsh", "forest") else "paper and field")[-1][1]),
        test,
    )


def against_tune() -> None:
    """Print the cost of `ffmpcc` and of three trainings, relative to that of tuned constant gains."""

    def row(label: str, seconds: str, policy: Callable[[], Any]) -> list[str]:
        flights = {test: test_flights(label, policy, test) for test in TESTS}
        return [
            label,
            seconds,
            *(format_change(each, tuned_flights(test)) + format_failures(each) for test, each in flights.items()),
        ]

    times = ", ".join(f"{search_rounds(kind)[-1][0]:.0f}" for kind in ("harsh", "forest", "paper and field"))
    rows = [
        ["`tune`'s cost", times, *(format_cost(tuned_flights(test)) for test in TESTS)],
        row("ffmpcc", "", plain_policy()),
    ]
    rows += [
        row(f"adaptive {seed}", f"{training_snapshots('adaptive', seed)[-1][0]:.0f}", adaptive_policy(seed))
        for seed in range(3)
    ]
    print_table(["", "processor time (s)", *TESTS], rows, "Against `tune`")


def policy_without(rows: Sequence[str], outputs: Sequence[str]) -> Adaptive:
    """Return the trained policy with the given inputs (rows) and outputs of its linear map set to zero."""
    linear_map = adaptive_policy()().linear_map
    linear_map[np.ix_([ROWS.index(name) for name in rows], [OUTPUTS.index(name) for name in outputs])] = 0
    return Adaptive(linear_map, threads=1)


def ablation() -> None:
    """Print how the cost changes when each part of the linear map is removed."""
    table = []
    for label, (rows, outputs, tests) in REMOVED.items():
        flights = {
            test: test_flights(f"without {label}", functools.partial(policy_without, rows, outputs), test, 2)
            for test in tests
        }
        changes = {
            test: format_change(each, test_flights("adaptive 0", adaptive_policy(), test))
            for test, each in flights.items()
        }
        table.append([label, changes.get("harsh", ""), changes.get("forest", "")])
    table.append(
        ["the last row against `tune`", *(format_change(each, tuned_flights(test)) for test, each in flights.items())]
    )
    print_table(["without", "harsh", "forest"], table, "The change in cost")


def gradient_tuners() -> None:
    """Print the cost of the tuners that learn through `mpc_layer`, relative to that of `ffmpcc`."""
    rows = []
    for parts in (["gains"], ["gains", "offset"], ["force"]):
        seconds, tuner = trained_tuners(parts, ["harsh"])[-1]
        flights = test_flights(" ".join(["layer", *parts]), tuner, "harsh", 2, fly_layer)
        rows.append(
            [
                " and ".join(parts),
                f"{seconds:.0f}",
                format_change(flights, test_flights("ffmpcc", plain_policy(), "harsh")),
            ]
        )
    print_table(
        ["learned for each stage", "processor time (s)", "cost against `ffmpcc`"],
        rows,
        "Through the layer, under harsh",
    )


def easier_conditions() -> None:
    """Print how the cost changes when parts of the `harsh` conditions are switched off."""
    rows = []
    for label, conditions in EASIER_CONDITIONS.items():
        flights = cached_flights(
            f"adaptive 0, {label}", adaptive_policy(), paper_scenarios(conditions), TESTS["harsh"][1] // 2
        )
        rows.append(
            [
                label,
                format_change(flights, test_flights("adaptive 0", adaptive_policy(), "harsh")),
                format_change(flights, tuned_flights("harsh")),
            ]
        )
    print_table(["harsh with", "against harsh itself", "against `tune` under harsh"], rows, "Seed 0 in easier worlds")


def longer_training() -> None:
    """Print how the cost changes with a training that is three times as long."""
    folder = FOLDER / "adaptive 0 longer"
    seconds = train("adaptive", folder, 0, 3 * RECIPES["adaptive"].steps, threads=1)["processor_seconds"]
    flights = test_flights("adaptive 0 longer", functools.partial(make, str(folder / "policy.npz"), threads=1), "harsh")
    row = [str(seconds), format_change(flights, test_flights("adaptive 0", adaptive_policy(), "harsh"))]
    print_table(["processor time (s)", "cost against seed 0"], [row], "Three times the training, under harsh")


def harsh_forest() -> None:
    """Print the cost of `ffmpcc` and of the trained policy in a forest under `harsh` conditions."""
    place, policies = "one trunk in 50 m², harsh", {"ffmpcc": plain_policy(), "adaptive 0": adaptive_policy()}
    cells = [
        format_cost(cached_flights(f"{name}, {place}", policy, forest_scenarios(50, "harsh"), 36))
        for name, policy in policies.items()
    ]
    print_table(["", "`ffmpcc`", "seed 0"], [[place, *cells]], "Cost in a harsh forest")


def main() -> None:
    for table in (against_tune, ablation, gradient_tuners, easier_conditions, longer_training, harsh_forest):
        table()


if __name__ == "__main__":
    main()
