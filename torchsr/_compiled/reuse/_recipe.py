"""The operations that lead from a model's tensors, its *leaves*, to a step's constants.

Played on other leaves of the same form, a recipe gives the constants that a new trace would, with
none of the model's Python.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsr._compiled.record._bytes import bytes_of


class Slot(int):
    """Stands for a tensor in a recipe, by its index among the leaves and the intermediates."""


class Operation(NamedTuple):
    """A call of torch's `op`. If that is None, it stores `args[0]` as constant number `expected`.

    Attributes:
        results: the slots for the tensors that it gives.
        expected: the `outline` of its result.
    """

    op: Any
    args: tuple
    kwargs: dict[str, Any]
    has_grad: bool
    results: tuple[int, ...]
    expected: Any


class Played(NamedTuple):
    """The result of a recipe: each constant's bytes, and the tensor that they were copied from."""

    constants: list[bytes]
    tensors: list[Tensor]


class Recipe(NamedTuple):
    """Made by `RecipeWriter`. It holds none of the model's tensors.

    Attributes:
        fixed: for the slots after the leaves, the tensors that do not depend on those.
        sources: each constant's slot.
        pinned: the constants that are part of the record, as indices are.
        is_differentiable: false if a gradient passes where no operation shows it, as through an
            `autograd.Function`.
    """

    operations: list[Operation]
    fixed: list[Tensor | None]
    constants: list[bytes]
    sources: list[int]
    pinned: dict[int, bytes]
    is_differentiable: bool

    def play(self, leaves: Sequence[Tensor], with_gradients: bool = False) -> Played | None:
        """None if the step would go another way, or raise, with these leaves.

        With gradients, each operation runs in the grad mode in which it was written down.
        """
        if with_gradients and not self.is_differentiable:
            return None
        slots: list[Any] = [*leaves, *self.fixed]
        constants = self.constants.copy()
        with torch.set_grad_enabled(False):
            for op, args, kwargs, has_grad, results, expected in self.operations:
                if op is None:
                    constants[expected] = bytes_of(slots[args[0]])
                    continue
                if with_gradients and has_grad != torch.is_grad_enabled():
                    torch.set_grad_enabled(has_grad)
                if kwargs:
                    kwargs = dict(zip(kwargs, _filled(kwargs.values(), slots), strict=True))
                try:
                    result = op(*_filled(args, slots), **kwargs)
                except Exception:
                    return None
                # The usual result, a real tensor, is outlined by its shape. It takes a short cut.
                if type(expected) is torch.Size and result.shape == expected:
                    slots[results[0]] = result
                    continue
                if outline(result) != expected:
                    return None
                for slot, tensor in zip(results, found_in([result]), strict=True):
                    slots[slot] = tensor
        if any(constants[number] != values for number, values in self.pinned.items()):
            return None
        return Played(constants, [slots[slot] for slot in self.sources])


def _filled(arguments: Any, slots: list[Any]) -> list[Any]:
    return [
        slots[each] if type(each) is Slot else _filled(each, slots) if type(each) is list else each
        for each in arguments
    ]


def outline(result: Any) -> Any:
    """What Python could have learnt from a result, which must be the same in a replay.

    For integer tensors that includes the values, since torch reads them unseen as sizes or indices.
    """
    if isinstance(result, Tensor):
        is_hidden = result.is_floating_point() or result.is_complex() or result.dtype == torch.bool
        return result.shape if is_hidden else (result.shape, bytes_of(result))
    return list(map(outline, result)) if isinstance(result, list | tuple) else repr(result)


def found_in(things: Any, kind: type = Tensor) -> Iterator[Any]:
    """The instances of `kind` among `things`, at any depth of nested sequences."""
    for thing in things:
        if isinstance(thing, kind):
            yield thing
        elif isinstance(thing, Sequence) and not isinstance(thing, str | bytes):
            yield from found_in(thing, kind)
