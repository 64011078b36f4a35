"""The connections to learning libraries, and the environments in which a learner works on top of a base policy.

- `adapters` has the public functions `sb3_env`, `from_sb3` and `from_flat`. It imports no learning library itself.
- `sb3` has their parts that need Stable-Baselines3.
- `mpc_layer` has the torch module that the public function `mpc_layer` returns.
- `base_policy_views` implements `gain_tuning_env` and `residual_env`.
"""
