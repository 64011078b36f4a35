"""Formation adaptation (`formation.adapt`): key-frames that take a team through the gaps between mapped obstacles.

`search` is the outer loop. It uses `gaps` to find a free rectangle across the path at each obstacle, and `passages` to
squeeze the shape into those rectangles and to turn the result into key-frames. All three work in the Frenet frame of
the centre path, where a station is an arc length along that path.
"""
