"""The base class of all results, which lets them be moved, detached and saved."""

from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torchsr._core._torch_internals import pytree

_FORMAT = 3


class Record:
    """The base of the results: a frozen set of tensors that can be moved, detached and saved."""

    def detach(self) -> Self:
        """A copy whose tensors are detached from the autograd graph."""
        return pytree.tree_map(Tensor.detach, self)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """A copy with `Tensor.to` applied to every tensor. Integer tensors keep their dtype."""

        def move(tensor: Tensor) -> Tensor:
            if tensor.is_floating_point():
                return tensor.to(*args, **kwargs)
            return tensor.to(tensor.new_empty(0).float().to(*args, **kwargs).device)

        return pytree.tree_map(move, self)

    @classmethod
    def _of(cls, **fields: Any) -> Self:
        """Make a record without calling its constructor, which is slow enough to show in `step`."""
        record = object.__new__(cls)
        vars(record).update(fields)
        return record

    def __getstate__(self) -> dict[str, Any]:
        # A view would drag all of its storage into the file.
        return {"format": _FORMAT, **vars(pytree.tree_map(_compact, self))}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        # Each format has only added fields, and a record without them reads their defaults.
        if stored.get("format") not in range(1, _FORMAT + 1):
            raise ValueError(
                f"This {type(self).__name__} was saved in format {stored.get('format')}, and this "
                f"torchsr reads formats up to {_FORMAT}. Upgrade torchsr."
            )
        vars(self).update({name: value for name, value in stored.items() if name != "format"})


def _compact(tensor: Tensor) -> Tensor:
    return tensor.detach().clone()


_R = TypeVar("_R", bound=Record)


def registered(cls: type[_R]) -> type[_R]:
    """Register a record for `weights_only` loading, and as a pytree, so DDP finds its tensors."""

    def flatten(record: _R) -> tuple[list[Any], Any]:
        fields = vars(record)
        nested = {name: v for name, v in fields.items() if isinstance(v, Tensor | Record | dict)}
        plain = tuple((name, value) for name, value in fields.items() if name not in nested)
        return list(nested.values()), (tuple(nested), plain)

    def unflatten(values: Any, context: Any) -> _R:
        names, plain = context
        # Not by the constructor, which would check the values and work on them.
        return cls._of(**dict(zip(names, values, strict=True)), **dict(plain))

    pytree.register_pytree_node(cls, flatten, unflatten)
    torch.serialization.add_safe_globals([cls])
    return cls
