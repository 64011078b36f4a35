"""The names of the shipped policies that need no trained weights."""

import importlib
from collections.abc import Callable
from typing import Any

# Each is imported when it is first made, so that a policy pays only for the libraries that it uses.
SHIPPED = {
    "ffmpcc": "..mpc.ffmpcc:FfMpcc",
    "ffmpcc_paper": "..mpc.ffmpcc:FfMpccPaper",
    "mpcc": "..mpc.ffmpcc:Mpcc",
    "pmm_nmpc": ".pmm_nmpc:PmmNmpc",
    "geometric": ".geometric.policy:Geometric",
}
MPC_NAMES = ("ffmpcc", "ffmpcc_paper", "mpcc", "pmm_nmpc")


def shipped(name: str) -> Callable[..., Any]:
    """Import and return the class of a policy in `SHIPPED`."""
    module, _, attribute = SHIPPED[name].partition(":")
    return getattr(importlib.import_module(module, __package__), attribute)  # type: ignore[no-any-return]
