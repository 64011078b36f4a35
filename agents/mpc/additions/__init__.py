"""Our additions to the paper's controller. Each has an option, and `docs/method.md` says why it is there.

`problem.py` adds their terms to the paper's problem, and `parameters.py` calls them between the paper's steps.

| option | file |
|---|---|
| `heading`, `formation_fade`, `discount_stale` | `formation_term.py` |
| `team_progress` | `team_progress.py` |
| `team_pace` | `team_pace.py`, with `speed_profile.py` |
| `infer_plans` | `inferred_plans.py`, with `speed_profile.py` |
| `clearance` | `collision_avoidance.py` |
| `least_thrust` | `thrust_floor.py` |
| `scale_body_rate` | `body_rate_scaling.py` |
| `estimator`, `latency` | `estimated_forces.py`, and the package `estimation` |
| `obstacle_margin` | the package `obstacles` |
"""
