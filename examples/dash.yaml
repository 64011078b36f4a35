version: 1
description: A dash that is short enough to learn in a minute.
path: {type: line, length: 12}
formation:
  keyframes: [{shape: triangle, size: 5}]
rules: {time_limit: 4, arrival_radius: 2}
conditions: paper
