"""The simulation behind every environment: arrays over (worlds, drones), which compiled kernels advance.

Start with `world.py`, which lists the kernels of one control step in order.

| module | job |
|---|---|
| `world` | `World`, with `reset` and `step` |
| `state` | `WorldState`, which allocates the arrays and gives each world its scenario |
| `records`, `parameters` | the elements of those arrays: what changes in flight, and what the scenario fixes |
| `scenarios`, `reset`, `obstacles` | the start of a flight: its scenario, its drones and its forest |
| `physics`, `radio`, `evaluation`, `sensors` | the four parts of a step, in the order in which they run |
| `offline` | the evaluation of positions that were recorded elsewhere |
"""
