"""An MPC step as a function that can be stored, solved again and differentiated. Nothing here needs torch.

Start with `step.py`. The solver differentiates its own quadratic program. `inputs.py` and `outputs.py` have the parts
of the chain rule before and after the solver, and `stored.py` has the layout of a stored step.
"""
