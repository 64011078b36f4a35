# One of the nine scenarios of the FF-MPCC paper's Table I. The paper gives only the length of each path;
# the shape of the path is our reconstruction.
version: 1
description: A triangle, on one turn of a spiral.

# One left turn of radius 10 m that rises by 3.5 m: 62.93 m.
path: {type: spiral, radius: 10, turns: 1, rise: 3.5, altitude: 10}

formation:
  keyframes:    # `at` is the fraction of the path; linear in between, held outside
    - {at: 0.0, shape: triangle, size: 10}    # equilateral, drone_0 in front

conditions: paper
