"""State and parameter estimation from a drone's own observations, which the paper does not have.

Start with `estimator.py`, which runs the two Kalman filters and predicts the state across the latency.
`motion_filter.py` estimates the position, the velocity, the mass, the drag and the wind. `identification.py` estimates
the latency and the rotational dynamics, using the model in `actuation.py`.
"""
