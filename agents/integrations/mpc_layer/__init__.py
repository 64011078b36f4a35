"""An MPC policy's step as a differentiable torch module. `docs/gradients.md` shows how to use it.

`module` has the class that users see. `autograd` connects the solver's adjoint, from `mpc/gradients`, to torch's
automatic differentiation. `checkpointing` supports `torch.utils.checkpoint`.
"""
