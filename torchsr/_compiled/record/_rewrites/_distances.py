"""`cdist` and its gradient, from the points' differences."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def _differences(these: Tensor, those: Tensor) -> Tensor:
    """`[..., P, R, D]`, from `[..., P, D]` and `[..., R, D]`."""
    return these[..., :, None, :] - those[..., None, :, :]


def _distances(these: Tensor, those: Tensor, p: float = 2, mode: int | None = None) -> Tensor:
    """`mode` is ignored: a product of matrices would be no faster here, and less exact."""
    return torch.linalg.vector_norm(_differences(these, those), p, -1)


def _distances_backward(
    gradient: Tensor, these: Tensor, those: Tensor, p: float, distances: Tensor
) -> Tensor:
    """The gradient with respect to `these`. As in torch, it is 0 where two coordinates agree."""
    if p == 0:
        return torch.zeros_like(these)
    differences, distances = _differences(these, those), distances[..., None]
    if p == 1:
        slopes = differences.sign()
    elif p == 2:
        slopes = torch.where(distances == 0, 0, differences / distances)
    elif p == math.inf:
        slopes = torch.where(differences.abs() == distances, differences.sign(), 0)
    else:
        sizes = (differences.abs() / distances) ** (p - 1)
        slopes = torch.where(differences == 0, 0, differences.sign() * sizes)
    return (gradient[..., None] * slopes).sum(-2)


REWRITES: dict[str, Callable[..., Any]] = {
    "_cdist_forward": _distances,
    "_euclidean_dist": _distances,
    "_cdist_backward": _distances_backward,
}
