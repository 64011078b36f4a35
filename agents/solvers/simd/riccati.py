"""The Riccati recursion, which solves an optimal control QP without limits. At each stage, for z = (δx, δu):

    minimise ½ zᵀ H z + gᵀ z    subject to    δx⁺ = J z

Going backwards, it eliminates each stage's input from the cost-to-go, ½ δxᵀ P δx + pᵀ δx. Going
forwards, it finds each input from the state. The costly half, `factorise`, depends on H alone, and serves any g.
"""

import casadi as ca
from casadi import SX

from .codegen import Assignments, Block, Memory, Routine
from .products import Product, Term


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
        self.P, self.p = memory.shared(ca.Sparsity.dense(nx, nx)), memory.shared(nx)
        self.state = memory.shared(nx)
        # The linear terms are treated as one more column of each matrix, so that they share its loads. Each entry of
        # Jᵀ P J is a sum over the sparser of its two columns of J. So the columns are taken in the order of their
        # density, and much of P J is never needed.
        self._order = [*sorted(range(nx + nu), key=lambda column: J[:, column].nnz()), nx + nu]
        needed = ca.DM(J.sparsity(), 1)[:, self._order[:-1]] @ ca.triu(ca.DM.ones(nx + nu, nx + nu))
        self._PJ = memory.shared(ca.horzcat(needed.sparsity(), ca.Sparsity.dense(nx, 1)))  # [P J, P offset + p]
        self._offset = memory.shared(nx)

    def _ordered(self, matrix: SX) -> SX:
        """Return the upper triangle of [a symmetric matrix in z, a vector], with rows and columns in `_order`."""
        return ca.triu(ca.vertcat(matrix, SX(1, matrix.size2()))[self._order, self._order])

    def factorise(self, H: SX, g: SX, offset: SX) -> tuple[Routine, Routine]:
        """Backward sweep: eliminate this stage's input, for the dynamics δx⁺ = J z + `offset`.

        The first routine computes the factors and the feedforward term from the next stage's P and p. The second then
        computes this stage's P and p.
        """
        nx, nu, ordered = self.nx, self.feedforward.numel(), self._ordered
        stored_offset = ca.project(self._offset, offset.sparsity())
        J = ca.horzcat(self.J, stored_offset)[:, self._order]
        # [H + Jᵀ P J, g + Jᵀ (P offset + p)] is summed in the memory of the results that are made from each part of it.
        input_rows = ca.horzcat(self.coupling, ca.tril2symm(self.factor), self.feedforward)
        of_inputs = ordered(ca.vertcat(ca.horzcat(SX(nx, nx), self.coupling.T, SX(nx, 1)), input_rows))
        of_states = ordered(ca.vertcat(ca.horzcat(self.P, SX(nx, nu), self.p), SX(nu, nx + nu + 1)))
        mirrored = ordered(ca.diagcat(self.P.T, SX(nu, nu + 1)))  # the other half of P
        mirrored = ca.project(mirrored, ca.triu(mirrored.sparsity(), False))
        cost = ordered(ca.horzcat(H, g))
        start = ca.project(of_inputs + of_states, cost.sparsity())
        solved = ca.horzcat(self.coupling, self.feedforward)
        saved = ca.horzcat(self.coupling, SX(nu, nu), self.feedforward)[:, self._order]
        factors: Routine = [
            Block([(stored_offset, offset)]),
            Product([self._PJ], ca.horzcat(SX(nx, nx + nu), self.p), [Term(self.P, J)]),
            Block([(start, cost)]),
            Product([of_inputs], start, [Term(J, self._PJ)]),
            Block([(self.factor, _cholesky(self.factor))]),
            Block([(solved, _solve_lower(self.factor, solved))]),
        ]
        return factors, [Product([of_states, mirrored], start, [Term(J, self._PJ), Term(saved, saved, -1)])]

    def factorise_last(self, H: SX) -> Routine:
        """Compute the factors and P at the last stage, where the cost-to-go is zero."""
        factor = _cholesky(H[self.nx :, self.nx :])
        coupling = _solve_lower(factor, H[self.nx :, : self.nx])
        P = H[: self.nx, : self.nx] - coupling.T @ coupling
        return [Block([(self.factor, factor), (self.coupling, coupling), (self.P, ca.triu2symm(ca.triu(P)))])]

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
