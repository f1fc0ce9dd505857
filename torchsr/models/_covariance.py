"""Lower-triangular factors of covariances, with right derivatives for singular ones too."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsr._core import _derivatives, _values

# How far rounding may have left a covariance from symmetric and semi-definite, relative to it.
_SLACK = 1e-6


class Factor(NamedTuple):
    """A covariance as `tril @ tril.mT + excess`, in float64.

    Attributes:
        tril: `[..., D, D]`, whose columns from the rank on are zero.
        rank: the largest in the batch; None if no covariance is singular.
        excess: zero in value. It carries the derivatives in the directions that would raise the
            rank, which no factor can, since a square root has none at 0. None if there are none.
    """

    tril: Tensor
    rank: int | None = None
    excess: Tensor | None = None


def factorize(covariance: Tensor, eps: float) -> Factor | None:
    """Factorise a float64 matrix whose entries were rounded to `eps`; None if no covariance."""
    values = _values.read(covariance)
    size = values.shape[-1]
    if size != values.shape[-2]:
        return None
    differentiated = _derivatives.carried_by(covariance)
    if size > 1:
        if abs(values - values.swapaxes(-1, -2)).max() > _SLACK * abs(values).max():
            return None
        covariance = (covariance + covariance.mT) / 2 if differentiated else covariance
    elif values.min() > 0:
        return Factor(covariance.sqrt())

    tril, failed = torch.linalg.cholesky_ex(covariance)
    definite, variances = not _values.read(failed).any(), values.diagonal(0, -2, -1)
    # Rounding often lets a singular matrix through, with a pivot that is only noise.
    if definite and (_values.read(tril).diagonal(0, -2, -1) ** 2 > eps**0.5 * variances).all():
        return Factor(tril)
    if (root := _root(values, eps)) is None:
        return None
    kept = root.any(-2)
    if definite and kept.all():
        return Factor(tril)
    upper: Any = np.linalg.qr(root.swapaxes(-1, -2), "r")
    lower = upper.swapaxes(-1, -2) * np.copysign(1, upper.diagonal(0, -2, -1))[..., None, :]
    factor = Factor(torch.from_numpy(lower).to(covariance.device), int(kept.sum(-1).max()))
    return _with_derivatives(factor, covariance) if differentiated else factor


def _root(covariance: np.ndarray, eps: float) -> np.ndarray | None:
    """Any square root, with its columns of zeros last."""
    size, largest = covariance.shape[-1], abs(covariance).max((-2, -1))[..., None]
    deviations = np.sqrt(covariance.diagonal(0, -2, -1).clip(0))
    # On the correlations, so that units do not decide the rank.
    units = np.where(deviations > 0, deviations, np.inf)
    spectrum, vectors = np.linalg.eigh(covariance / units[..., None] / units[..., None, :])
    if spectrum.min() < -_SLACK or not deviations.all():
        plain_spectrum, plain_vectors = np.linalg.eigh(covariance)
        if (plain_spectrum < -_SLACK * largest).any():
            return None
        if spectrum.min() < -_SLACK:
            # Some variance is itself rounding error, so its correlations mean nothing.
            spectrum, vectors = plain_spectrum / np.where(largest > 0, largest, 1), plain_vectors
            deviations = np.sqrt(largest)
    lengths = np.sqrt(np.where(spectrum > size * max(eps, 1e-14), spectrum, 0))
    return (deviations[..., None] * vectors * lengths[..., None, :])[..., ::-1]


def _with_derivatives(factor: Factor, covariance: Tensor) -> Factor:
    """For a constant W, C Wᵀ (W C Wᵀ)^(-ᵀ/²) is a smooth root of every nearby C of that rank."""
    lengths = factor.tril.norm(dim=-1, keepdim=True)
    units = lengths.masked_fill(lengths == 0, 1)
    whiten = torch.linalg.pinv(factor.tril / units, rtol=1e-10) / units.mT
    unused = (factor.tril == 0).all(-2).diag_embed()
    inner = torch.linalg.cholesky_ex(whiten @ covariance @ whiten.mT + unused).L
    root = torch.linalg.solve_triangular(inner, whiten @ covariance, upper=False).mT
    tril = factor.tril + (root - root.detach())
    excess = covariance - tril @ tril.mT
    return Factor(tril, factor.rank, excess - excess.detach())
