"""The Riccati recursion, which solves an optimal control QP without limits. At each stage, for z = (δx, δu):

    minimise ½ zᵀ H z + gᵀ z    subject to    δx⁺ = J z

Going backwards, it eliminates each stage's input from the cost-to-go, ½ δxᵀ P δx + pᵀ δx. Going
forwards, it finds each input from the state. The costly half, `factorise`, depends on H alone, and serves any g.
"""

import casadi as ca
from casadi import SX

from .codegen import Assignments, Block, Memory, Routine


def _solve_lower(factor: SX, right: SX) -> SX:
    """Return L⁻¹ right, for a Cholesky factor L whose diagonal is stored inverted."""
    rows: list[SX] = []
    for i in range(factor.size1()):
        row = right[i, :]
        for j in range(i):
            row = row - factor[i, j] * rows[j]
        rows.append(row * factor[i, i])
    return ca.vertcat(*rows)


def _solve_upper(factor: SX, right: SX) -> SX:
    """Return L⁻ᵀ right, for the same form of factor."""
    backwards = list(reversed(range(factor.size1())))
    return _solve_lower(factor.T[backwards, backwards], right[backwards, :])[backwards, :]


def _cholesky(matrix: SX) -> SX:
    """Return the lower Cholesky factor, with its diagonal inverted so that solving needs no division."""
    factor = SX(ca.Sparsity.lower(matrix.size1()))
    for j in range(matrix.size1()):
        for i in range(j, matrix.size1()):
            rest = matrix[i, j] - sum(factor[i, k] * factor[j, k] for k in range(j))
            factor[i, j] = 1 / ca.sqrt(rest) if i == j else rest * factor[j, j]
    return factor


class Riccati:
    """The symbols and the routines of the recursion, for the dynamics' Jacobian `J`."""

    def __init__(self, memory: Memory, J: SX) -> None:
        self.J, self.nx = J, J.size1()
        nx, nu = J.size1(), J.size2() - J.size1()
        # The result at each stage: δu = -L⁻ᵀ (coupling δx + feedforward), where L is `factor`.
        self.factor = memory.scratch(ca.Sparsity.lower(nu))
        self.coupling, self.feedforward = memory.scratch(ca.Sparsity.dense(nu, nx)), memory.scratch(nu)
        # What one stage passes to the next: P and p backwards, the state forwards.
        self.P, self.p = ca.triu2symm(memory.shared(ca.Sparsity.upper(nx))), memory.shared(nx)
        self.state = memory.shared(nx)
        # Within a stage: H + Jᵀ P J, and one column of P J.
        self._hessian, self._column = ca.triu2symm(memory.shared(ca.Sparsity.upper(nx + nu))), memory.shared(nx)

    def factorise(self, H: SX) -> Routine:
        """Backward sweep: compute this stage's factors and P from the next stage's P, one column at a time."""
        nx, J, hessian, blocks = self.nx, self.J, self._hessian, []
        # Each entry of Jᵀ P J is a sum over the sparser of its two columns of J, so much of P J is never needed.
        order = sorted(range(J.size2()), key=lambda column: J[:, column].nnz())
        for count, column in enumerate(order, 1):
            rows = order[:count]
            needed = sorted(set(J[:, rows].row()))
            blocks.append(Block([(self._column[needed, 0], self.P[needed, :] @ J[:, column])]))
            blocks.append(Block([(hessian[rows, column], H[rows, column] + J[:, rows].T @ self._column)]))
        blocks.append(Block([(self.factor, _cholesky(hessian[nx:, nx:]))]))
        blocks.append(Block([(self.coupling, _solve_lower(self.factor, hessian[nx:, :nx]))]))
        for column in range(nx):
            rows = list(range(column + 1))
            saved = self.coupling[:, rows].T @ self.coupling[:, column]
            blocks.append(Block([(self.P[rows, column], hessian[rows, column] - saved)]))
        return blocks

    def factorise_last(self, H: SX) -> Routine:
        """Compute the factors and P at the last stage, where the cost-to-go is zero."""
        factor = _cholesky(H[self.nx :, self.nx :])
        coupling = _solve_lower(factor, H[self.nx :, : self.nx])
        P = H[: self.nx, : self.nx] - coupling.T @ coupling
        return [Block([(self.factor, factor), (self.coupling, coupling), (ca.triu(self.P), ca.triu(P))])]

    def eliminate(self, gradient: SX, add: bool = False) -> Assignments:
        """Backward sweep: compute the feedforward term and p from the factors and from `gradient`, which is g + Jᵀ p.

        With `add`, `gradient` is a change to the previous gradient, and the feedforward term is updated.
        """
        feedforward = _solve_lower(self.factor, gradient[self.nx :])
        return [
            (self.feedforward, self.feedforward + feedforward if add else feedforward),
            (self.p, gradient[: self.nx] - self.coupling.T @ feedforward),
        ]

    def solution(self) -> SX:
        """Forward sweep: return this stage's step z = (δx, δu), given δx in `state`."""
        return ca.vertcat(self.state, -_solve_upper(self.factor, self.coupling @ self.state + self.feedforward))
