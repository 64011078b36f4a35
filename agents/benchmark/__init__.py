"""The benchmark: planning trials, flying them in parallel, storing their results, and computing statistics.

Start at `bench` in `running`. A trial is one flight of one policy on one scenario with one seed. In this package,
"cost" always means a flight's score (see `docs/score.md`), and never the MPC objective.
"""
