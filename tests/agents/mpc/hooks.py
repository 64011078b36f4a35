"""The two extensions of `docs/extending.md`. Every further one would have to be compiled."""

import casadi


def gentle(problem):
    problem.add_cost("speed", weight=0.01, residual=problem.velocity)
    problem.add_limit(None, casadi.sumsqr(problem.velocity), 12**2)


def limited(problem):
    problem.add_limit(None, problem.thrusts, problem.add_parameter("most_thrust", 20.0))
    problem.add_limit(None, problem.velocity, problem.add_parameter("most_velocity", [30, 30, 30]))
