"""The evaluation of a flight, which uses only true positions.

At every step, `clearance` measures the gaps to the obstacles and `progress` locates the drones on their lanes. Then the
`referee` adds up the errors, decides the outcome, and updates the `score` and the `reward`. `metrics` reports the
totals. `smoothing` prepares positions that were recorded elsewhere for the same evaluation.
"""
