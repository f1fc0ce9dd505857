"""Parameters that stay within a constraint while they are learned."""

from collections.abc import Callable
from typing import Any, NoReturn, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import constraints, transform_to
from torch.distributions.constraints import Constraint

from torchsr._core import _checks, _data, _domains, _graphs, _values

__all__ = ["Parameter"]

_ONLY_DECLARED = (
    "A torchsr.Parameter is only a declaration. Assign it to an attribute of a StateSpaceModel, "
    "and read that. In other modules, use nn.Parameter."
)


class Parameter:
    """Declares a constrained parameter of a `StateSpaceModel`.

    After `self.beta = Parameter(0.5, constraints.positive)`, `self.beta` reads as a positive
    tensor. What is stored and trained is the unconstrained `nn.Parameter` `self.raw_beta`.
    `model.beta = 0.7` sets it, and `model.raw_beta.requires_grad_(False)` freezes it.

    Args:
        value: the initial value: a number, a tensor, or anything that converts to one. It must lie
            strictly inside the constraint.
        constraint: any of `torch.distributions.constraints` that `transform_to` supports.
    """

    def __init__(self, value: Any, constraint: Constraint = constraints.real) -> None:
        _checks.instance("constraint", constraint, Constraint)
        try:
            transform_to(constraint)
        except NotImplementedError:
            raise ValueError(
                f"Torch has no map from the real numbers onto {constraint}. For a count, declare "
                "a positive parameter and round it in the model."
            ) from None
        is_real = isinstance(value, Tensor) and value.is_floating_point()
        self._like = value.new_empty(0) if is_real else None
        self._key = _domains.key_of(constraint)
        self._raw = _encoded("A Parameter", self._key, _data.as_tensor("value", value))

    def _refuse(self, *arguments: Any) -> NoReturn:
        raise TypeError(_ONLY_DECLARED)

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"{_ONLY_DECLARED} It has no `{name}`.")

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = _refuse
    __rtruediv__ = __matmul__ = __rmatmul__ = __pow__ = __neg__ = __getitem__ = _refuse

    @classmethod
    def __torch_function__(cls, *arguments: Any) -> NoReturn:
        raise TypeError(_ONLY_DECLARED)


class _Constrained(nn.Module):
    """A module whose attribute `<name>` is the constrained value of its parameter `raw_<name>`.

    `_raw_domains` maps those names to their constraints. A float32 module also keeps its initial
    values in float64, in `_wide_digits`, so that `.double()` can restore the full precision of
    every entry that has not changed since.
    """

    # Attributes that the compiled engine need not watch. A change in them would force a new trace.
    _unread_by_steps: tuple[str, ...] = ("_wide_digits",)

    def __getattr__(self, name: str) -> Any:
        held = self.__dict__
        if name in held.get("_raw_domains", ()):
            raw = held["_parameters"].get(f"raw_{name}")
            if raw is not None:
                return self._from_raw(name, raw)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, Parameter):
            _declare(self, name, value)
        elif _is_learned(self, name):
            _assign(self, name, value)
        else:
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if _is_learned(self, name):
            del self._raw_domains[name]
            name = f"raw_{name}"
        super().__delattr__(name)

    def _from_raw(self, name: str, raw: Tensor) -> Tensor:
        return _domains.of(self._raw_domains[name]).from_raw(raw)

    def _to_raw(self, name: str, value: Tensor) -> Tensor:
        return _encoded(name, self._raw_domains[name], value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def held(key: str) -> Any:
            return self._parameters.get(key, self._buffers.get(key))

        keys, known = (self.__dict__.get(name, {}) for name in ("_raw_domains", "_wide_digits"))
        narrow = [key for key in known if getattr(held(key), "dtype", None) == torch.float32]
        super()._apply(fn, recurse)
        keys.update({name: _domains.converted(key, fn) for name, key in keys.items()})
        for key in narrow:
            tensor, digits = held(key), known[key]
            if tensor.dtype != torch.float64 or tensor.shape != digits.shape:
                continue
            exact, now = torch.from_numpy(digits).to(tensor.device), tensor.detach()
            lost = torch.where(now == exact.float(), exact - now, 0)
            if key in self._parameters:
                tensor.data = now + lost
            else:
                self._buffers[key] = tensor + lost
        return self


def _is_learned(module: nn.Module, name: str) -> bool:
    held = module.__dict__
    return name in held.get("_raw_domains", ()) and f"raw_{name}" in held["_parameters"]


def _encoded(name: str, key: str | Constraint, value: Tensor) -> Tensor:
    """The unconstrained form of `value`, in float64 on the CPU."""
    key = _domains.converted(key, lambda bound: bound.detach().cpu().double())
    domain, value = _domains.of(key), value.detach().cpu().double()
    if value.dim() < getattr(key, "event_dim", 0) or not domain.contains(value.numpy()).all():
        raise ValueError(f"{name} must be {domain.description}, not {value.tolist()}.")
    raw = domain.to_raw(value)
    # Torch maps an interval's end to a finite raw number, but the gradient vanishes there.
    bounds = (getattr(key, end, np.nan) for end in ("lower_bound", "upper_bound"))
    if not raw.isfinite().all() or any((value == bound).any() for bound in bounds):
        raise ValueError(
            f"{name} is on its boundary at {value.tolist()}, where it cannot be learned. Start "
            "a little inside, or keep it in a buffer."
        )
    return raw


def _declare(module: _Constrained, name: str, parameter: Parameter) -> None:
    if "_parameters" not in module.__dict__:
        raise AttributeError("Call super().__init__() before you declare a Parameter.")
    if hasattr(type(module), name):
        raise AttributeError(f"`{name}` is taken by a method or a class attribute of the model.")
    if hasattr(module, name):
        delattr(module, name)
    like = module._placement if parameter._like is None else parameter._like
    setattr(module, f"raw_{name}", nn.Parameter(parameter._raw.to(like, copy=True)))
    key = _domains.converted(parameter._key, lambda bound: bound.detach().to(like))
    module.__dict__.setdefault("_raw_domains", {})[name] = key
    module.__dict__.setdefault("_wide_digits", {})[f"raw_{name}"] = _values.read(parameter._raw)


def _assign(module: _Constrained, name: str, value: Any) -> None:
    """Set a parameter's value in place, so that an existing optimiser goes on training it."""
    value, shape = _data.as_tensor(name, value), getattr(module, name).shape
    if not _checks.broadcasts_to(value.shape, shape):
        raise ValueError(
            f"{name} has shape {list(shape)}, not {list(value.shape)}. To change that, assign a "
            "new torchsr.Parameter."
        )
    if value.requires_grad and torch.is_grad_enabled():
        edges: Any = _graphs.since(0, [value])[1]
        sources = [edge.node.variable for edge in edges] or [value]
        if not set(sources) <= set(module.parameters()):
            raise ValueError(
                f"Setting `{name}` copies the values, so their gradient would be lost. If that is "
                f"meant, detach() them. Otherwise `del model.{name}` first."
            )
    raw = module._to_raw(name, value.expand(shape))
    with torch.no_grad():
        module._parameters[f"raw_{name}"].copy_(raw)  # type: ignore[union-attr]
    module._wide_digits[f"raw_{name}"] = _values.read(raw)
