"""Proves that what a method computes is affine in the state, by following every operation.

Evaluating it at some points could not: `clamp(x, max=1e9)` is affine wherever one is likely to
look. Here a tensor is constant, affine or neither, and an operation that is not known to keep it
affine makes it neither. The verdict belongs to a tensor's memory, so it holds through views and
in-place writes.
"""

import contextlib
import functools
from collections.abc import Iterator
from types import MethodType
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsr._core import _torch_internals
from torchsr._core._modes import ThreadMode
from torchsr._core._torch_internals import pytree

AFFINE = "affine"

# Affine in all of their real arguments at once.
_SUMS = """
    _to_copy _unsafe_view add alias_copy avg_pool1d avg_pool2d block_diag cat clone constant_pad_nd
    copy cumsum diag_embed diagonal_copy diagonal_scatter embedding expand_copy fill flip gather
    index index_add index_copy index_fill index_put _index_put_impl index_select masked_fill
    masked_scatter masked_select mean neg permute_copy reflection_pad1d repeat replication_pad1d
    roll rsub scatter scatter_add select_copy select_scatter slice_copy slice_scatter stack sub sum
    take trace tril triu view_copy where squeeze unsqueeze t transpose detach zero
"""
# Affine unless the arguments in both of these places depend on the state.
_PRODUCTS = {
    **dict.fromkeys(["mul", "mm", "bmm", "mv", "dot", "linalg_cross", "convolution"], (0, 1)),
    **dict.fromkeys(["addmm", "addmv", "addbmm", "baddbmm", "addr", "addcmul"], (1, 2)),
}
# Affine unless the argument in this place depends on the state.
_QUOTIENTS = {"div": 1, "addcdiv": 2, "lerp": 2, "cholesky_solve": 1}
_QUOTIENTS |= {"linalg_solve_triangular": 0, "_linalg_solve_ex": 0, "linalg_lu_solve": 0}
# These take only a tensor's shape. The last is torch's validation, which can only raise.
_BLIND = """
    empty_like full_like ones_like zeros_like new_empty new_empty_strided new_full new_ones
    new_zeros _new_zeros_with_same_feature_meta _is_all_true
"""
_SUM_NAMES, _BLIND_NAMES = frozenset(_SUMS.split()), frozenset(_BLIND.split())
# These hand values to Python with no operation to see.
_EXITS = {"numpy", "tolist", "__array__", "__dlpack__", "data_ptr", "untyped_storage", "apply_"}


class Affinity(ThreadMode):
    """Follows the tensors `x` through whatever runs `watching`.

    Attributes:
        drew: whether that made a random draw.
        read: whether it took a value that depends on `x` out of torch, as `if x > 0` does.
    """

    def __init__(self, x: list[Tensor]) -> None:
        self.drew = self.read = False
        # The tensors are kept so that no other takes their memory.
        self._verdicts = {_memory(tensor): (AFFINE, tensor) for tensor in x}

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        if _torch_internals.compiler_is_loaded():
            # Inside a compiled network, the compiler would try to trace the handler itself.
            vars(self)["__torch_dispatch__"] = MethodType(_untraced(), self)
        with _Exits(self), self:
            yield

    def verdict(self, value: Any) -> str | None:
        """None for a constant, `AFFINE`, or else the operation that made it neither."""
        if not isinstance(value, Tensor):
            return None
        return self._verdicts.get(_memory(value), (None,))[0]

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        # In inference mode, `linear` and its like arrive whole.
        if torch.is_inference_mode_enabled():
            with self:
                if (result := op.decompose(*args, **kwargs)) is not NotImplemented:
                    return result
        result = op(*args, **kwargs)
        self.drew |= torch.Tag.nondeterministic_seeded in op.tags
        name = op.overloadpacket.__name__.removesuffix("_")
        given = [
            found for arg in pytree.tree_leaves((args, kwargs)) if (found := self.verdict(arg))
        ]
        if not given or name in _BLIND_NAMES or _is_times_zero(op, args):
            return result
        self.read |= torch.Tag.data_dependent_output in op.tags
        verdict = next((found for found in given if found != AFFINE), AFFINE)
        # A shape that depends on the state would pass for a constant.
        self.read |= verdict != AFFINE and torch.Tag.dynamic_output_shape in op.tags
        self.read |= name == "nonzero"
        is_view = op.is_view and op is not torch.ops.aten.view.dtype
        if verdict == AFFINE and not (is_view or self._is_affine(name, args, kwargs)):
            verdict = name
        # Some operations write to an argument, and return nothing.
        written = args[0] if result is None and op._schema.is_mutable else result
        for tensor in pytree.tree_leaves(written):
            if isinstance(tensor, Tensor):
                rounded = verdict == AFFINE and tensor.dtype not in (torch.float32, torch.float64)
                found = f"a conversion to {tensor.dtype}" if rounded else verdict
                self._verdicts[_memory(tensor)] = found, tensor
        return result

    def _is_affine(self, name: str, args: Any, kwargs: Any) -> bool:
        if name in _PRODUCTS:
            return not all(self.verdict(args[place]) for place in _PRODUCTS[name])
        if name in _QUOTIENTS:
            return not (self.verdict(args[_QUOTIENTS[name]]) or kwargs.get("rounding_mode"))
        if name == "pow":
            return not isinstance(args[1], Tensor) and args[1] == 1
        return name in _SUM_NAMES and "reduce" not in kwargs


class _Exits(TorchFunctionMode):
    def __init__(self, affinity: Affinity) -> None:
        self._affinity = affinity

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        leaving = args[:1] if name in _EXITS else ()
        if name in ("tensor", "as_tensor", "asarray", "new_tensor"):
            # A list of tensors is copied number by number.
            leaving = pytree.tree_leaves([arg for arg in args if isinstance(arg, list | tuple)])
        self._affinity.read |= any(map(self._affinity.verdict, leaving))
        return func(*args, **(kwargs or {}))


@functools.cache
def _untraced() -> Any:
    return torch.compiler.disable(Affinity.__torch_dispatch__)


def _is_times_zero(op: Any, args: Any) -> bool:
    """`0 * x + scale` is a common way to give a constant the state's shape."""
    return op.overloadpacket is torch.ops.aten.mul and type(args[1]) in (int, float) and not args[1]


def _memory(tensor: Tensor) -> int:
    tensor = _torch_internals.unwrapped(tensor)[0]
    if tensor.layout != torch.strided:
        return id(tensor)
    with _torch_internals.without_function_modes():
        return tensor.untyped_storage()._cdata
