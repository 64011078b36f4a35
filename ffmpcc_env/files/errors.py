"""The exception that invalid input raises, and a helper for the commonest error message."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Raised when a scenario, file, option or action is not valid.

    The message says where the problem is, what is wrong, and how to fix it. This is a subclass of `ValueError`.
    """


def unknown_name(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """Return the error for a `name` that is not in `choices`. It suggests the closest choice and lists them all.

    `kind` says what was being named, such as "policy" or "key".
    """
    valid = list(choices)
    shown = str(name)[:60]
    nearest = difflib.get_close_matches(shown.lower(), valid, n=1, cutoff=0.5)
    hint = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return InputError(f"unknown {kind} {shown!r}. {hint}Choose from: {', '.join(valid)}.")
