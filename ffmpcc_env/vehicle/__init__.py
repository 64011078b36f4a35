"""The quadrotor: its parameters, its equations of motion and its onboard control loops."""
