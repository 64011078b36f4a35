"""The code that needs Stable-Baselines3. It is imported only when a function of `adapters` is called.

`vec_env` presents the environment to Stable-Baselines3. `conversion` turns a trained model into a policy, after
`wrapper_checks` has made sure that no wrapper stood between the model and the environment.
"""
