"""P4 and P7 as the paper poses them, solved by cvxpy: the yardstick for the fast solvers."""

import warnings

import cvxpy as cp
import numpy as np
from scipy import linalg, sparse

from sim.basics import Array


def _solve(problem: cp.Problem, variable: cp.Variable) -> Array:
    with warnings.catch_warnings():
        # Algorithm 1 keeps a step only if it helps, so a slightly inaccurate one does no harm.
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.solve(solver=cp.CLARABEL)
    if variable.value is None:
        raise ArithmeticError(f"cvxpy ended with status {problem.status}")
    return np.asarray(variable.value)


def _factor(matrices: Array) -> Array:
    """R with RᴴR = the positive semidefinite matrices, which may be singular."""
    strength, basis = np.linalg.eigh(matrices)
    strength = np.where(strength > 1e-12 * strength.max(-1, keepdims=True), strength, 0)
    return np.asarray((basis * np.sqrt(strength)[..., None, :]).conj().mT)


def solve_p4(gain: Array, gram: Array, curvature: Array, pull: Array, power_w: float) -> Array:
    """Eq. (52): minimise dᴴEd - 2·Re vᴴd subject to dᴴCd ≤ power. Returns (M, chains, K)."""
    count, users, chains = gain.shape
    gain = gain * np.sqrt(power_w)
    root_e = sparse.block_diag(list(gain * np.sqrt(curvature)[:, :, None]), format="csr")
    root_c = sparse.block_diag(list(_factor(gram)), format="csr")
    v_adjoint = (gain * pull.conj()[:, :, None]).mT.reshape(-1, users)
    d = cp.Variable((count * chains, users), complex=True)
    cost = cp.sum_squares(root_e @ d) - 2 * cp.real(cp.sum(cp.multiply(v_adjoint, d)))
    problem = cp.Problem(cp.Minimize(cost), [cp.sum_squares(root_c @ d) <= 1])
    return np.asarray(_solve(problem, d).reshape(count, chains, users) * np.sqrt(power_w))


def solve_p7(basis: Array, delta: Array, upsilon: Array) -> Array:
    """Eq. (61): minimise βᵀΔβ - 2·υᵀβ under the energy constraint; arguments as for the ADMM."""
    basis, root = linalg.block_diag(*basis), _factor(delta)
    beta = cp.Variable(basis.shape[1], nonneg=True)
    cost = cp.sum_squares((root[root.any(1)] @ basis) @ beta) - 2 * (upsilon @ basis) @ beta
    energy = cp.norm(cp.reshape(beta, (2, basis.shape[1] // 2), order="C"), axis=0)
    pairs = np.maximum(_solve(cp.Problem(cp.Minimize(cost), [energy <= 1]), beta), 0).reshape(2, -1)
    return np.asarray(pairs / np.maximum(np.hypot(*pairs), 1)).ravel()
