# The paper's slower member. drone_1 observes its own cap; the others learn of it from its plans.
version: 1
description: sine_triangle with one drone capped at 60% of its thrust.
path: {type: sine, length: 100, amplitude: 20, wavelength: 50, altitude: 10}
formation:
  keyframes:
    - {shape: triangle, size: 10}
events:
  - {type: thrust_cap, drone: 1, fraction: 0.6}
