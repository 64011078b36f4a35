"""The policy `neural`, which flies with no solver. `docs/neural.md` describes it.

observation -> estimate -> `pilots` -> `own`, `neighbours`, `threats` -> `networks` -> `commands`
"""
