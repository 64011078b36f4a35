# A large team. Each drone hears only its six nearest neighbours, and makes its fit from those.
version: 1
description: 32 drones turn from a grid into a ring, each hearing six neighbours.
path: {type: circle, radius: 40, altitude: 10}
formation:
  drones: 32
  assign: true    # choose each drone's slot in the ring so that lanes do not cross
  keyframes:
    - {at: 0.3, shape: grid, spacing: 3}
    - {at: 0.7, shape: ring, spacing: 3}
neighbours: {limit: 6}
