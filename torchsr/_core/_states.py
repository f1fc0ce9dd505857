"""States as users write them, a tensor or a dict of tensors, and as the engines hold them.

Resamplers and engines see one packed tensor, whose last axis has all entries end to end.
"""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsr._core import _weights

State = Tensor | dict[str, Tensor]

# The name of the only entry of a state that is a plain tensor.
UNNAMED = ""
# Entries that the library may carry beside the user's: a candidate's own parameters, its
# look-ahead, and the observation that it drew or a stand-in for that.
PARAMETERS, TILT, DRAWN, NOT_DRAWN = _EXTRAS = "(parameters)", "(tilt)", "(y)", "(no y)"
_WHOLE = "(state)"


def entries(x: Any) -> dict[str, Any]:
    """A state as a dict. A plain tensor becomes its one entry, `UNNAMED`."""
    return dict(x) if type(x) is not Tensor and isinstance(x, Mapping) else {UNNAMED: x}


def from_entries(parts: dict[str, Any]) -> Any:
    return parts.get(UNNAMED, parts)


def beside(x: Any, extras: dict[str, Any]) -> dict[str, Any]:
    """A named state with the user's state `x`, followed by the library's own entries `extras`."""
    return {**(x if isinstance(x, Mapping) else {_WHOLE: x}), **extras}


def users(x: Any) -> Any:
    """The user's part of a state: the inverse of `beside`."""
    if not isinstance(x, Mapping):
        return x
    return x[_WHOLE] if _WHOLE in x else {name: x[name] for name in x if name not in _EXTRAS}


def each(function: Callable[[Tensor], Tensor], x: State) -> State:
    """Apply `function` to the tensor, or to each entry."""
    return function(x) if isinstance(x, Tensor) else {name: function(v) for name, v in x.items()}


def at(paths: State, t: int) -> State:
    """Step `t` of states `[..., T, Dx]`."""
    return each(lambda entry: entry[..., t, :], paths)


def take(x: State, index: Tensor) -> State:
    """The particles `index` `[K, *batch]` of `x` `[M, *batch, Dx]`."""
    return each(lambda entry: _weights.take(entry, index), x)


def first(x: State) -> Tensor:
    """Some entry, for its leading axes."""
    return x if isinstance(x, Tensor) else next(iter(x.values()))


def in_role(points: State, role: str) -> dict[str, Tensor]:
    """The entries of one of the states that `Layout.for_roles` lays side by side."""
    held = entries(points).items()
    return {name.partition(" ")[2]: x for name, x in held if name.startswith(role)}


class Layout(NamedTuple):
    """The name, the size and the dtype of each entry of a state."""

    names: tuple[str, ...]
    sizes: tuple[int, ...]
    dtypes: tuple[torch.dtype, ...]

    @classmethod
    def of(cls, x: State) -> "Layout":
        if isinstance(x, Tensor):
            return cls((UNNAMED,), (x.shape[-1],), (x.dtype,))
        return cls(tuple(x), *zip(*((v.shape[-1], v.dtype) for v in x.values()), strict=True))

    @property
    def packed_dtype(self) -> torch.dtype:
        """Mixed entries are packed as float64, which holds integers up to 2⁵³ exactly."""
        return self.dtypes[0] if len(set(self.dtypes)) == 1 else torch.float64

    def for_roles(self, roles: tuple[str, ...]) -> "Layout":
        """The layout of a point that holds one such state for each of `roles`."""
        names = tuple(f"{role} {name}" for role in roles for name in self.names)
        return Layout(names, len(roles) * self.sizes, len(roles) * self.dtypes)

    def promoted(self, other: "Layout") -> "Layout":
        """A layout that holds the values of both."""
        return self._replace(dtypes=tuple(map(torch.promote_types, self.dtypes, other.dtypes)))

    def split(self, packed: Tensor) -> State:
        """The entries of `packed` `[..., Dx]`, in its own dtype."""
        if self.names == (UNNAMED,):
            return packed
        return dict(zip(self.names, packed.split(list(self.sizes), -1), strict=True))

    def unpack(self, packed: Tensor) -> State:
        if self.names == (UNNAMED,):
            return packed if packed.dtype == self.dtypes[0] else packed.to(self.dtypes[0])
        parts = zip(self.names, packed.split(list(self.sizes), -1), self.dtypes, strict=True)
        return {name: part.to(dtype) for name, part, dtype in parts}


def pack(x: State) -> Tensor:
    """`[..., Dx]` from entries that agree in their leading axes."""
    if isinstance(x, Tensor):
        return x
    dtype = Layout.of(x).packed_dtype
    return torch.cat([part.to(dtype) for part in x.values()], -1)


def holding_all(layouts: Iterable[Layout]) -> Layout:
    """A layout whose dtypes hold those of all, since an integer entry may become real later."""
    return functools.reduce(Layout.promoted, layouts)
