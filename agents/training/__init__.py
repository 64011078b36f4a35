"""The commands `ffmpcc train` and `ffmpcc tune`, which run for minutes and keep their results in a resumable folder.

- `loop` is the training loop of every method. It drives a `Learner`, whose interface is in `learner`.
- `recipes` lists the methods by name: `neural`, `adaptive`, and the tasks `tuner` and `controller` of `ppo`.
- `search` finds constant gains by black-box search.
- `scenarios` and `run_folder` serve both trainings and searches.
"""
