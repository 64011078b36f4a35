"""The baseline `geometric`: a classical cascaded controller, with consensus on progress and a potential field.

`reference.py` gives each drone a setpoint from a common trajectory, `potential_field.py` moves that setpoint around
obstacles, and `policy.py` tracks it.
"""
