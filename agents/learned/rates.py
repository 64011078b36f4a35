"""A trained policy has learned the response of one control rate."""

import math
import warnings
from typing import Any


def warn_of_rate(policy: Any, period: float) -> None:
    """Warn if a network, or the tuner of an MPC policy, is to fly with another period (s) than in its training."""
    tuner = getattr(getattr(policy, "options", None), "tuner", None)
    trained = getattr(policy, "training_rate", None) or getattr(tuner, "training_rate", None)
    if trained and not math.isclose(trained * period, 1):
        warnings.warn(
            f"the policy was trained at {trained:g} Hz, and is flown at {1 / period:g} Hz. Fly it with "
            f"control_rate={trained:g}. (from_flat takes the rate of a training as control_rate.)",
            stacklevel=1,  # several callers may notice, and Python shows it once
        )
