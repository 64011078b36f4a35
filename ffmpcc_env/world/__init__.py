"""The batched world: arrays over (worlds, drones), stepped by compiled kernels."""

from pathlib import Path

from ..compiler.ahead import expect_kernels

expect_kernels(Path(__file__).with_name("first_flight.txt"))
