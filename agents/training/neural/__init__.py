"""Training `neural` by backpropagation through the dynamics. `docs/neural.md` describes the method.

Start with `learner`, whose `update` uses the other modules in this order:

1. `scenarios` draws the training scenarios.
2. `rollout` flies the policy in the environment for a second or so, and records what its networks read.
3. `replay` makes that record a differentiable function of the weights. It uses the torch version of the networks in
   `networks`, and the simple vehicle model in `dynamics`.
4. `losses` computes the losses to differentiate.

The environment is used through its public names alone, so this package also serves as an example for a user's method.
"""
