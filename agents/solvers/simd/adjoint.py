"""The gradient of a loss on the solution, by one adjoint sweep.

The solution (z, λ, π) makes the KKT conditions r(z, λ, π; θ) = 0 hold, where π are the costates and θ is anything that
the QP was made from. Their matrix is symmetric, so the implicit function theorem gives

    dloss/dθ = ∂/∂θ [aᵀ (H z + g - Gᵀ λ + Jᵀ π⁺) + α⁺ᵀ (J z + b) + (diag(λ/s) G a)ᵀ (G z + d)]

summed over the stages, where only H, g, J, b, G and d vary. Here a, with the costates α, solves the QP of a Newton
step with the loss's own gradient, `seed`, in place of g. An active limit has a huge λ/s, which keeps G a near 0.
"""

from collections.abc import Sequence

import casadi as ca

from .codegen import Block, Routine, cleared
from .interior_point import InteriorPoint


class Adjoint:
    """The routines for the gradient. They continue in the memory of a finished solve. `sweeps.pull_back` calls them."""

    def __init__(self, method: InteriorPoint, gradient_indices: Sequence[int]) -> None:
        """`gradient_indices` picks θ from the concatenation of the first state, the parameters and the constants."""
        self.method, qp, memory = method, method.qp, method.memory
        self.theta = ca.vertcat(qp.guess[: qp.nx], qp.parameters, qp.constants)[list(gradient_indices)]
        self._is_state = ca.DM([entry < qp.nx for entry in gradient_indices])
        self.seed, self.a = method.solution, method.z_step  # reuses memory that the solve no longer needs
        self.pi, self.alpha = memory.shared(qp.nx), memory.shared(qp.nx)
        self._multiplier_adjoint, self._partial = memory.shared(method.d.numel()), memory.shared(len(gradient_indices))
        self.gradient = memory.shared(len(gradient_indices), double=True)  # of the last stage differentiated

    def refactorise_last(self) -> Routine:
        """Start the adjoint's Riccati recursion at the last stage."""
        riccati = self.method.riccati
        start = [*riccati.eliminate(self.seed), *cleared(riccati.state, self.pi, self.alpha)]
        return [*riccati.factorise_last(self.method.barrier_hessian), Block(start)]

    def refactorise(self) -> Routine:
        """Backward sweep: factorise again, because the solve's last step changed λ/s a lot after its last factors."""
        method = self.method
        factors, cost_to_go = method.riccati.factorise(method.barrier_hessian, self.seed, ca.SX(method.nx, 1))
        return [*factors, *cost_to_go]

    def adjoint_step(self) -> Routine:
        """Forward sweep: compute the adjoint a, which solves the Newton QP with the loss's gradient in place of g."""
        riccati = self.method.riccati
        return [Block([(self.a, riccati.solution())]), Block([(riccati.state, self.method.J @ self.a)])]

    def differentiate(self) -> Routine:
        """Backward sweep: compute this stage's part of the gradient, and the costates for the stage before."""
        method, a, z, qp = self.method, self.a, self.method.z, self.method.qp
        H, g, _, b, G, d = qp.formulas
        # A derivative along one direction is far cheaper than all of J. The last stage's b is 0, as are its π⁺ and α⁺.
        dynamics = ca.dot(self.pi, ca.jtimes(b, qp.guess, a)) + ca.dot(self.alpha, ca.jtimes(b, qp.guess, z) + b)
        others = ca.dot(a, H @ z + g - G.T @ method.multiplier) + ca.dot(self._multiplier_adjoint, G @ z + d)
        others += ca.dot(self.seed, qp.guess)  # the first state is part of the solution
        gradient = (self._partial + ca.gradient(others, self.theta)) * (1 - self._is_state * qp.has_state)
        multiplier_adjoint = method.weight * (method.G @ a)
        alpha = method.H @ a + self.seed + method.G.T @ multiplier_adjoint + method.J.T @ self.alpha
        return [
            Block([(self._partial, ca.gradient(dynamics, self.theta))]),
            Block([(self._multiplier_adjoint, multiplier_adjoint), (self.alpha, alpha[: qp.nx])]),
            Block([(self.pi, method.stationarity(z, self.pi)[: qp.nx])]),
            Block([(self.gradient, gradient)], double=True),
        ]
