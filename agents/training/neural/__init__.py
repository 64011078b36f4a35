"""Training `neural` by backpropagation through `differentiable_env`. `docs/neural.md` describes the method.

Start with `learner`, whose `update` uses the other modules in this order:

1. `scenarios` draws the training scenarios.
2. `rollout` flies the policy for a second or so, with the torch version of its networks from `networks`.
3. `losses` computes the losses to differentiate.

The environment is used through its public names alone, so this package also serves as an example for a user's method.
"""
