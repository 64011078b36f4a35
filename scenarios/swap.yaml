# Two drones are told to trade places along one straight line, so their lanes meet.
# A policy that only follows its lane collides; FF-MPCC gives way.
version: 1
description: Two drones swap places through each other.
path: {type: line, length: 60, altitude: 10}
formation:
  keyframes:
    - {at: 0.3, offsets: [[0, 3, 0], [0, -3, 0]]}    # forward, left, up
    - {at: 0.7, offsets: [[0, -3, 0], [0, 3, 0]]}
