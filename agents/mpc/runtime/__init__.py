"""The machinery that every MPC policy here runs on, whatever its problem.

Start with `receding.py`, which has the control step. `warm_start.py` and `commands.py` are the parts of that step
before and after the solver. `extension.py`, `formulation.py` and `tuning.py` serve users who change the problem.
"""
