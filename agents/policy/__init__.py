"""What a policy is, and the two ways to write one.

`interface.py` has the protocol. `team.py` runs a policy that is written for one drone, and `batch.py` has the base
class of the policies that compute all their drones at once, from the arrays in `observations.py`.
"""
