# The path climbs vertically, where its tangent has no heading. Here the heading is fixed instead.
version: 1
description: Eight drones in a cube fly up a tower and over it, with a fixed heading.
path:
  type: waypoints
  points: [[0, 0, 6], [15, 0, 6], [25, 0, 12], [25, 0, 20], [25, 0, 28], [32, 5, 36], [50, 10, 36]]
  heading: 0
formation:
  drones: 8
  keyframes:
    - {shape: cube, spacing: 3}
