"""Training `neural` by gradients through the dynamics. `docs/neural.md` gives the method.

`courses` draws the scenarios, `flying` records a stretch of flights, `replay` differentiates it with the help of
`dynamics`, and `losses` scores it. `learner` joins them.
"""
