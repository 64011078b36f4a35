"""The policy `neural`, which flies without a solver. `docs/neural.md` describes the method.

Each drone tracks a virtual reference point that moves along its lane. The point is given by τ, the distance along the
centre path. Five small networks choose the acceleration of τ and the acceleration of the drone. One control step, which
`policy` runs, goes through these modules in turn:

1. `memory` takes the state from FF-MPCC's estimator, and advances the reference point.
2. `features` computes the inputs that describe the drone, the course ahead and each neighbour.
3. `encounters` computes the inputs for each obstacle or neighbour that the drone will pass closely.
4. `networks` runs the networks.
5. `commands` turns their outputs into the control and the plan to broadcast.

`inputs` defines the inputs and their scales, and `lane_table` tabulates the course for all these steps. `derivatives`
differentiates the steps that are not learned, for training.
"""
