"""Lets a model's method factorise a covariance that has no noise in some directions."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsr._core import _torch_internals


class SingularCovariances(TorchFunctionMode):
    """Within this, `MultivariateNormal` takes a covariance that is only semidefinite."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.linalg.cholesky and not kwargs:
            return _cholesky(*args)
        return func(*args, **(kwargs or {}))


def _cholesky(covariance: Tensor) -> Tensor:
    """The factor `[..., D, D]`, with a column of zeros for each pivot that is only rounding."""
    size, variances = covariance.shape[-1], covariance.detach().diagonal(0, -2, -1)
    rounding = 4 * size * torch.finfo(covariance.dtype).eps
    rest, columns = covariance, []
    for index in range(size):
        pivot = rest[..., index, index, None]
        noisy = pivot > rounding * variances[..., index, None].abs()
        column = torch.where(noisy, rest[..., index] / torch.where(noisy, pivot, 1).sqrt(), 0)
        rest = rest - column.unsqueeze(-1) * column.unsqueeze(-2)
        columns.append(column)
    # What is left of a semidefinite matrix is rounding. Any other gets torch's own error.
    scales = variances.sqrt()
    explained = rest.detach().abs() <= rounding**0.5 * scales.unsqueeze(-1) * scales.unsqueeze(-2)
    failed = torch.linalg.cholesky_ex(covariance.detach()).info * ~explained.flatten(-2).all(-1)
    _torch_internals.check_factorisation(failed, "linalg.cholesky", is_matrix=covariance.dim() == 2)
    return torch.stack(columns, -1).tril()
