# One of the nine scenarios of the FF-MPCC paper's Table I. The paper gives only the length of each path;
# the shape of the path is our reconstruction.
version: 1
description: A triangle, on a straight line.

# 60 m along x, 10 m up.
path: {type: line, length: 60, altitude: 10}

formation:
  keyframes:    # `at` is the fraction of the path; linear in between, held outside
    - {at: 0.0, shape: triangle, size: 10}    # equilateral, drone_0 in front

conditions: paper
