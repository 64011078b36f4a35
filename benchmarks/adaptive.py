"""The tables of `docs/adaptive.md`. It takes about 80 minutes on one core, and resumes.

Everything is trained and tuned on generated scenarios, and flown here on the benchmark's.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from adaptive_gradients import fly_layer, trained_pilots
from adaptive_runs import FOLDER, Flights, change, cost, failures, flown, forest, nine, searched, trained
from measuring import machine, show

from ffmpcc_agents import make
from ffmpcc_agents.flying.flight import fly_many
from ffmpcc_agents.learned.adaptive.policy import AdaptiveFfMpcc
from ffmpcc_agents.learned.adaptive.settings import INPUTS, OUTPUTS
from ffmpcc_agents.training.loop import train
from ffmpcc_agents.training.recipes import RECIPES

TESTS = {
    "harsh": (nine("harsh"), 100),  # the nine share a seed's drift and delays, so it takes many
    "forest": (forest(50), 72),
    "paper": (nine("paper"), 6),
    "field": (nine("field"), 10),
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
WORLDS = {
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


def plain(**options: Any) -> Callable[[], Any]:
    return functools.partial(make, "ffmpcc", threads=1, **options)


def adaptive(seed: int = 0) -> Callable[[], Any]:
    return functools.partial(make, str(trained("adaptive", seed)[-1][1]), threads=1)


def tested(label: str, policy: Callable[[], Any], test: str, share: int = 1, fly: Any = fly_many) -> Flights:
    scenarios, seeds = TESTS[test]
    return flown(f"{label}, {test}", policy, scenarios, seeds // share, fly)


def tuned(test: str) -> Flights:
    return tested(
        "tuned", plain(gains=searched(test if test in ("harsh", "forest") else "paper and field")[-1][1]), test
    )


def against_tune() -> None:
    def row(label: str, seconds: str, policy: Callable[[], Any]) -> list[str]:
        flights = {test: tested(label, policy, test) for test in TESTS}
        return [label, seconds, *(change(each, tuned(test)) + failures(each) for test, each in flights.items())]

    times = ", ".join(f"{searched(kind)[-1][0]:.0f}" for kind in ("harsh", "forest", "paper and field"))
    rows = [["`tune`'s cost", times, *(cost(tuned(test)) for test in TESTS)], row("ffmpcc", "", plain())]
    rows += [row(f"adaptive {seed}", f"{trained('adaptive', seed)[-1][0]:.0f}", adaptive(seed)) for seed in range(3)]
    show(["", "processor time (s)", *TESTS], rows, "Against `tune`")


def without(rows: Sequence[str], outputs: Sequence[str]) -> AdaptiveFfMpcc:
    linear_map = adaptive()().linear_map
    linear_map[np.ix_([ROWS.index(name) for name in rows], [OUTPUTS.index(name) for name in outputs])] = 0
    return AdaptiveFfMpcc(linear_map, threads=1)


def ablation() -> None:
    table = []
    for label, (rows, outputs, tests) in REMOVED.items():
        flights = {
            test: tested(f"without {label}", functools.partial(without, rows, outputs), test, 2) for test in tests
        }
        changes = {test: change(each, tested("adaptive 0", adaptive(), test)) for test, each in flights.items()}
        table.append([label, changes.get("harsh", ""), changes.get("forest", "")])
    table.append(["the last row against `tune`", *(change(each, tuned(test)) for test, each in flights.items())])
    show(["without", "harsh", "forest"], table, "The change in cost")


def candidates() -> None:
    rows = []
    for parts in (["gains"], ["gains", "offset"], ["force"]):
        seconds, pilot = trained_pilots(parts, ["harsh"])[-1]
        flights = tested(" ".join(["layer", *parts]), pilot, "harsh", 2, fly_layer)
        rows.append([" and ".join(parts), f"{seconds:.0f}", change(flights, tested("ffmpcc", plain(), "harsh"))])
    show(
        ["learned for each stage", "processor time (s)", "cost against `ffmpcc`"],
        rows,
        "Through the layer, under harsh",
    )


def floor() -> None:
    rows = []
    for label, conditions in WORLDS.items():
        flights = flown(f"adaptive 0, {label}", adaptive(), nine(conditions), TESTS["harsh"][1] // 2)
        rows.append(
            [label, change(flights, tested("adaptive 0", adaptive(), "harsh")), change(flights, tuned("harsh"))]
        )
    show(["harsh with", "against harsh itself", "against `tune` under harsh"], rows, "Seed 0 in easier worlds")


def longer() -> None:
    folder = FOLDER / "adaptive 0 longer"
    seconds = train("adaptive", folder, 0, 3 * RECIPES["adaptive"].steps, threads=1)["processor_seconds"]
    flights = tested("adaptive 0 longer", functools.partial(make, str(folder / "policy.npz"), threads=1), "harsh")
    row = [str(seconds), change(flights, tested("adaptive 0", adaptive(), "harsh"))]
    show(["processor time (s)", "cost against seed 0"], [row], "Three times the training, under harsh")


def harsh_forest() -> None:
    place, policies = "one trunk in 50 m², harsh", {"ffmpcc": plain(), "adaptive 0": adaptive()}
    costs = [cost(flown(f"{name}, {place}", policy, forest(50, "harsh"), 36)) for name, policy in policies.items()]
    show(["", "`ffmpcc`", "seed 0"], [[place, *costs]], "Cost in a harsh forest")


def main() -> None:
    print(machine())
    for table in (against_tune, ablation, candidates, floor, longer, harsh_forest):
        table()


if __name__ == "__main__":
    main()
