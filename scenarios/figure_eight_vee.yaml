# A closed path that crosses itself, flown twice.
version: 1
description: Five drones in a vee, two laps of a figure of eight.
path: {type: figure_eight, length: 80, width: 30, laps: 2, altitude: 10}
formation:
  drones: 5
  keyframes:
    - {shape: vee, spacing: 3}
