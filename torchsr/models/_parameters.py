"""Parameters that can be frozen or learned, and that stay valid while they are learned."""

import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsr._core import _checks, _data
from torchsr.model import StateSpaceModel


class Domain(NamedTuple):
    """The valid values of a parameter, and a map onto them from all real numbers."""

    description: str
    contains: Callable[[Tensor], Tensor]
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
REAL = Domain("finite", torch.isfinite, torch.clone, torch.clone)
POSITIVE = Domain("positive", lambda value: value > 0, _exp, torch.log)
CORRELATION = Domain(
    "strictly between -1 and 1",
    lambda value: value.abs() < 1,
    lambda raw: raw.tanh() * _INSIDE,
    lambda value: (value / _INSIDE).atanh(),
)
# A covariance is held as its Cholesky factor, under a name that ends in `_tril` for `_cov`.
COVARIANCE = Domain(
    "a symmetric, positive semi-definite matrix", torch.isfinite, _factor, _raw_factor
)


def _cholesky(name: str, covariance: Tensor) -> Tensor:
    """A lower-triangular factor, of a singular covariance too."""
    matrix = covariance.double()
    tolerance = 1e-6 * matrix.detach().abs().amax()
    if matrix.shape[-1] == matrix.shape[-2] and ((matrix - matrix.mT).abs() <= tolerance).all():
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed.any():
            return factor.to(covariance.dtype)
        values, vectors = torch.linalg.eigh(matrix)
        if (values >= -tolerance).all():
            root = vectors * values.clamp(min=0).sqrt().unsqueeze(-2)
            upper = torch.linalg.qr(root.mT).R
            return upper.mT.to(covariance.dtype)
    raise ValueError(f"{name} must be {COVARIANCE.description}, not {covariance.tolist()}.")


class Spec(NamedTuple):
    value: Any
    domain: Domain = REAL
    min_axes: int = 0


class ReadyModel(StateSpaceModel):
    """A model whose parameters read as `self.<name>`.

    A frozen parameter is a buffer of that name, used as given: a tensor keeps its autograd graph,
    as Pyro needs. A learned one is the unconstrained `nn.Parameter` `raw_<name>`. Either loads
    from a `state_dict` that holds the other.
    """

    def __init__(self, learn: bool | str | Collection[str], **specs: Spec) -> None:
        super().__init__()
        names = (specs if learn else ()) if isinstance(learn, bool) else learn
        learned = {_checks.choice("name in learn", name, specs) for name in _as_names(names)}
        given = [spec.value for spec in specs.values() if isinstance(spec.value, Tensor)]
        floats = [tensor.dtype for tensor in given if tensor.is_floating_point()]
        dtype = functools.reduce(torch.promote_types, floats, torch.get_default_dtype())
        device = given[0].device if given else torch.get_default_device()
        self._placement = torch.empty(0, dtype=dtype, device=device)
        self._domains: dict[str, str] = {}
        for name, spec in specs.items():
            self._declare(name, spec, name in learned)

    def _declare(self, name: str, spec: Spec, learned: bool) -> None:
        value = _data.as_tensor(name, spec.value).to(self._placement)
        if value.dim() < spec.min_axes:
            value = value.reshape((1,) * (spec.min_axes - value.dim()) + value.shape)
        if not (spec.domain.contains(value) & value.isfinite()).all():
            raise ValueError(f"{name} must be {spec.domain.description}, not {value.tolist()}.")
        stored = name
        if spec.domain is COVARIANCE:
            stored, value = name.replace("_cov", "_tril"), _cholesky(name, value)
        self._domains[stored] = next(key for key in _DOMAINS if _DOMAINS[key] is spec.domain)
        if not learned:
            # Loading a state_dict writes in place, which must not reach the caller's tensor.
            self.register_buffer(stored, value if value.requires_grad else value.clone())
            return
        raw = spec.domain.to_raw(value.detach())
        if not raw.isfinite().all():
            raise ValueError(f"{name} is singular or on its boundary, so it cannot be learned.")
        self.register_parameter(f"raw_{stored}", nn.Parameter(raw))

    def __getattr__(self, name: str) -> Any:
        raw = vars(self).get("_parameters", {}).get(f"raw_{name}")
        if raw is None:
            return super().__getattr__(name)
        return _DOMAINS[self._domains[name]].from_raw(raw)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        for name, key in self._domains.items():
            frozen, raw = f"{prefix}{name}", f"{prefix}raw_{name}"
            if name in self._buffers and raw in state_dict:
                state_dict[frozen] = _DOMAINS[key].from_raw(state_dict.pop(raw))
            elif name not in self._buffers and frozen in state_dict:
                state_dict[raw] = _DOMAINS[key].to_raw(state_dict.pop(frozen))
        super()._load_from_state_dict(state_dict, prefix, *rest)


def _as_names(names: str | Collection[str]) -> Collection[str]:
    return [names] if isinstance(names, str) else names


# Models refer to their domains by key, since lambdas do not pickle.
_DOMAINS = {"real": REAL, "positive": POSITIVE, "correlation": CORRELATION, "factor": COVARIANCE}
