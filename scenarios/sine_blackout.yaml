# The radio falls silent as the team comes to the second crest.
version: 1
description: sine_triangle with a radio blackout of 2 s.
path: {type: sine, length: 100, amplitude: 20, wavelength: 50, altitude: 10}
formation:
  keyframes:
    - {shape: triangle, size: 10}
events:
  - {type: blackout, start: 4, duration: 2}
