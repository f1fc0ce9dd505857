"""Writes a recipe, by logging the operations on constants while a step is traced.

A recipe is right only if Python would take the same path again. So whatever Python learns from a
tensor by an operation, such as `item`, is a condition of the recipe; and if it learns anything in
another way, such as `tolist`, there is no recipe.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsr._compiled.record._dummies import Traced
from torchsr._compiled.record._format import Ref
from torchsr._compiled.record._operation_kinds import Kind
from torchsr._compiled.record._recorder import Mark, Recorder, written_by
from torchsr._compiled.reuse._recipe import Operation, Recipe, Slot, found_in, outline
from torchsr._core import _torch_internals
from torchsr._core._torch_internals import storage_address

# Recipes outlive their models, so one that would hold a large table is not made.
_MOST_BYTES = 1 << 18
# These reveal at most a tensor's metadata.
_HARMLESS = {
    *("shape", "size", "dim", "ndim", "ndimension", "numel", "nelement", "__len__", "stride"),
    *("storage_offset", "is_contiguous", "dtype", "result_type", "itemsize", "element_size"),
    *("is_floating_point", "is_complex", "device", "is_cpu", "is_cuda", "is_meta", "layout"),
    *("is_sparse", "is_nested", "is_inference", "requires_grad", "is_leaf"),
    *("__setitem__", "_linalg_check_errors", "_cdata"),
}
# These read a value through an operation that is logged, except within `Tensor([a, b])`.
_READING = {"item", "equal", "allclose", "is_nonzero", "__bool__", "__float__", "__int__"}
# These return a tensor, but reveal something that no logged operation shows.
_TELLING = {"apply_", "map_", "map2_", "grad", "_grad", "_base"}


class RecipeWriter(Recorder):
    """A recorder that also makes a recipe. It must record within its `lookout()`."""

    def __init__(self, leaves: Sequence[Tensor], watch_gradients: bool) -> None:
        super().__init__(watch_gradients, locate=False)
        self._num_leaves, self._tensors = len(leaves), list(leaves)
        self._slots = {id(leaf): Slot(place) for place, leaf in enumerate(leaves)}
        # By storage: what is given, what the step made for itself, and what of that it wrote to.
        self._given = set(map(storage_address, leaves))
        self._own: set[int] = set()
        self._written: set[int] = set()
        self._operations: list[Operation] = []
        self._sources: list[int] = []
        self._pinned: dict[int, bytes] = {}
        self._is_sound = self._is_differentiable = True
        self._num_lifted = 0
        # The tensors that would need a gradient if the recipe were played.
        self._carrying = {id(leaf) for leaf in leaves if leaf.requires_grad}

    def lookout(self) -> TorchFunctionMode:
        return _Lookout(self._overseen)

    def recipe(self) -> Recipe | None:
        """All that was recorded so far; None if playing it might not be the same as tracing."""
        if not self._is_sound:
            return None
        storages, varying = list(map(storage_address, self._tensors)), self._given | self._written
        operations, constants, needed = [], self.constants.copy(), set(self._sources)
        for operation in self._operations:
            read = list(found_in([*operation.args, *operation.kwargs.values()], Slot))
            if any(storages[slot] in varying for slot in (*read, *operation.results)):
                operations.append(operation)
                needed.update(read)
                varying.update(storages[slot] for slot in operation.results)
                if operation.op is None:
                    constants[operation.expected] = b""
        fixed = [
            tensor.detach() if slot in needed and storages[slot] not in varying else None
            for slot, tensor in enumerate(self._tensors)
        ][self._num_leaves :]
        held = [tensor.untyped_storage().nbytes() for tensor in fixed if tensor is not None]
        held += [len(repr(operation.expected)) for operation in operations]
        if sum(held) + sum(map(len, [*constants, *self._pinned.values()])) > _MOST_BYTES:
            return None
        sources, pinned = self._sources.copy(), self._pinned.copy()
        return Recipe(operations, fixed, constants, sources, pinned, self._is_differentiable)

    def ref(self, tensor: Tensor) -> Ref:
        with _torch_internals.without_function_modes():
            ref = super().ref(tensor)
            self._is_differentiable &= ref.storage >= 0 or self._is_explained(tensor)
        if ref.storage < 0:
            self._sources.append(slot := self._slot(tensor))
            self._operations.append(Operation(None, (slot,), {}, False, (), ~ref.storage))
        return ref

    def rewind(self, mark: Mark) -> None:
        super().rewind(mark)
        del self._sources[mark.constants :]
        self._pinned = {n: values for n, values in self._pinned.items() if n < mark.constants}
        # The operations stay, since a cache may have kept their results. Only the copies go.
        self._operations = [
            each for each in self._operations if each.op or each.expected < mark.constants
        ]

    def _constant(
        self, op: Any, name: str, kind: Kind, args: Any, kwargs: Any, tensors: list[Tensor]
    ) -> Any:
        was_sound, self._is_sound = self._is_sound, False  # The model may catch an error.
        result = super()._constant(op, name, kind, args, kwargs, tensors)
        self._is_sound = was_sound and op.namespace == "aten"
        with _torch_internals.without_function_modes():
            made = list(found_in([result]))
            if not all(each.is_cpu and each.layout is torch.strided for each in made):
                self._is_sound = False
            elif kind is Kind.SHAPE_ONLY and id(result) not in self._slots:
                self._note_fresh(result)
                self._num_lifted += name == "lift_fresh"
            else:
                self._note(op, args, kwargs, result)
                if torch.is_grad_enabled() and name != "detach":
                    self._is_differentiable &= all(map(self._is_explained, tensors))
                    if any(each.requires_grad for each in tensors):
                        bases = [each._base for each in made if op._schema.is_mutable]
                        self._carrying.update(map(id, [*made, *bases]))
        return result

    def _is_explained(self, tensor: Tensor) -> bool:
        """Whether the recipe's operations account for a tensor's need of a gradient."""
        # A view that was made under `no_grad`, as in a law's `sample`, only seems to need one.
        if tensor.grad_fn is None and tensor._base is not None:
            return True
        return id(tensor) in self._carrying or not (tensor.requires_grad and self.is_forward)

    def _whole(self, tensor: Tensor) -> Tensor:
        whole = super()._whole(tensor)
        self._note(torch.ops.aten.as_strided.default, (tensor, whole.shape, [1], 0), {}, whole)
        self._note_write(whole)
        return whole

    def _with_fixed_values(self, name: str, args: Any, encoded: tuple) -> tuple:
        encoded = super()._with_fixed_values(name, args, encoded)
        for ref in found_in(encoded, Ref):
            if ref.values is not None:
                self._pinned[~ref.storage] = ref.values
        return encoded

    def _note(self, op: Any, args: Any, kwargs: Any, result: Any) -> None:
        for tensor in written_by(op, args, kwargs):
            self._note_write(tensor)
        slots = tuple(map(self._slots_for, args))
        keywords = {key: self._slots_for(value) for key, value in kwargs.items()}
        results = tuple(map(self._add, found_in([result])))
        self._operations.append(
            Operation(op, slots, keywords, torch.is_grad_enabled(), results, outline(result))
        )

    def _note_fresh(self, tensor: Tensor) -> None:
        """A tensor that was made from numbers and shapes is noted as a copy of a spare one."""
        spare = tensor.clone()
        self._is_sound &= spare.stride() == tensor.stride() and not tensor.storage_offset()
        self._add(spare)
        self._note(torch.ops.aten.clone.default, (spare,), {}, tensor)
        if storage_address(tensor) not in self._own:  # The recipe must not keep a user's array.
            self._written.add(storage_address(tensor))

    def _note_write(self, tensor: Tensor) -> None:
        self._written.add(storage := storage_address(tensor))
        self._is_sound &= storage in self._own

    def _add(self, tensor: Tensor) -> Slot:
        storage = storage_address(tensor)
        # One that cannot be resized is NumPy's, through which it can be read.
        if storage not in self._given and tensor.untyped_storage().resizable():
            self._own.add(storage)
        slot = self._slots[id(tensor)] = Slot(len(self._tensors))
        self._tensors.append(tensor)
        return slot

    def _slot(self, tensor: Tensor) -> Slot:
        self._is_sound &= id(tensor) in self._slots
        return self._slots.get(id(tensor), Slot(0))

    def _slots_for(self, argument: Any) -> Any:
        if isinstance(argument, list | tuple):
            return list(map(self._slots_for, argument))
        return self._slot(argument) if isinstance(argument, Tensor) else argument

    def _overseen(self, func: Any, args: Any, kwargs: Any) -> Any:
        """Call a torch function, and give up the recipe if it leaks values to Python unlogged."""
        lifted, noted = self._num_lifted, len(self._operations)
        result = func(*args, **kwargs)
        name, given = getattr(func, "__name__", ""), [*args, *kwargs.values()]
        name = func.__self__.__name__ if name == "__get__" else name.partition(".")[0]
        if self._num_lifted > lifted:
            # As in `torch.tensor([a, b])`, which reads the items with all modes switched off.
            listed = found_in(each for each in given if not isinstance(each, Tensor))
            self._is_sound &= not any(map(self._may_vary, listed))
        if name in ("detach_", "requires_grad_"):  # No operation shows these.
            self._is_differentiable &= type(args[0]) is Traced
        parts = result if isinstance(result, list | tuple) else [result]
        is_silent = any(isinstance(part, Tensor) for part in parts) or result is NotImplemented
        is_silent |= name in _READING and len(self._operations) > noted
        is_silent &= name not in _TELLING or func is torch.autograd.grad
        if not (is_silent or name in _HARMLESS):
            self._is_sound &= not any(map(self._may_vary, found_in(given)))
        return result

    def _may_vary(self, tensor: Tensor) -> bool:
        """Whether its values may differ in a replay. The fingerprint fixes non-float leaves."""
        is_leaf = self._slots.get(id(tensor), self._num_leaves) < self._num_leaves
        return type(tensor) is not Traced and (not is_leaf or tensor.is_floating_point())


class _Lookout(TorchFunctionMode):
    """A function mode that routes each of torch's calls through `call`."""

    def __init__(self, call: Callable[[Any, Any, Any], Any]) -> None:
        self._call = call

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self._call(func, args, kwargs or {})
