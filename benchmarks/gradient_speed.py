"""Time the backward pass of `mpc_layer` against its forward pass, and measure the error of its gradient.

    python benchmarks/gradient_speed.py

The error is that at the solver tolerance of a flight, against the gradient at a tolerance of 1e-11.
"""

import functools
import warnings

import casadi as ca
import numpy as np
import torch
from timing import describe_machine, interleaved_rounds, median_ratio, one_core, print_table, seconds

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_agents.benchmark.suites import PAPER_SCENARIOS
from ffmpcc_agents.solvers.interface import FLIGHT_TOLERANCE

WORLDS = 64


def record_problems(conditions: str) -> list[torch.Tensor]:
    """Fly the paper's nine scenarios for 6 s, and return the MPC problems of every 30th step."""
    env, layer = ffmpcc_env.vector_env(PAPER_SCENARIOS, WORLDS, conditions=conditions), ffmpcc_agents.mpc_layer()
    observations, steps = env.reset(seed=0)[0], []
    layer.reset(env.briefings)
    for count in range(1, 301):
        controls, plans = layer(observations)
        observations = env.step({"control": controls.numpy(), "plan": plans.numpy()})[0]
        if count % 30 == 0:
            steps.append(layer.last_step.flatten(0, 1))
    return steps


def timing_rows(steps: list[torch.Tensor]) -> list[list[str]]:
    """Return the rows of the table of times, forward alone and forward with backward."""
    layer = ffmpcc_agents.mpc_layer(threads=1)
    policy, storage, problem = layer._step.policy, layer._step.storage, layer._step.policy.formulation().plain
    plain = policy.new_solver(FLIGHT_TOLERANCE)
    everything = policy.new_solver(
        FLIGHT_TOLERANCE, 0, ca.vertcat(problem.state, problem.parameters, problem.constants)
    )
    inputs = [layer.gains.repeat(3 * WORLDS, 21, 1), *torch.zeros(2, 3 * WORLDS, 21, 3, dtype=torch.float64)]

    def through_layer(backward: bool) -> None:
        for each in steps:
            gains, offset, force = (value.detach().requires_grad_(backward) for value in inputs)
            controls, plans = layer.replay(each, gains, offset=offset, force=force)
            if backward:
                (controls.sum() + plans.sum()).backward()

    def through_solver(backward: bool) -> float:
        batches = [storage.problems(each.numpy()) for each in steps]
        total = 0.0
        for batch in (each._make(map(np.ascontiguousarray, each)) for each in batches):
            if backward:
                total += seconds(lambda batch=batch: everything.solve(batch).pull_back(batch.states, batch.inputs))
            else:
                total += seconds(functools.partial(plain.solve, batch))
        return total

    measures = {
        "the layer, by the gains, offset and force of each stage": lambda both: seconds(lambda: through_layer(both)),
        "the solver alone, by all 80 numbers of each stage": through_solver,
    }
    rows, count = [], len(steps) * 3 * WORLDS
    for name, measure in measures.items():
        rounds = interleaved_rounds(
            {"alone": functools.partial(measure, False), "both": functools.partial(measure, True)}, 21
        )
        times = [f"{1e6 * np.median([each[key] for each in rounds]) / count:.0f}" for key in ("alone", "both")]
        rows.append([name, *times, f"{median_ratio(rounds, 'both', 'alone'):.2f}×"])
    return rows


def gradients(steps: torch.Tensor, **options: object) -> np.ndarray:
    """Return each problem's gradient of a random linear loss on its control and plan, by the gains' logarithms."""
    layer, random = ffmpcc_agents.mpc_layer(**options), torch.Generator().manual_seed(0)
    logarithms = layer.gains.log().repeat(len(steps), 1).requires_grad_()
    outputs = layer.replay(steps, logarithms.exp())
    sum((each * torch.randn(each.shape, generator=random)).sum() for each in outputs).backward()
    return logarithms.grad.numpy()


def error_rows(conditions: str, steps: torch.Tensor) -> list[list[str]]:
    """Return the rows of the table of the gradient's relative error, for several options of the layer."""
    rows = []
    for options in ({}, {"precision": "float64"}, {"tolerance": 1e-6}, {"smoothing": 0.01}):
        found = gradients(steps, **options)
        exact = gradients(steps, tolerance=1e-11, smoothing=options.get("smoothing", 0))
        relative = np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)
        whole = np.linalg.norm(found - exact) / np.linalg.norm(exact)
        name = ", ".join(f"{key}={value!r}" for key, value in options.items()) or "the defaults"
        rows.append([conditions, name, *(f"{each:.1e}" for each in (*np.quantile(relative, [0.5, 0.9, 0.99]), whole))])
    return rows


def main() -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("error", RuntimeWarning)  # no problem may fail
    steps = {conditions: record_problems(conditions) for conditions in ("paper", "harsh")}
    with one_core():
        rows = timing_rows(steps["paper"])
    print_table(["batch of 192", "forward (µs a drone)", "forward and backward", "ratio"], rows, describe_machine())
    rows = [row for conditions, each in steps.items() for row in error_rows(conditions, torch.cat(each))]
    print_table(["conditions", "options", "median error", "90% below", "99% below", "of all as one vector"], rows)


if __name__ == "__main__":
    main()
