"""Follows which series' draws each element of a tensor was computed from, while a program runs.

It follows operations and not values, so it also sees a link between series that only rare draws
would reveal. Whatever it cannot follow counts as a link.
"""

import contextlib
import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsr._core import _frames, _torch_internals
from torchsr._core._modes import ThreadMode
from torchsr._core._torch_internals import pytree
from torchsr.pyro._functions import _ownership_rules
from torchsr.pyro._functions._ownership_rules import NOBODY, SEVERAL

# These hand a tensor's values to Python without an operation that could be followed.
_EXPORTS = {
    *("tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "untyped_storage"),
    *("__reduce_ex__", "__deepcopy__", "apply_", "map_"),
}
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor"}
# Distributions read numbers so, but only to check them, or to end a rejection sampler's loop.
_READS = {"item", "__bool__", "__int__", "__float__"}


class Ownership(ThreadMode):
    """Gives each element an owner: the number of one series, or `NOBODY`, or `SEVERAL`.

    Attributes:
        escape: the first operation that handed a draw to Python, after which anything may depend
            on any series.
        unknown: the first operation that had no rule.
        is_only_checking: whether the running call may read a draw and yet be no escape.
    """

    def __init__(self) -> None:
        # Owners are laid out as the memory is, so views and writes in place need no rules.
        self._by_storage: weakref.WeakKeyDictionary[Any, Tensor] = weakref.WeakKeyDictionary()
        self.escape: str | None = None
        self.unknown: str | None = None
        self.is_only_checking = False

    @contextlib.contextmanager
    def following(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if _torch_internals.compiler_is_loaded():  # A compiled network hides its operations.
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            with self, _Calls(self):
                yield

    def has_draws(self, tensor: Tensor) -> bool:
        """Whether its memory holds anything that came from a draw."""
        return _storage(tensor) in self._by_storage

    def owners(self, tensor: Tensor) -> Tensor:
        """Integers of the tensor's shape."""
        with _unseen():
            if not self.has_draws(tensor):
                return _filled((), NOBODY, tensor).expand(tensor.shape)
            memory = self._by_storage[_storage(tensor)]
            if len(memory) != _length(tensor):  # The memory is being read as another dtype.
                return _filled((), SEVERAL, tensor).expand(tensor.shape)
            return memory.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def assign(self, tensor: Tensor, owners: Tensor) -> None:
        """`owners` must broadcast to the tensor's shape."""
        with _unseen():
            if not self.has_draws(tensor):
                self._by_storage[_storage(tensor)] = _filled((_length(tensor),), NOBODY, tensor)
            self.owners(tensor).copy_(owners)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        inputs = _tensors_in((args, kwargs))
        if not any(map(self.has_draws, inputs)):
            return op(*args, **kwargs)
        if _torch_internals.is_composite(op):  # Under inference mode these arrive whole.
            with self:
                return _torch_internals.run_composite(op, *args, **kwargs)
        result = op(*args, **kwargs)
        if op.is_view:
            return result
        call = _ownership_rules.Call(op, args, kwargs, self.owners)
        if call.tells_python() and not self.is_only_checking:
            self.escape = self.escape or call.name
        written = _tensors_in(result)
        if op._schema.is_mutable:
            written = [] if torch.Tag.inplace_view in op.tags else call.targets(written)
        else:
            old = [_storage(tensor) for tensor in inputs]
            written = [new for new in written if not any(_storage(new) is each for each in old)]
        for tensor in written:
            owners = call.owners_of_result(tensor)
            if owners is None:
                self.unknown, owners = self.unknown or call.name, _filled((), SEVERAL, tensor)
            self.assign(tensor, owners)
        return result


class _Calls(TorchFunctionMode):
    """Sees the ways out of torch that are no operations, and who makes each call."""

    def __init__(self, ownership: Ownership) -> None:
        self._ownership = ownership

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        ownership, name, kwargs = self._ownership, getattr(func, "__name__", ""), kwargs or {}
        exported = []
        if name in _EXPORTS:
            exported = args[:1]
        elif name in _CONSTRUCTORS:
            lists = [arg for arg in (*args, *kwargs.values()) if isinstance(arg, list | tuple)]
            exported = _tensors_in(lists)
        if any(map(ownership.has_draws, exported)):
            ownership.escape = ownership.escape or name
        ownership.is_only_checking = name in _READS and _frames.users_call() is None
        if name == "one_hot":  # Unless it must count the classes, it reads them to check them.
            classes = args[1] if len(args) > 1 else kwargs.get("num_classes", -1)
            ownership.is_only_checking = isinstance(classes, int) and classes > 0
        try:
            return func(*args, **kwargs)
        finally:
            ownership.is_only_checking = False


@contextlib.contextmanager
def _unseen() -> Iterator[None]:
    """Hides the work on owners from the modes that follow the program."""
    with _torch_internals.without_function_modes(), _torch_internals.without_dispatch_modes():
        yield


def _tensors_in(items: Any) -> list[Tensor]:
    return [item for item in pytree.tree_leaves(items) if isinstance(item, Tensor)]


def _storage(tensor: Tensor) -> Any:
    with _torch_internals.without_function_modes():
        return tensor.untyped_storage() if tensor.layout == torch.strided else None


def _length(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _filled(shape: tuple[int, ...], owner: int, like: Tensor) -> Tensor:
    return torch.full(shape, owner, dtype=torch.int32, device=like.device)
