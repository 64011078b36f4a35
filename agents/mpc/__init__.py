"""FF-MPCC: formation flight by model predictive contouring control.

The paper's controller is in four files. Read them in this order, with the paper open:

1. `model.py`: the quadrotor (equations 1 and 2), and the state and the input (6 and 7).
2. `problem.py`: the errors (3 to 5) and the optimal control problem (8 and 9). Its weights are in `gains.py`.
3. `formation.py`: Algorithm 1, which fits the shape to the team and gives each drone its target.
4. `controller.py`: what a drone computes at each step in order to fill in the parameters of its problem.

`ffmpcc.py` then plugs our additions into that controller, and defines the policies `ffmpcc`, `ffmpcc_paper` and `mpcc`.
The sub-packages hold what the paper does not describe:

- `runtime`: the real-time iteration that solves the problem, and turns a solution into a control.
- `additions`: our additions to the method. Each has an option that switches it off.
- `estimation`: Kalman filters for the state, the vehicle, the wind and the latency.
- `obstacles`: obstacle avoidance.
- `gradients`: a control step as a differentiable function.

Some words are used throughout. A drone's "lane" is its own reference path (11 and 12). A "stage" is one shooting node
of the horizon. A "row" is one drone of one world in a batch, and has the number world × drones + drone.
A "guess" is the initial trajectory at which the solver linearises. The "members" of a `Team` are the drone whose
problem is being set up (the "ego" drone) and the neighbours that it has heard.
"""
