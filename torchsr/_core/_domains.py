"""The constraints on parameters, and maps from unconstrained numbers onto them."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints, transform_to
from torch.distributions.constraints import Constraint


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


def key_of(constraint: Constraint) -> str | Constraint:
    """The key of one of `DOMAINS` if that can stand for `constraint`, or else `constraint`.

    Torch's own map onto the positive numbers can round to 0 or overflow, which ours cannot.
    """
    if type(constraint) is type(constraints.real):
        return "real"
    bound: Any = getattr(constraint, "lower_bound", None)
    is_a_ray = type(constraint) in (type(constraints.positive), type(constraints.nonnegative))
    return "positive" if is_a_ray and isinstance(bound, int | float) and bound == 0 else constraint


def of(key: str | Constraint) -> Domain:
    if isinstance(key, str):
        return DOMAINS[key]
    transform = transform_to(key)

    def contains(values: np.ndarray) -> np.ndarray:
        on_the_host = converted(key, Tensor.cpu)
        return np.asarray(on_the_host.check(torch.from_numpy(values)))

    return Domain(f"within {key}", contains, transform, transform.inv)


def converted(key: Any, convert: Callable[[Tensor], Tensor]) -> Any:
    """A copy of the constraint `key`, with `convert` applied to the tensors in it."""
    if isinstance(key, Tensor):
        return convert(key)
    if isinstance(key, list):
        return [converted(part, convert) for part in key]
    if isinstance(key, Constraint):
        key = copy.copy(key)
        vars(key).update({name: converted(part, convert) for name, part in vars(key).items()})
    return key
