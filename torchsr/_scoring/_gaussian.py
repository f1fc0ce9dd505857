"""Fast draws and densities for Gaussians, where most filters spend their time.

Torch's own methods repeat work on the scale for every particle, and loop over a feature axis too
short to vectorise. Here the scale stays unbroadcast, and draws are laid out in memory one
coordinate after another, so that `x[..., i]` is contiguous. Shapes are the usual ones.
"""

import functools
import math
from typing import Any, TypeGuard

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from torchsr._core import _derivatives, _runtime, _seeds
from torchsr._scoring import _kinds
from torchsr._scoring._angles import AngleNormal
from torchsr._survivors import _noise_log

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


def unwrap(law: Any) -> Distribution:
    """The elementwise law inside `Independent`, since the library sums the features itself."""
    while isinstance(law, Independent) and _kinds.inherited(law) == "Independent":
        law = law.base_dist
    return law


def is_gaussian(law: Distribution) -> TypeGuard[Normal | MultivariateNormal]:
    """Whether the functions here apply, which they do to no subclass of a user's."""
    return _kinds.exact(law) in ("Normal", "MultivariateNormal", "AngleNormal", "TrustedNormal")


def unbroadcast(tensor: Tensor, event_dim: int = 0) -> Tensor:
    """Undo `expand`: axes along which nothing varies get size 1, but for the `event_dim` last."""
    strides = tensor.stride()
    varies = [*strides[: len(strides) - event_dim], *[1] * event_dim]
    if all(varies) or torch.compiler.is_compiling():
        return tensor
    # The user may have expanded it, and is then owed a derivative for each of its entries.
    if _derivatives.possible() and _derivatives.carried_by(tensor):
        return tensor
    sizes = [size if kept else 1 for size, kept in zip(tensor.shape, varies, strict=True)]
    return tensor.as_strided(sizes, strides)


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
    if matrix.shape == (1, 1):
        return vectors * matrix[0]
    if _runtime.products_are_rounded(vectors):
        return apply(matrix, vectors.double()).float()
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
    loc, by_coordinate = law.loc, (shape[-1], *shape[:-1])
    make = functools.partial(_seeds.normal, by_coordinate, loc.dtype, loc.device)
    noise = (
        log.draw("Gaussian", by_coordinate, make, 1) if (log := _noise_log.current()) else make()
    )
    standard = noise.movedim(0, -1)
    if isinstance(law, Normal):
        spread = standard * law.scale
    else:
        spread = apply(law._unbroadcasted_scale_tril, standard)
    keep = spread.requires_grad or _derivatives.carried_by(loc)
    values = spread + loc if keep else spread.add_(loc)
    return law._wrap_(values) if isinstance(law, AngleNormal) else values, standard


def noise_log_density(law: Normal | MultivariateNormal, noise: Tensor) -> Tensor:
    """The log-density `[...]` of the values that standard `noise` `[..., D]` maps to."""
    if isinstance(law, Normal):
        return _standard_log_density(noise, unbroadcast(law.scale))
    return _standard_log_density(noise, law._unbroadcasted_scale_tril.diagonal(0, -2, -1))


def _standard_log_density(standard: Tensor, scales: Tensor) -> Tensor:
    size, log_volume = standard.shape[-1], scales.log().sum(-1)
    if scales.shape[-1:] != (size,):
        log_volume = size * log_volume
    constant = -size * _HALF_LOG_TAU - log_volume
    return torch.add(constant, sum_features(standard * standard), alpha=-0.5)


def _standardized(difference: Tensor, scales: Tensor) -> Tensor:
    """`difference / scales`, with a gradient of 0 and not 0 × ∞ at a hopeless particle."""
    if not (_derivatives.possible() and _derivatives.carried_by(scales)):
        return difference / scales
    # Far enough to leave no weight, and near enough for the square's derivatives to be finite.
    fixed, far = scales.detach(), 1e15 if difference.dtype == torch.float32 else 1e100
    return (difference / fixed).clamp(-far, far) * (fixed / scales)


def marginal_factor(factor: Tensor, missing: Tensor) -> Tensor:
    """The Cholesky factor of a covariance whose `missing` coordinates are made standard."""
    kept = factor.double().masked_fill(missing.unsqueeze(-1), 0)
    covariance = kept @ kept.mT + missing.double().diag_embed()
    return torch.linalg.cholesky_ex(covariance).L.to(factor.dtype)


def standardized(
    law: Normal | MultivariateNormal, value: Tensor, missing: Tensor | None
) -> tuple[Tensor, Tensor]:
    """`loc - value` `[..., D]` in standard units, with 0 where `missing`; and those units."""
    difference = overshoot(law, value)
    if missing is not None:
        difference = difference.masked_fill(missing, 0)
    if isinstance(law, Normal):
        scales = unbroadcast(law.scale)
        if missing is not None:
            scales = torch.where(missing, 1.0, scales)
        return _standardized(difference, scales), scales
    factor = law._unbroadcasted_scale_tril
    if missing is not None:
        factor = marginal_factor(factor, missing)
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    standard = apply(torch.linalg.solve_triangular(factor, identity, upper=False), difference)
    return standard, factor.diagonal(0, -2, -1)


def log_density(law: Normal | MultivariateNormal, value: Tensor, missing: Tensor | None) -> Tensor:
    """The log-density `[...]` of `value` `[..., D]`, marginalised over `missing` coordinates."""
    standard, scales = standardized(law, value, missing)
    density = _standard_log_density(standard, scales)
    if missing is None:
        return density
    return density + _HALF_LOG_TAU * missing.sum(-1, dtype=density.dtype)
