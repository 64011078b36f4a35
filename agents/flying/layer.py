"""The public way to an MPC policy as a PyTorch layer. It imports torch only when it is called."""

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from ffmpcc_env import InputError
from ffmpcc_env.files.settings import NonNegative, Positive, Settings

from ..baselines.named import MPC_NAMES
from ..integrations.adapters import require_rl_extra
from ..solvers.interface import FLIGHT_TOLERANCE
from .registry import make

if TYPE_CHECKING:
    from ..integrations.mpc_layer.module import MpcLayer


class _Accuracy(Settings):
    tolerance: Annotated[Positive, Field(ge=1e-12, le=0.1)]
    smoothing: Annotated[NonNegative, Field(le=10)]


def mpc_layer(
    policy: str = "ffmpcc", *, tolerance: float = FLIGHT_TOLERANCE, smoothing: float = 0.0, **options: Any
) -> "MpcLayer":
    """An MPC policy's step as a `torch.nn.Module`, which is differentiable in its gains and more: `docs/gradients.md`.

    Args:
        policy: "ffmpcc", "ffmpcc_paper", "mpcc" or "pmm_nmpc".
        tolerance: on each residual of the solver, in its own unit. Below 10⁻⁴ it computes in float64.
        smoothing: the weight of a logarithmic barrier that keeps the plan a little inside its limits, so that the
            gradient changes gradually where one becomes active. 0 keeps the limits exactly.
        **options: those of the policy.
    """
    require_rl_extra("torch")
    from ..integrations.mpc_layer.module import MpcLayer
    from ..mpc.gradients.step import DifferentiableStep

    accuracy = _Accuracy(tolerance=tolerance, smoothing=smoothing)
    if not isinstance(policy, str) or policy not in MPC_NAMES:
        raise InputError(f"a layer is made of one of these, by name: {', '.join(MPC_NAMES)}. It got {policy!r:.60}.")
    if options.get("tuner") is not None:
        raise InputError("a layer takes its gains with each call, and has no tuner. Leave out `tuner`.")
    if options.get("solver", "simd") != "simd":
        raise InputError("only the simd solver gives gradients. Leave out `solver`.")
    return MpcLayer(DifferentiableStep(make(policy, **options), accuracy.tolerance, accuracy.smoothing))  # type: ignore[arg-type]
