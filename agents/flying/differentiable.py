"""`differentiable_env`, the vector environment with gradients for PyTorch. Torch is imported only when it is called."""

from typing import TYPE_CHECKING, Any

from ..integrations.adapters import require_rl_extra

if TYPE_CHECKING:
    from ..integrations.differentiable import DifferentiableEnv


def differentiable_env(
    scenario: Any = "sine_triangle", num_envs: int | None = None, *, gradient_decay: float = 1.0, **options: Any
) -> "DifferentiableEnv":
    """Create a vector environment whose states, observations and rewards have gradients with respect to the actions.

    It flies the same flights as `vector_env`, and takes and returns PyTorch tensors. `docs/differentiable.md` has
    examples, and lists what has no gradient. This function needs the `rl` extra.

    Args:
        scenario: One scenario, a list of them, or a function that draws one, as for `vector_env`.
        num_envs: The number of worlds. By default there is one for each scenario.
        gradient_decay: The factor, above 0 and at most 1, by which a gradient shrinks in each step that it passes
            backwards. With the default of 1 the gradients are exact.
        **options: The other arguments of `vector_env`, except `simulator` and `threads`.

    Returns:
        A `DifferentiableEnv`.
    """
    require_rl_extra("torch")
    from ..integrations.differentiable import DifferentiableEnv

    return DifferentiableEnv(scenario, num_envs, gradient_decay, options)
