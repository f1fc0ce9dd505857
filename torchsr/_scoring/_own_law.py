"""The base of the library's distributions, which handle missing and impossible values."""

import functools
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsr._scoring._gaussian import unbroadcast


class OwnLaw(Distribution):
    """The attributes named in `_TENSORS` have the batch shape, and as many axes as a draw."""

    _TENSORS: tuple[str, ...]

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        new = object.__new__(type(self)) if _instance is None else _instance
        for name, value in vars(self).items():
            if name in self._TENSORS:
                value = value.expand((*batch_shape, *value.shape[len(self.batch_shape) :]))
            vars(new).setdefault(name, value)
        new._batch_shape = torch.Size(batch_shape)
        return new

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        return self._log_prob(value, None)

    def _log_prob(self, value: Tensor, missing: Tensor | None) -> Tensor:
        """-inf outside the support, and with the `missing` coordinates left out."""
        raise NotImplementedError


def real_dtype(*arguments: Any) -> torch.dtype | None:
    """The common dtype of those that are floating-point tensors, if any are."""
    dtypes = [a.dtype for a in arguments if isinstance(a, Tensor) and a.is_floating_point()]
    return functools.reduce(torch.promote_types, dtypes) if dtypes else None


def widened(parameter: Tensor, missing: Tensor | None = None, harmless: float = 1.0) -> Tensor:
    """In float64, and `harmless` where nothing was observed, since it may be invalid there."""
    parameter = unbroadcast(parameter).double()
    return parameter if missing is None else torch.where(missing, harmless, parameter)
