"""Fast draws and densities for Gaussians, where most filters spend their time.

Torch's own methods repeat work on the scale for every particle, and loop over a feature axis too
short to vectorise. Here the scale stays unbroadcast, and draws are laid out in memory one
coordinate after another, so that `x[..., i]` is contiguous. Shapes are the usual ones.
"""

import math
from typing import Any, TypeGuard

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from torchsr._core import _seeds
from torchsr._scoring._angles import AngleNormal

_HALF_LOG_TAU = 0.5 * math.log(math.tau)


class TrustedNormal(MultivariateNormal):
    """A `MultivariateNormal` whose factor is valid by construction: cheap to build, unchecked."""

    arg_constraints = {}  # noqa: RUF012

    def __init__(self, loc: Tensor, scale_tril: Tensor) -> None:
        if scale_tril.dim() > 2:
            loc = torch.broadcast_tensors(loc, scale_tril[..., 0])[0]
        self.loc = loc
        self._unbroadcasted_scale_tril = scale_tril
        Distribution.__init__(self, loc.shape[:-1], loc.shape[-1:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "TrustedNormal":
        return TrustedNormal(self.loc.expand(*batch_shape, -1), self._unbroadcasted_scale_tril)


def unwrap(law: Distribution) -> Distribution:
    """The elementwise law inside `Independent`, since the library sums the features itself."""
    while isinstance(law, Independent):
        law = law.base_dist
    return law


_STOCK_METHODS = {
    (kind.log_prob, kind.rsample) for kind in (Normal, AngleNormal, MultivariateNormal)
}


def is_gaussian(law: Distribution) -> TypeGuard[Normal | MultivariateNormal]:
    """Whether the functions here apply. A subclass with methods of its own keeps them."""
    return (type(law).log_prob, type(law).rsample) in _STOCK_METHODS


def unbroadcast(tensor: Tensor, event_dim: int = 0) -> Tensor:
    """Undo `expand`: axes along which nothing varies get size 1, but for the `event_dim` last."""
    strides = tensor.stride()
    varies = [*strides[: len(strides) - event_dim], *[1] * event_dim]
    if all(varies) or torch.compiler.is_compiling():
        return tensor
    if not tensor.requires_grad:
        sizes = [size if kept else 1 for size, kept in zip(tensor.shape, varies, strict=True)]
        return tensor.as_strided(sizes, strides)
    # A leaf that was itself made by `expand` is owed a gradient for each of its entries.
    if tensor._base is None or not tensor._base.requires_grad:
        return tensor
    return tensor[tuple(slice(None) if kept else slice(1) for kept in varies)]


def scale_tril(law: Normal | MultivariateNormal) -> Tensor:
    """The Cholesky factor `[..., D, D]`, with no more batch axes than it needs."""
    if isinstance(law, MultivariateNormal):
        return law._unbroadcasted_scale_tril
    scale = torch.atleast_1d(law.scale)
    return unbroadcast(scale).expand(*[-1] * (scale.dim() - 1), scale.shape[-1]).diag_embed()


def overshoot(law: Normal | MultivariateNormal, value: Tensor) -> Tensor:
    """`loc - value`, in this order so that the result takes the layout of `loc`."""
    return law._wrap_(law.loc - value) if isinstance(law, AngleNormal) else law.loc - value


def apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    """`matrix @ vector` for `[..., E, D]` and `[..., D]`, without copying the matrix to match."""
    if matrix.dtype != vectors.dtype:
        matrix = matrix.to(vectors.dtype)
    if matrix.dim() == 2:
        product = matrix @ vectors.reshape(-1, vectors.shape[-1]).T
        return product.T.view(*vectors.shape[:-1], -1)
    if matrix.shape[-1] > 8:
        return torch.einsum("...ij,...j->...i", matrix, vectors)
    columns = zip(vectors.unsqueeze(-2).unbind(-1), matrix.unbind(-1), strict=True)
    first, *others = (coordinate * column for coordinate, column in columns)
    return sum(others, first)


def sum_features(values: Tensor) -> Tensor:
    """`values.sum(-1)`, which torch is slow at when that axis is short."""
    if values.shape[-1] > 4 or values.numel() < 512:
        return values.sum(-1)
    first, *others = values.unbind(-1)
    return sum(others, first)


def draw(law: Normal | MultivariateNormal, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Reparameterised draws of `shape`, and the standard normal noise behind them."""
    loc = law.loc
    noise = _seeds.normal((shape[-1], *shape[:-1]), loc.dtype, loc.device)
    standard = noise.movedim(0, -1)
    if isinstance(law, Normal):
        spread = standard * law.scale
    else:
        spread = apply(law._unbroadcasted_scale_tril, standard)
    values = spread + loc if spread.requires_grad or loc.requires_grad else spread.add_(loc)
    return law._wrap_(values) if isinstance(law, AngleNormal) else values, standard


def noise_log_density(law: Normal | MultivariateNormal, noise: Tensor) -> Tensor:
    """The log-density `[...]` of the values that standard `noise` `[..., D]` maps to."""
    if isinstance(law, Normal):
        return _standard_log_density(noise, unbroadcast(law.scale))
    return _standard_log_density(noise, law._unbroadcasted_scale_tril.diagonal(0, -2, -1))


def _standard_log_density(standard: Tensor, scales: Tensor) -> Tensor:
    size = standard.shape[-1]
    log_scales = scales.log()
    log_volume = log_scales.sum(-1) if scales.shape[-1:] == (size,) else size * log_scales.sum(-1)
    constant = -size * _HALF_LOG_TAU - log_volume
    return torch.add(constant, sum_features(standard * standard), alpha=-0.5)


def _standardized(difference: Tensor, scales: Tensor) -> Tensor:
    """`difference / scales`, with a gradient of 0 and not 0 × ∞ at a hopeless particle."""
    if not scales.requires_grad:
        return difference / scales
    standard = (difference / scales.detach()).clamp(-1e30, 1e30)
    log_scales = scales.log()
    return standard * (log_scales.detach() - log_scales).exp()


def marginal_factor(factor: Tensor, missing: Tensor) -> Tensor:
    """The Cholesky factor of a covariance whose `missing` coordinates are made standard."""
    kept = factor.double().masked_fill(missing.unsqueeze(-1), 0)
    covariance = kept @ kept.mT + missing.double().diag_embed()
    return torch.linalg.cholesky_ex(covariance).L.to(factor.dtype)


def log_density(law: Normal | MultivariateNormal, value: Tensor, missing: Tensor | None) -> Tensor:
    """The log-density `[...]` of `value` `[..., D]`, marginalised over `missing` coordinates."""
    difference = overshoot(law, value)
    if missing is not None:
        difference = difference.masked_fill(missing, 0)
    if isinstance(law, Normal):
        scales = unbroadcast(law.scale)
        if missing is not None:
            scales = torch.where(missing, 1.0, scales)
        standard = _standardized(difference, scales)
    else:
        factor = law._unbroadcasted_scale_tril
        if missing is not None:
            factor = marginal_factor(factor, missing)
        identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
        standard = apply(torch.linalg.solve_triangular(factor, identity, upper=False), difference)
        scales = factor.diagonal(0, -2, -1)
    density = _standard_log_density(standard, scales)
    if missing is None:
        return density
    return density + _HALF_LOG_TAU * missing.sum(-1, dtype=density.dtype)
