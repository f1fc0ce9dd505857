"""The valid values of parameters, and maps onto them that keep learned ones valid."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Domain(NamedTuple):
    """The valid values of a parameter, and a map onto them from all real numbers."""

    description: str
    contains: Callable[[np.ndarray], np.ndarray]
    from_raw: Callable[[Tensor], Tensor]
    to_raw: Callable[[Tensor], Tensor]


def _exp(raw: Tensor) -> Tensor:
    # Bounded, so that the square too is positive and finite in float32.
    return raw.clamp(-40, 40).exp()


def _factor(raw: Tensor) -> Tensor:
    # Each row is relative to its diagonal, so that one learning rate suits data of any scale.
    diagonal = _exp(raw.diagonal(0, -2, -1))
    return raw.tril(-1) * diagonal.unsqueeze(-1) + diagonal.diag_embed()


def _raw_factor(factor: Tensor) -> Tensor:
    diagonal = factor.diagonal(0, -2, -1)
    return (factor / diagonal.unsqueeze(-1)).tril(-1) + diagonal.log().diag_embed()


# tanh itself rounds to ±1.
_INSIDE = 1 - 1e-6
REAL = Domain("finite", np.isfinite, torch.clone, torch.clone)
POSITIVE = Domain("positive", lambda value: (value > 0) & (value < np.inf), _exp, torch.log)
CORRELATION = Domain(
    "strictly between -1 and 1",
    lambda value: abs(value) < 1,
    lambda raw: raw.tanh() * _INSIDE,
    lambda value: (value / _INSIDE).atanh(),
)
# A covariance is held as its Cholesky factor, under a name that ends in `_tril` for `_cov`.
COVARIANCE = Domain("a symmetric, positive semi-definite matrix", np.isfinite, _factor, _raw_factor)


# Models refer to their domains by key, since lambdas do not pickle.
DOMAINS = {"real": REAL, "positive": POSITIVE, "correlation": CORRELATION, "factor": COVARIANCE}
KEYS = {domain.description: key for key, domain in DOMAINS.items()}
