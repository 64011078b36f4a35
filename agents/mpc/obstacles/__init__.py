"""Obstacle avoidance, which the paper does not have.

Each drone plans a detour, which is a smooth offset from its lane over the next 1.8 s. `offsets.py` finds the smoothest
offset that passes each obstacle on a given side, `detour.py` chooses the sides, and `avoidance.py` changes the
parameters of the MPC problem so that the drone follows the detour.
"""
