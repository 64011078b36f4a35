"""Trained policies. Their networks are run by NumPy and Numba, so flying one needs no learning library.

- `network` runs multilayer perceptrons, and reads and writes weights files.
- `policies` makes the policy that a weights file describes. The files that ship are in `weights/`.
- `neural` and `adaptive` are the policies `neural` and `ffmpcc_adaptive`.
- `external_model` flies a user's network from any framework, without converting it.
- `compatibility` handles differences between a policy's training and the flight that it is asked to make.
"""
