"""The error that bad input raises, and the wording that such errors share."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A scenario, file, option or action is not valid. The message says where, what, and what to do."""


def unknown_name(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is none of `choices`, with the nearest one."""
    valid = list(choices)
    shown = str(name)[:60]
    nearest = difflib.get_close_matches(shown.lower(), valid, n=1, cutoff=0.5)
    hint = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return InputError(f"unknown {kind} {shown!r}. {hint}Choose from: {', '.join(valid)}.")
