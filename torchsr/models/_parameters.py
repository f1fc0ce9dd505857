"""The base of the ready models, each of whose arguments can be either fixed or learned."""

import contextlib
import functools
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchsr._core import _checks, _data, _derivatives, _values
from torchsr._core._domains import COVARIANCE, DOMAINS, KEYS, REAL, Domain
from torchsr._step._noise import product
from torchsr.model import StateSpaceModel
from torchsr.models._covariance import Factor, factorize, with_derivatives

# As the pickles of earlier releases have them.
_RENAMED = {"_domains": "_raw_domains", "_digits": "_wide_digits"}


class Spec(NamedTuple):
    """A ready model's argument, with its valid values and the number of axes that it needs."""

    value: Any
    domain: Domain = REAL
    min_axes: int = 0


class ReadyModel(StateSpaceModel):
    """A model whose parameters read as `self.<name>`.

    A frozen parameter is a buffer of that name, used as given: a tensor keeps its autograd graph,
    as Pyro needs. A learned one is the unconstrained `nn.Parameter` `raw_<name>`; for a singular
    covariance, that is relative to the buffer `support_<name>`. Either loads from a `state_dict`
    that holds the other.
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
        vars(self).update(_raw_domains={}, _wide_digits={}, _excess={})
        with np.errstate(over="ignore"):
            for name, spec in specs.items():
                self._declare(name, spec, name in learned)

    def _declare(self, name: str, spec: Spec, learned: bool) -> None:
        (values, tensor), domain = _given(name, spec), spec.domain
        if not values.size:
            raise ValueError(f"{name} is empty.")
        rounded, stored = self._rounded(values), name
        found = Factor(values) if domain.contains(rounded).all() else None
        if found and domain is COVARIANCE:
            stored, found = name.replace("_cov", "_tril"), factorize(values, _eps(spec.value))
        if found is None:
            raise ValueError(f"{name} must be {domain.description}, not {rounded.tolist()}.")
        self._raw_domains[stored] = KEYS[domain.description]
        if learned:
            for key, part in self._encoded(name, stored, found).items():
                self._hold(key, _values.read(part))
            raw: Any = self._buffers.pop(f"raw_{stored}")
            self._parameters[f"raw_{stored}"] = nn.Parameter(raw)
            return
        if tensor is not None and domain is COVARIANCE:
            tensor, excess = with_derivatives(found, tensor)
            if excess is not None:
                self._excess[stored] = excess
        self._hold(stored, found.tril, tensor)

    def _rounded(self, values: np.ndarray) -> np.ndarray:
        wide = self._buffers["_placement"].dtype == torch.float64  # type: ignore[union-attr]
        return values.astype(np.float64 if wide else np.float32)

    def _hold(self, key: str, values: np.ndarray, tensor: Tensor | None = None) -> None:
        """Make a buffer of float64 `values`, or of the `tensor` that has them and their graph."""
        self._wide_digits[key], placement = values, self._buffers["_placement"]
        if tensor is None:
            self._buffers[key] = torch.from_numpy(self._rounded(values)).to(placement)
        else:
            # Loading a state_dict writes in place, which must not reach the caller's tensor.
            self._buffers[key] = tensor.to(placement, copy=not tensor.requires_grad)

    def _constant(self, key: str, values: np.ndarray) -> None:
        """A buffer that no `state_dict` holds."""
        self._hold(key, values)
        self._non_persistent_buffers_set.add(key)

    def _encoded(self, name: str, stored: str, value: Factor) -> dict[str, Tensor]:
        """The tensors behind a learned parameter."""
        tensor, rank = torch.from_numpy(value.tril), value.rank
        if rank:
            raw = tensor.new_zeros((*tensor.shape[:-2], rank, rank))
            return {f"raw_{stored}": raw, f"support_{stored}": tensor[..., :rank]}
        raw = DOMAINS[self._raw_domains[stored]].to_raw(tensor)
        if not np.isfinite(_values.read(raw)).all():
            raise ValueError(f"{name} is singular or on its boundary, so it cannot be learned.")
        return {f"raw_{stored}": raw}

    def _decoded(self, stored: str, raw: Tensor, support: Tensor | None) -> Tensor:
        value = super()._from_raw(stored, raw)
        if support is None:
            return value
        return nn.functional.pad(
            product(support, value), (0, support.shape[-2] - support.shape[-1])
        )

    def _from_raw(self, name: str, raw: Tensor) -> Tensor:
        return self._decoded(name, raw, self._buffers.get(f"support_{name}"))

    def _to_raw(self, name: str, value: Tensor) -> Tensor:
        if f"support_{name}" in self._buffers:
            raise ValueError(f"{name} is singular and cannot be set. Make a new model.")
        return super()._to_raw(name, value)

    def __getattr__(self, name: str) -> Any:
        buffers = vars(self).get("_buffers", {})
        return buffers[name] if name in buffers else super().__getattr__(name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed = {_RENAMED.get(name, name): value for name, value in state.items()}
        super().__setstate__({"_wide_digits": {}, "_excess": {}, **renamed})

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        for name in self._raw_domains:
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
                    self._wide_digits[key] = _values.read(tensor).copy()
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _converted(self, name: str, frozen: Any, raw: Any, support: Any) -> dict[str, Tensor]:
        """A parameter that was saved in one form, in the form in which this model holds it."""
        value = frozen if raw is None else self._decoded(name, raw, support)
        if name in self._buffers:
            return {name: value}
        values, factor = np.array(_values.read(value), np.float64), None
        if f"support_{name}" in self._buffers:
            factor = factorize(values @ values.swapaxes(-1, -2), _eps(value))
        encoded = self._encoded(f"The saved {name}", name, factor or Factor(values))
        return {key: tensor.to(value) for key, tensor in encoded.items()}


def _given(name: str, spec: Spec) -> tuple[np.ndarray, Tensor | None]:
    """An argument's values in float64, and its tensor if that may be part of a graph."""
    # NumPy is several times quicker than torch on arrays as small as these.
    if _is_plain(spec.value):
        with contextlib.suppress(ValueError):
            return np.array(spec.value, np.float64, order="C", ndmin=spec.min_axes), None
    tensor = _data.as_tensor(name, spec.value)
    values = _values.read(tensor.double() if tensor.itemsize < 4 else tensor)
    values = np.array(values, np.float64, order="C", ndmin=spec.min_axes)
    if not (_derivatives.carried_by(tensor) or torch.jit.is_tracing()):
        return values, None
    return values, tensor.view(values.shape) if tensor.dim() < spec.min_axes else tensor


def _is_plain(value: Any) -> bool:
    if type(value) is np.ndarray:
        return value.dtype.kind in "fiu"
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float)


def _as_names(names: str | Collection[str]) -> Collection[str]:
    return [names] if isinstance(names, str) else names


def _eps(given: Any) -> float:
    """The relative rounding error of an argument as it was given."""
    if isinstance(given, list | tuple):
        return max(map(_eps, given))
    dtype = getattr(given, "dtype", None)
    return 2.0**-23 if dtype is torch.float32 or dtype == np.float32 else 2.0**-52
