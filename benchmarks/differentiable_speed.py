"""Time `differentiable_env`, forward and backward together, beside the same dynamics written in PyTorch.

    python benchmarks/differentiable_speed.py

`TorchDrones` has the world's rate loop, thrust limits, motor lag and four RK4 steps in each control step, and nothing
else: no radio, sensors, referee, observations or rewards. It is written for speed, in float32 and in few operations on
whole batches. The environment does all of its usual work, in float64. The two are first checked against each other.
"""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from timing import describe_machine, interleaved_rounds, median_ratio, one_core, print_table
from torch import Tensor

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_env.core.geometry import quaternion_product, rotation_columns
from ffmpcc_env.vehicle.parameters import vehicle_records

SCENARIO, DRONES, STEPS, SUBSTEPS, STEP = "sine_triangle", 3, 25, 4, 0.005


class TorchDrones:
    """The default vehicle under rate control. Each tensor has a row for each component and a column for each drone."""

    def __init__(self, dtype: torch.dtype) -> None:
        vehicle, tensor = vehicle_records([ffmpcc_env.Vehicle()])[0], partial(torch.tensor, dtype=dtype)
        self.vehicle = {name: vehicle[name].tolist() for name in vehicle.dtype.names}
        mass, (a, b, c), lever = float(vehicle["mass"]), vehicle["inertia"], vehicle["arm_length"] * math.sqrt(0.5)
        signs = tensor([[1, 1, 1, 1], [1, -1, -1, 1], [-1, -1, 1, 1], [1, -1, 1, -1]])
        self.signs = signs.T  # from the shares of thrust, roll, pitch and yaw to the four rotors
        arms = tensor([[lever], [lever], [vehicle["torque_coefficient"]]])
        self.inertia = tensor([[a], [b], [c]])
        self.shares = self.inertia / (4 * arms)  # from an angular acceleration to those shares
        self.mixer = torch.cat([tensor([[0.0] * 4] * 2), signs[:1] / mass, signs[1:] * arms / self.inertia])
        self.drag, self.gravity = tensor(-vehicle["drag"] / mass)[:, None], tensor([[0.0], [0.0], [-9.81]])
        self.decay = math.exp(-STEP / 2 / vehicle["motor_time_constant"])
        # The rotation matrix and the attitude's derivative are linear in the products of the attitude with itself and
        # with the rates. So one outer product and one matrix product give them both.
        identity, units = tensor([1.0, 0, 0, 0, 1, 0, 0, 0, 1]), torch.eye(7, dtype=dtype)

        def quadratic(x: Tensor) -> Tensor:
            attitude, half_rates = x[:4].tolist(), (x[4:] / 2).tolist()
            slope = tensor(quaternion_product(attitude, (0.0, *half_rates)))
            return torch.cat([tensor(rotation_columns(attitude)).flatten() - identity, slope])

        def coefficient(i: int, j: int) -> Tensor:
            mixed = quadratic(units[i] + units[j]) - quadratic(units[i]) - quadratic(units[j])
            return mixed / 2 if j < 4 else mixed  # a product of two of the attitude's entries occurs twice

        self.products = torch.stack([coefficient(i, j) for i in range(4) for j in range(7)], 1)
        self.gyroscopic = tensor([[(b - c) / a], [(c - a) / b], [(a - b) / c]])
        self.offsets = torch.cat([identity, tensor([0.0] * 4)])[:, None]

    def spin(self, rates: Tensor) -> Tensor:
        """Return the gyroscopic part of the angular acceleration."""
        return self.gyroscopic * rates.roll(-1, 0) * rates.roll(-2, 0)

    def slope(self, state: Tensor, accelerations: Tensor) -> Tensor:
        """Return the derivative of a state (position, velocity, attitude, rates), given `mixer @ thrusts`."""
        _, velocity, turning = state.split([3, 3, 7])
        attitude, rates = turning.split([4, 3])
        outer = (attitude[:, None] * turning).flatten(0, 1)
        axes, attitude_slope = torch.addmm(self.offsets, self.products, outer).split([9, 4])
        axes, (thrust, torque) = axes.unflatten(0, (3, 3)), accelerations.split(3)
        in_body = torch.addcmul(thrust, self.drag, (axes * velocity).sum(1))
        acceleration = (axes * in_body[:, None]).sum(0) + self.gravity
        return torch.cat([velocity, acceleration, attitude_slope, torque + self.spin(rates)])

    def command(self, collective: Tensor, wanted_rates: Tensor, rates: Tensor, angular: Tensor) -> Tensor:
        """Return the rotors' commands from the rate loop, within the thrust limits."""
        vehicle = self.vehicle
        low, high = vehicle["min_rotor_thrust"], vehicle["max_rotor_thrust"]
        wanted = torch.add(
            vehicle["rate_gain"] * (wanted_rates - rates), angular, alpha=-vehicle["rate_derivative_gain"]
        )
        tilt, yaw = (self.shares * (wanted - self.spin(rates))).split([2, 1])
        mean = collective / 4
        margin = (torch.minimum(mean - low, high - mean) - tilt.abs().sum(0)).clamp(min=0)
        above_idle = (self.signs @ torch.cat([mean, tilt, yaw.clamp(-margin, margin)])).clamp(low, high) - low
        most = vehicle["max_collective_thrust"] - 4 * low
        return low + above_idle * (most / above_idle.sum(0).clamp(min=most))

    def fly(self, states: Tensor, thrusts: Tensor, controls: Tensor) -> list[Tensor]:
        """Return the (13, drones) state after each of the (steps, 4, drones) controls, in the order of `slope`."""
        vehicle, angular, results = self.vehicle, torch.zeros_like(states[10:]), []
        highest = controls.new_tensor([vehicle["max_collective_thrust"], *vehicle["max_rates"]])[:, None]
        lowest = torch.cat([controls.new_tensor([[4 * vehicle["min_rotor_thrust"]]]), -highest[1:]])
        state, start = states, self.mixer @ thrusts
        for control in controls:
            collective, wanted_rates = control.clamp(lowest, highest).split([1, 3])
            for _ in range(SUBSTEPS):
                rates = state[10:]
                command = self.mixer @ self.command(collective, wanted_rates, rates, angular)
                middle = torch.lerp(command, start, self.decay)
                end = torch.lerp(command, middle, self.decay)
                k1 = self.slope(state, start)
                k2 = self.slope(torch.add(state, k1, alpha=STEP / 2), middle)
                k3 = self.slope(torch.add(state, k2, alpha=STEP / 2), middle)
                k4 = self.slope(torch.add(state, k3, alpha=STEP), end)
                moving, attitude, turned = torch.add(state, torch.add(k1 + k4, k2 + k3, alpha=2), alpha=STEP / 6).split(
                    [6, 4, 3]
                )
                state = torch.cat([moving, attitude * attitude.square().sum(0).rsqrt(), turned])
                start, angular = end, (turned - rates) / STEP
            results.append(state)
        return results


ORDER = [0, 1, 2, 7, 8, 9, 3, 4, 5, 6, 10, 11, 12]  # of the environment's state in that of `TorchDrones`


def random_controls(worlds: int, dtype: torch.dtype) -> Tensor:
    """Return (steps, worlds, drones, 4) controls around a hover."""
    noise = torch.randn(STEPS, worlds, DRONES, 4, generator=torch.Generator().manual_seed(0), dtype=dtype)
    return noise + torch.tensor([ffmpcc_env.Vehicle().weight, 0, 0, 0], dtype=dtype)


def disagreement() -> float:
    """Return the greatest difference between the two, in the last states and in the gradients of their squares."""
    env = ffmpcc_agents.differentiable_env(SCENARIO, 4, control="rates")
    env.reset(seed=0)
    start = env.states.flatten(0, 1).T[ORDER], env.thrusts.flatten(0, 1).T
    controls = random_controls(4, torch.float64).requires_grad_()
    for control in controls:
        env.step(control)
    ours = env.states.flatten(0, 1).T[ORDER]
    theirs = TorchDrones(torch.float64).fly(*start, controls.flatten(1, 2).transpose(1, 2))[-1]
    gradients = [torch.autograd.grad(each.square().sum(), controls)[0] for each in (ours, theirs)]
    return max((ours - theirs).abs().max().item(), (gradients[0] - gradients[1]).abs().max().item())


def torch_measure(worlds: int) -> Callable[[], float]:
    """Return a function that times `STEPS` steps of `TorchDrones` and their backward pass."""
    drones, state = TorchDrones(torch.float32), torch.zeros(13, worlds * DRONES)
    state[6], thrusts = 1, torch.full((4, worlds * DRONES), ffmpcc_env.Vehicle().weight / 4)
    controls = random_controls(worlds, torch.float32).flatten(1, 2).transpose(1, 2).contiguous().requires_grad_()

    def measure() -> float:
        start = time.process_time()
        torch.autograd.grad(sum(each.sum() for each in drones.fly(state, thrusts, controls)), controls)
        return time.process_time() - start

    return measure


def env_measure(worlds: int, everything: bool, **options: Any) -> Callable[[], float]:
    """Return the same for the environment. The loss uses the states, or with `everything` observations and rewards."""
    env = ffmpcc_agents.differentiable_env(SCENARIO, worlds, **options)
    noise = torch.randn(STEPS, worlds, DRONES, 4, generator=torch.Generator().manual_seed(0))
    actions = [(0.1 * each).requires_grad_() for each in noise]

    def measure() -> float:
        env.reset(seed=0)
        start, loss = time.process_time(), torch.zeros(())
        for action in actions:
            observations, rewards, *_ = env.step(action)
            loss = loss + (observations.sum() + rewards.sum() if everything else env.states.sum())
        torch.autograd.grad(loss, actions)
        env.detach()
        return time.process_time() - start

    return measure


def main() -> None:
    torch.set_num_threads(1)
    print(f"The two differ by at most {disagreement():.0e}, in states and gradients.\n")
    rows = []
    for worlds in (64, 256, 1024):
        measures = {
            "the dynamics alone, in PyTorch": torch_measure(worlds),
            "`flat=True`, a loss on the states": env_measure(worlds, False, flat=True, control="rates"),
            "`flat=True`, on observations and rewards": env_measure(worlds, True, flat=True, control="rates"),
            '`flat="path"`, likewise': env_measure(worlds, True, flat="path", control="acceleration"),
        }
        rounds = interleaved_rounds(measures, 5)
        for name in measures:
            seconds = sorted(each[name] for each in rounds)[len(rounds) // 2]
            ratio = median_ratio(rounds, next(iter(measures)), name)
            rows.append([f"{worlds:,}", name, f"{round(worlds * DRONES * STEPS / seconds, -3):,.0f}", f"{ratio:.1f}×"])
    print_table(["worlds of 3", "what", "drone-steps a second", "relative to PyTorch"], rows, describe_machine())


if __name__ == "__main__":
    with one_core():
        main()
