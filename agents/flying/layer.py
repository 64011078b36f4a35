"""`mpc_layer`, which wraps an MPC policy as a PyTorch module. Torch is imported only when it is called."""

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
    """The valid ranges of the numerical arguments of `mpc_layer`."""

    tolerance: Annotated[Positive, Field(ge=1e-12, le=0.1)]
    smoothing: Annotated[NonNegative, Field(le=10)]


def mpc_layer(
    policy: str = "ffmpcc", *, tolerance: float = FLIGHT_TOLERANCE, smoothing: float = 0.0, **options: Any
) -> "MpcLayer":
    """Create a differentiable PyTorch module that computes one control step of an MPC policy.

    Gradients flow through the solver to the gains and to the step's other inputs. `docs/gradients.md` has examples.

    Args:
        policy: The name of the MPC policy: "ffmpcc", "ffmpcc_paper", "mpcc" or "pmm_nmpc".
        tolerance: The solver's stopping tolerance, which applies to each residual in its own unit. Below 10⁻⁴ the
            solver computes in float64.
        smoothing: The weight of a logarithmic barrier that keeps the plan slightly inside its constraints, so that the
            gradient changes gradually when a constraint becomes active. With 0 the constraints are exact.
        **options: The policy's options, as for `make`. It cannot have a `tuner`, and `solver` must be "simd".

    Returns:
        An `MpcLayer`, which is a `torch.nn.Module`.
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
