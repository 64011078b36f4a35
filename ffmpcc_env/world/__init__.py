"""The batched world: arrays over (worlds, drones), stepped by compiled kernels."""
