"""Tracks which coordinates are angles, from a draw of `AngleNormal` to the returned state.

The filter needs to know, to give those coordinates a circular mean.
"""

from collections.abc import Iterable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

# These keep an angle an angle, in the same place on the last axis.
_ELEMENTWISE = {"add", "radd", "iadd", "sub", "rsub", "isub", "remainder", "mod", "where"}
_COPYING = {"clone", "contiguous", "to", "float", "double", "detach", "expand", "expand_as"}
_RESHAPING = {"getitem", "squeeze", "unsqueeze", "reshape", "view", "unbind", "split", "chunk"}


class Headings(TorchFunctionMode):
    """Knows, for each tensor made while it is active, which last coordinates are angles."""

    def __init__(self) -> None:
        self._marked: list[tuple[Tensor, tuple[int, ...]]] = []

    def mark(self, tensor: Tensor, angles: Iterable[int]) -> None:
        self._marked.append((tensor, tuple(sorted(set(angles)))))

    def of(self, value: Any) -> tuple[int, ...]:
        return next((angles for tensor, angles in self._marked[::-1] if tensor is value), ())

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result, name = func(*args, **kwargs), getattr(func, "__name__", "").strip("_")
        if name in ("cat", "concat", "concatenate", "stack"):
            if _axis(args, kwargs, 1) in (-1, result.dim() - 1):
                self._join(args[0] if args else kwargs["tensors"], result, name == "stack")
        elif name == "setitem":
            self._assign(*args)
        elif name in _ELEMENTWISE | _COPYING and isinstance(result, Tensor):
            alike = (arg for arg in args if self.of(arg) and _size(arg) == _size(result))
            self.mark(result, [index for arg in alike for index in self.of(arg)])
        elif name in _RESHAPING and args and self.of(args[0]):
            self._divide(name, args, kwargs, result)
        return result

    def _is_all_angles(self, value: Any) -> bool:
        return isinstance(value, Tensor) and len(self.of(value)) == _size(value)

    def _join(self, parts: Iterable[Tensor], whole: Tensor, stacked: bool) -> None:
        flags: list[bool] = []
        for part in parts:
            own = [index in self.of(part) for index in range(_size(part))]
            flags += [self._is_all_angles(part)] if stacked else own
        self.mark(whole, [index for index, flag in enumerate(flags) if flag])

    def _assign(self, target: Tensor, index: Any, value: Any) -> None:
        if (picked := _picked(target, index)) is not None:
            is_all = self._is_all_angles(value)
            new = [at for i, at in enumerate(picked) if is_all or i in self.of(value)]
            self.mark(target, [*new, *(at for at in self.of(target) if at not in picked)])

    def _divide(self, name: str, args: Any, kwargs: Any, result: Any) -> None:
        source, pieces = args[0], [result] if isinstance(result, Tensor) else result
        places: list[Any] = [()] * len(pieces)  # Each piece's coordinates in the source.
        if name == "getitem":
            places = [_picked(source, args[1]) or ()]
        elif name in ("unbind", "split", "chunk"):
            axis = _axis(args, kwargs, 1 if name == "unbind" else 2)
            if axis in (-1, source.dim() - 1):
                sizes = [1 if name == "unbind" else _size(piece) for piece in pieces]
                places = [range(sum(sizes[:i]), sum(sizes[: i + 1])) for i in range(len(sizes))]
        for piece, place in zip(pieces, places, strict=True):
            angles = [i for i, at in enumerate(place) if at in self.of(source)]
            is_all = self._is_all_angles(source) or 0 < len(angles) == len(place)
            self.mark(piece, range(_size(piece)) if is_all else angles)


def _size(tensor: Tensor) -> int:
    return tensor.shape[-1] if tensor.dim() else 1


def _axis(args: Any, kwargs: Any, position: int) -> int:
    return args[position] if len(args) > position else kwargs.get("dim", kwargs.get("axis", 0))


def _picked(tensor: Tensor, index: Any) -> range | None:
    """The last coordinates that `tensor[..., i]` or `tensor[..., i:j]` picks."""
    if not (isinstance(index, tuple) and len(index) == 2 and index[0] is ...):
        return None
    if not isinstance(index[1], int | slice):
        return None
    picked = range(_size(tensor))[index[1]]
    return range(picked, picked + 1) if isinstance(picked, int) else picked
