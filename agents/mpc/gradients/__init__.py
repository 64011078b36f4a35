"""An MPC step as a function that can be stored, solved again and differentiated. It needs no torch."""
