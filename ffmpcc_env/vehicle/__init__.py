"""The quadrotor: its parameters, its physics and its onboard control loops."""
