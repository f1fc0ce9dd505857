"""Parameters that can be frozen or learned, and that stay valid while they are learned."""

import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchsr._core import _checks, _data, _values
from torchsr.model import StateSpaceModel
from torchsr.models._covariance import Factor, factorize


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
_DOMAINS = {"real": REAL, "positive": POSITIVE, "correlation": CORRELATION, "factor": COVARIANCE}
_KEYS = {domain.description: key for key, domain in _DOMAINS.items()}


class Spec(NamedTuple):
    value: Any
    domain: Domain = REAL
    min_axes: int = 0


class ReadyModel(StateSpaceModel):
    """A model whose parameters read as `self.<name>`.

    A frozen parameter is a buffer of that name, used as given: a tensor keeps its autograd graph,
    as Pyro needs. A learned one is the unconstrained `nn.Parameter` `raw_<name>`; for a singular
    covariance, that is relative to the buffer `support_<name>`. Either loads from a `state_dict`
    that holds the other.

    A float32 model remembers its tensors in float64, and `.double()` gives those digits back to
    every entry that has not changed since.
    """

    def __init__(self, learn: bool | str | Collection[str], **specs: Spec) -> None:
        super().__init__()
        names = (specs if learn else ()) if isinstance(learn, bool) else learn
        learned = {_checks.choice("name in learn", name, specs) for name in _as_names(names)}
        given = [spec.value for spec in specs.values() if isinstance(spec.value, Tensor)]
        floats = [tensor.dtype for tensor in given if tensor.is_floating_point()]
        dtype = functools.reduce(torch.promote_types, floats, torch.get_default_dtype())
        device = given[0].device if given else self._placement.device
        # Models are rebuilt at every step of an MCMC, and `nn.Module`'s setters are slow.
        self._buffers["_placement"] = torch.empty(0, dtype=dtype, device=device)
        vars(self).update(_domains={}, _digits={}, _excess={})
        for name, spec in specs.items():
            self._declare(name, spec, name in learned)

    def _declare(self, name: str, spec: Spec, learned: bool) -> None:
        given, domain = _data.as_tensor(name, spec.value), spec.domain
        if given.dim() < spec.min_axes:
            given = given.view((1,) * (spec.min_axes - given.dim()) + given.shape)
        if not given.numel():
            raise ValueError(f"{name} is empty.")
        value, stored, factor = given.double(), name, None
        rounded = self._placed(given)
        valid = bool(domain.contains(_values.read(rounded)).all())
        if valid and domain is COVARIANCE:
            stored, factor = name.replace("_cov", "_tril"), factorize(value, _eps(spec.value))
            valid = factor is not None
        if not valid:
            found = _values.read(rounded).tolist()
            raise ValueError(f"{name} must be {domain.description}, not {found}.")
        self._domains[stored] = _KEYS[domain.description]
        if learned:
            for key, part in self._encoded(name, stored, factor or Factor(value)).items():
                self._hold(key, part, learned=key.startswith("raw_"))
        elif factor is None:
            self._hold(stored, value, rounded)
        else:
            self._hold(stored, factor.tril)
            if factor.excess is not None:
                self._excess[stored] = factor.excess

    def _placed(self, value: Tensor) -> Tensor:
        # A copy, since loading a state_dict writes in place and must not reach the caller's tensor.
        return value.to(self._buffers["_placement"], copy=not value.requires_grad)

    def _hold(
        self, key: str, value: Tensor, rounded: Tensor | None = None, learned: bool = False
    ) -> None:
        """Keep the float64 `value` in the model's dtype, and remember what that rounds away."""
        rounded = self._placed(value) if rounded is None else rounded
        if rounded.dtype != value.dtype:
            self._digits[key] = _values.read(value).copy()
        if learned:
            self._parameters[key] = nn.Parameter(rounded)
        else:
            self._buffers[key] = rounded

    def _constant(self, key: str, value: np.ndarray) -> None:
        """A buffer that no `state_dict` holds."""
        self._hold(key, torch.from_numpy(value))
        self._non_persistent_buffers_set.add(key)

    def _encoded(self, name: str, stored: str, value: Factor) -> dict[str, Tensor]:
        """The tensors behind a learned parameter."""
        tensor, rank = value.tril.detach(), value.rank
        if rank:
            raw = tensor.new_zeros((*tensor.shape[:-2], rank, rank))
            return {f"raw_{stored}": raw, f"support_{stored}": tensor[..., :rank]}
        raw = _DOMAINS[self._domains[stored]].to_raw(tensor)
        if not np.isfinite(_values.read(raw)).all():
            raise ValueError(f"{name} is zero or on its boundary, so it cannot be learned.")
        return {f"raw_{stored}": raw}

    def _decoded(self, stored: str, raw: Tensor, support: Tensor | None) -> Tensor:
        value = _DOMAINS[self._domains[stored]].from_raw(raw)
        if support is None:
            return value
        return nn.functional.pad(support @ value, (0, support.shape[-2] - support.shape[-1]))

    def __getattr__(self, name: str) -> Any:
        raw = vars(self).get("_parameters", {}).get(f"raw_{name}")
        if raw is None:
            return super().__getattr__(name)
        return self._decoded(name, raw, self._buffers.get(f"support_{name}"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_digits": {}, "_excess": {}, **state})

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def held(key: str) -> Any:
            return self._parameters.get(key, self._buffers.get(key))

        narrow = [key for key in self._digits if getattr(held(key), "dtype", None) == torch.float32]
        super()._apply(fn, recurse)
        for key in narrow:
            tensor, digits = held(key), self._digits[key]
            if tensor.dtype != torch.float64 or tensor.shape != digits.shape:
                continue
            exact, now = torch.from_numpy(digits).to(tensor.device), tensor.detach()
            lost = torch.where(now == exact.float(), exact - now, 0)
            if key in self._parameters:
                now.add_(lost)
            else:
                self._buffers[key] = tensor + lost
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        for name in self._domains:
            keys = name, f"raw_{name}", f"support_{name}"
            saved = {
                key: state_dict.pop(prefix + key) for key in keys if prefix + key in state_dict
            }
            own = {key for key in keys if key in self._buffers or key in self._parameters}
            if saved.keys() != own and saved.keys() & keys[:2]:
                saved = self._converted(name, *map(saved.get, keys))
            for key, tensor in saved.items():
                state_dict[prefix + key] = tensor
                self._excess.pop(name, None)
                if tensor.dtype == torch.float64:
                    self._digits[key] = _values.read(tensor).copy()
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _converted(self, name: str, frozen: Any, raw: Any, support: Any) -> dict[str, Tensor]:
        """A parameter that was saved in one form, in the form in which this model holds it."""
        value = frozen if raw is None else self._decoded(name, raw, support)
        if name in self._buffers:
            return {name: value}
        factor = None
        if f"support_{name}" in self._buffers:
            factor = factorize(value.double() @ value.double().mT, _eps(value))
        return self._encoded(f"The saved {name}", name, factor or Factor(value))


def _as_names(names: str | Collection[str]) -> Collection[str]:
    return [names] if isinstance(names, str) else names


def _eps(given: Any) -> float:
    """The relative rounding error of an argument as it was given."""
    if isinstance(given, list | tuple):
        return max(map(_eps, given))
    return 2.0**-23 if str(getattr(given, "dtype", "")).endswith("float32") else 2.0**-52
