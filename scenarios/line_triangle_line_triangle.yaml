# One of the nine scenarios of the FF-MPCC paper's Table I. The paper gives only the length of each path;
# the shape of the path is our reconstruction.
version: 1
description: A triangle that becomes a line and a triangle again, on a straight line.

# 60 m along x, 10 m up.
path: {type: line, length: 60, altitude: 10}

formation:
  keyframes:    # `at` is the fraction of the path; linear in between, held outside
    - {at: 0.2, shape: triangle, size: 10}    # equilateral, drone_0 in front
    - {at: 0.4, shape: line, size: 8.66}      # across the path, drone_0 in the middle
    - {at: 0.6, shape: line, size: 8.66}
    - {at: 0.8, shape: triangle, size: 10}

conditions: paper
