# One of the nine scenarios of the FF-MPCC paper's Table I. The paper gives only the length of each path;
# the shape of the path is our reconstruction.
version: 1
description: A triangle, on two waves of a sine.

# y = 20 sin(2 pi x / 50) for x from 0 to 100: 195.19 m. Its tightest radius is 3.17 m.
path: {type: sine, length: 100, amplitude: 20, wavelength: 50, altitude: 10}

formation:
  keyframes:    # `at` is the fraction of the path; linear in between, held outside
    - {at: 0.0, shape: triangle, size: 10}    # equilateral, drone_0 in front

conditions: paper
