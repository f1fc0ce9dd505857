"""Solves, inverses and determinants, in terms of LU factors and triangular systems."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsr._core._torch_internals import check_factorisation


def _factorised(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    if matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise RuntimeError(f"Expected square matrices, but got the shape {tuple(matrix.shape)}.")
    return torch.linalg.lu_factor_ex(matrix)


def _identity(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-2], dtype=matrix.dtype, device=matrix.device)


def _holds_vectors(matrix: Tensor, right: Tensor) -> bool:
    """Whether `solve` takes `right` for a batch of vectors, which torch decides by shape alone."""
    return right.dim() == 1 or right.shape == matrix.shape[:-1]


def may_mistake_for_vectors(matrix: Tensor, right: Tensor, particles: int) -> bool:
    """Whether a matrix `right` `[..., n, n]` passes for vectors only as there are n dummies."""
    return _holds_vectors(matrix, right) and right.shape[-2:] == (particles, particles)


def _solve(
    matrix: Tensor, right: Tensor, *, left: bool = True, check_errors: bool = False
) -> tuple[Tensor, ...]:
    factors, pivots, failed = _factorised(matrix)
    if check_errors:
        check_factorisation(failed, "torch.linalg.solve_ex", is_matrix=matrix.dim() == 2)
    if _holds_vectors(matrix, right):
        solution = torch.linalg.lu_solve(factors, pivots, right[..., None], left=left)[..., 0]
    else:
        solution = torch.linalg.lu_solve(factors, pivots, right, left=left)
    return solution, factors, pivots, failed


def _inverse(matrix: Tensor, *, check_errors: bool = False) -> tuple[Tensor, Tensor]:
    factors, pivots, failed = _factorised(matrix)
    if check_errors:
        check_factorisation(failed, "linalg.inv_ex", is_matrix=matrix.dim() == 2)
    return torch.linalg.lu_solve(factors, pivots, _identity(matrix)), failed


def _determinant_parts(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`[..., n]`, whose product is the determinant, with the factors and the pivots."""
    # Torch factorises a contiguous matrix's transpose, and its backward formula counts on that.
    factors, pivots, _ = _factorised(matrix.mT if matrix.is_contiguous() else matrix)
    diagonal = factors.diagonal(0, -2, -1)
    rows = torch.arange(1, pivots.shape[-1] + 1, device=pivots.device)
    return torch.where(pivots == rows, diagonal, -diagonal), factors, pivots


def _determinant(matrix: Tensor) -> tuple[Tensor, ...]:
    parts, factors, pivots = _determinant_parts(matrix)
    return parts.prod(-1), factors, pivots


def _log_determinant(matrix: Tensor) -> tuple[Tensor, ...]:
    parts, factors, pivots = _determinant_parts(matrix)
    return parts.sign().prod(-1), parts.abs().log().sum(-1), factors, pivots


def _cholesky_solve(right: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    lower = factor.mT if upper else factor
    halfway = torch.linalg.solve_triangular(lower, right, upper=False)
    return torch.linalg.solve_triangular(lower.mT, halfway, upper=True)


def _cholesky_inverse(factor: Tensor, upper: bool = False) -> Tensor:
    failed = (factor.diagonal(0, -2, -1) == 0).any(-1).int()
    check_factorisation(failed, "cholesky_inverse", is_matrix=factor.dim() == 2)
    return _cholesky_solve(_identity(factor), factor, upper)


def _unpack(
    factors: Tensor, pivots: Tensor, unpack_data: bool = True, unpack_pivots: bool = True
) -> tuple[Tensor, ...]:
    """P, L and U, which the gradients of `lu_factor` and `lu_solve` ask for."""
    size, identity = min(factors.shape[-2:]), _identity(factors)
    permutation, lower, upper = (factors.new_empty(0) for _ in range(3))
    if unpack_data:
        lower, upper = (
            factors[..., :size].tril(-1) + identity[:, :size],
            factors[..., :size, :].triu(),
        )
    if unpack_pivots:
        places = torch.arange(len(identity), device=pivots.device)
        moved = places.expand(*pivots.shape[:-1], -1)
        for row in range(size):
            pivot = pivots[..., row, None] - 1
            moved = torch.where(moved == row, pivot, torch.where(moved == pivot, row, moved))
        permutation = (moved[..., None] == places).to(factors.dtype)
    return permutation, lower, upper


REWRITES: dict[str, Callable[..., Any]] = {
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": _inverse,
    "_linalg_det": _determinant,
    "_linalg_slogdet": _log_determinant,
    "cholesky_solve": _cholesky_solve,
    "cholesky_inverse": _cholesky_inverse,
    "lu_unpack": _unpack,
}
