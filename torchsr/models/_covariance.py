"""Lower-triangular factors of covariances, with right derivatives for singular ones too."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# How far rounding may have left a covariance from symmetric and semi-definite, relative to it.
_SLACK = 1e-6


class Factor(NamedTuple):
    """A covariance as `tril @ tril.T`.

    Attributes:
        tril: `[..., D, D]` in float64, whose columns from the rank on are zero.
        rank: the largest in the batch; None if no covariance is singular.
    """

    tril: np.ndarray
    rank: int | None = None


def factorize(covariance: np.ndarray, eps: float) -> Factor | None:
    """Factorise a float64 matrix whose entries were rounded to `eps`; None if no covariance."""
    size = covariance.shape[-1]
    if size != covariance.shape[-2]:
        return None
    if size == 1 and covariance.min() > 0:
        return Factor(np.sqrt(covariance))
    mirrored = covariance.swapaxes(-1, -2)
    if covariance.tobytes() != mirrored.tobytes():
        if abs(covariance - mirrored).max() > _SLACK * abs(covariance).max():
            return None
        covariance = (covariance + mirrored) / 2
    try:
        tril = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        tril = None
    # Rounding often lets a singular matrix through, with a pivot that is only noise.
    if tril is not None and (tril * tril > eps**0.5 * covariance).diagonal(0, -2, -1).all():
        return Factor(tril)
    if (root := _root(covariance, eps)) is None:
        return None
    ranks = root.any(-2).sum(-1)
    if tril is not None and ranks.min() == size:
        return Factor(tril)
    upper: Any = np.linalg.qr(root.swapaxes(-1, -2), "r")
    lower = upper.swapaxes(-1, -2) * np.copysign(1, upper.diagonal(0, -2, -1))[..., None, :]
    return Factor(lower, int(ranks.max()))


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


def with_derivatives(factor: Factor, covariance: Tensor) -> tuple[Tensor, Tensor | None]:
    """`factor` as a function of the tensor that it came from, and the excess of a singular one.

    The excess is zero in value. It carries the derivatives in the directions that would raise the
    rank, which no factor can, since a square root has none at 0.
    """
    covariance = covariance.double()
    if factor.rank is None and covariance.shape[-1] == 1:
        return covariance.sqrt(), None
    covariance = (covariance + covariance.mT) / 2
    if factor.rank is None:
        return torch.linalg.cholesky_ex(covariance).L, None
    tril = torch.from_numpy(factor.tril).to(covariance.device)
    # For a constant W, C Wᵀ (W C Wᵀ)^(-ᵀ/²) is a smooth root of every nearby C of the same rank.
    lengths = tril.norm(dim=-1, keepdim=True)
    units = lengths.masked_fill(lengths == 0, 1)
    whiten = torch.linalg.pinv(tril / units, rtol=1e-10) / units.mT
    unused = (tril == 0).all(-2).diag_embed()
    inner = torch.linalg.cholesky_ex(whiten @ covariance @ whiten.mT + unused).L
    root = torch.linalg.solve_triangular(inner, whiten @ covariance, upper=False).mT
    tril = tril + (root - root.detach())
    excess = covariance - tril @ tril.mT
    return tril, excess - excess.detach()
