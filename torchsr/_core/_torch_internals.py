"""Every private part of torch that the library uses, so that a new torch breaks this file alone.

Each is looked up by name, since a release may lack it. Where public functions can do its job, or a
cautious answer costs only time, they take its place. Operations' schemas, a module's tables and the
attributes of torch's distributions are read where they are needed.
"""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn.modules import module as _module

from torchsr._core._torch_parts import find, has


def _assert_at_once(condition: Tensor, message: str) -> None:
    if not condition:
        raise RuntimeError(message)


def _common_factories() -> set[Any]:
    return {
        *(torch.tensor, torch.as_tensor, torch.asarray, torch.scalar_tensor),
        *(torch.empty, torch.zeros, torch.ones, torch.full, torch.eye),
        *(torch.arange, torch.linspace, torch.logspace),
        *(torch.rand, torch.randn, torch.randint, torch.randperm),
    }


_REGISTER = "torch.utils._pytree.register_pytree_node"
pytree = SimpleNamespace(
    register_pytree_node=find(_REGISTER, lambda *_: None),
    tree_leaves=find("torch.utils._pytree.tree_leaves"),
    # It would pass over a record that is not registered, so it fails along with that function.
    tree_map=find("torch.utils._pytree.tree_map" if has(_REGISTER) else _REGISTER),
    tree_map_only=find("torch.utils._pytree.tree_map_only"),
)
BatchNorm = find("torch.nn.modules.batchnorm._BatchNorm", torch.nn.BatchNorm1d.__base__)
assert_async = find("torch._assert_async", _assert_at_once)
factory_functions = find("torch.utils._device._device_constructors", _common_factories)

# Modes, which see each of torch's operations or functions.
if TYPE_CHECKING:
    DispatchMode = torch.utils._python_dispatch.TorchDispatchMode
    no_torch_function = torch._C._disabled_torch_function_impl
else:
    DispatchMode = find("torch.utils._python_dispatch.TorchDispatchMode", object)
    no_torch_function = find("torch._C._disabled_torch_function_impl")
dispatch_modes = find("torch.utils._python_dispatch._get_current_dispatch_mode_stack")
without_dispatch_modes = find("torch._C._DisableTorchDispatch")
without_function_modes = find("torch._C.DisableTorchFunction")
has_function_mode = find("torch._C._is_torch_function_mode_enabled", lambda: True)


class _EnteredModes(threading.local):
    """Enters and leaves modes by torch's own methods, which also set flags for all threads."""

    def __init__(self) -> None:
        self._modes: list[Any] = []

    def push(self, mode: Any) -> None:
        DispatchMode.__enter__(mode)
        self._modes.append(mode)

    def pop(self, key: None) -> None:
        DispatchMode.__exit__(self._modes.pop(), None, None, None)


_PUSH_AND_POP = "torch._C._push_on_torch_dispatch_stack", "torch._C._pop_torch_dispatch_stack"
_entered = _EnteredModes()
push_dispatch_mode, pop_dispatch_mode = (
    map(find, _PUSH_AND_POP) if has(*_PUSH_AND_POP) else (_entered.push, _entered.pop)
)

_num_dispatch_modes = find("torch._C._len_torch_dispatch_stack")
_function_modes = find("torch.overrides._get_current_function_mode_stack")
_push_function_mode = find("torch._C._push_on_torch_function_stack")
_pop_function_mode = find("torch._C._pop_torch_function_stack")
_function_state = find("torch._C._get_torch_function_state")
_set_function_state = find("torch._C._set_torch_function_state")
_set_forward_mode = find("torch._C._set_fwd_grad_enabled")
# On leaving it, this thread dispatches operations as it did on entering.
keeping_dispatch_keys = find("torch._C._PreserveDispatchKeyGuard")


def active_modes() -> list[Any]:
    """This thread's function modes, and then its dispatch modes."""
    if not (has_function_mode() or _num_dispatch_modes()):
        return []
    return [*_function_modes(), *dispatch_modes()]


def thread_modes() -> tuple:
    """What `set_thread_modes` needs to bring this thread back to where it is now."""
    gradients = torch.is_grad_enabled(), forward_mode_is_enabled()
    return _num_dispatch_modes(), _function_modes(), _function_state(), *gradients


def set_thread_modes(modes: tuple) -> None:
    num_dispatch_modes, function_modes, function_state, has_grad, has_forward_grad = modes
    while _num_dispatch_modes() > num_dispatch_modes:
        pop_dispatch_mode(None)
    for _ in _function_modes():
        _pop_function_mode()
    torch.set_grad_enabled(has_grad)
    _set_forward_mode(has_forward_grad)
    _set_function_state(function_state)
    for mode in function_modes:
        _push_function_mode(mode)


# Modules.
_sees_calls = has(
    "torch.nn.modules.module._global_forward_hooks",
    "torch.nn.modules.module._global_forward_pre_hooks",
    needed=True,
) and has(
    "torch.nn.modules.module._global_backward_hooks",
    "torch.nn.modules.module._global_backward_pre_hooks",
    "torch.nn.Module._wrapped_call_impl",
    "torch.nn.Module._call_impl",
    "torch._C._get_tracing_state",
)


def global_forward_hooks() -> dict[str, Any]:
    return {
        "forward_hooks": _module._global_forward_hooks,
        "forward_pre_hooks": _module._global_forward_pre_hooks,
    }


def is_called_plainly(module: torch.nn.Module) -> bool:
    """Whether calling it does nothing but call its class's `forward`."""
    own = vars(module)
    return _sees_calls and not (
        type(module).__call__ is not _module.Module._wrapped_call_impl
        or type(module)._call_impl is not _module.Module._call_impl
        or "forward" in own
        or own.get("_compiled_call_impl")
        or own["_forward_hooks"]
        or own["_forward_pre_hooks"]
        or own["_backward_hooks"]
        or own["_backward_pre_hooks"]
        or _module._global_forward_hooks
        or _module._global_forward_pre_hooks
        or _module._global_backward_hooks
        or _module._global_backward_pre_hooks
        or torch._C._get_tracing_state()
    )


# Tensors.
storage_address: Callable[[Tensor], int] = find("torch._C._storage_address")
has("torch.Tensor._is_zerotensor", "torch.Tensor._version", needed=True)


def is_lazy(tensor: Tensor) -> bool:
    """Whether its memory holds other numbers than it stands for."""
    return tensor.is_neg() or tensor.is_conj() or tensor._is_zerotensor()


def version(tensor: Tensor) -> int:
    """How often it has been written to."""
    return tensor._version


_precision = find("torch._C._get_fp32_precision_getter", lambda *_: "unknown")


def matmul_precisions() -> set[str]:
    """The settings for float32 products, on the CPU and on CUDA."""
    return {_precision("cuda", "matmul"), _precision("mkldnn", "matmul")}


any_autocast = find("torch._C._is_any_autocast_enabled", lambda: True)
allows_tf32 = find("torch._C._get_cublas_allow_tf32", lambda: True)

# Operations.
check_factorisation = find("torch.ops.aten._linalg_check_errors")
_COMPOSITE = find("torch._C.DispatchKey.CompositeImplicitAutograd")
_has_kernel = find("torch._C._dispatch_has_kernel_for_dispatch_key")
_decompositions = find("torch._decomp.decomposition_table", {})
_runs_by_key = has("torch.ops.aten.add.Tensor._op_dk")


def is_composite(op: Any) -> bool:
    """Whether torch itself runs it as other operations."""
    return _has_kernel(op.name(), _COMPOSITE)


def run_composite(op: Any, *args: Any, **kwargs: Any) -> Any:
    return op._op_dk(_COMPOSITE, *args, **kwargs) if _runs_by_key else op.decompose(*args, **kwargs)


def decomposition(op: Any) -> Callable[..., Any] | None:
    """A function that does the same with simpler operations, if torch has one."""
    return _decompositions.get(op)


def compiler_is_loaded() -> bool:
    return "torch._dynamo" in sys.modules


# Autograd.
forward_mode_is_enabled = find("torch._C._is_fwd_grad_enabled", lambda: True)
backward_keeps_graph = find("torch._C._autograd._get_current_graph_task_keep_graph")
backward_number = find("torch._C._current_graph_task_id")
running_node = find("torch._C._current_autograd_node")
# Has a function called when the backward pass that is running has ended.
after_backward = find("torch.autograd.Variable._execution_engine.queue_callback")
next_node_number = find("torch.autograd._get_sequence_nr")
_saved_tensor_hooks = find("torch._C._autograd._top_saved_tensors_default_hooks", lambda _: ())
_counts_levels = has("torch.autograd.forward_ad._current_level")
has(
    "torch.autograd.graph.Node._input_metadata",
    "torch.autograd.graph.Node._sequence_nr",
    needed=True,
)
_PLAIN = torch.empty(0, device="cpu")


def has_saved_tensor_hooks() -> bool:
    return _saved_tensor_hooks(True) is not None


def result_forms(node: Any) -> Sequence[Any]:
    """The `shape` and `dtype` of each result of the operation that `node` differentiates."""
    return node._input_metadata


def node_number(node: Any) -> int:
    """A thread numbers the nodes of autograd's graph in the order in which it makes them."""
    return node._sequence_nr()


def forward_mode() -> bool:
    """Whether tensors may carry tangents, as under `torch.func.jvp`."""
    if _counts_levels:
        return forward_ad._current_level >= 0
    return forward_ad.unpack_dual(_PLAIN).primal is not _PLAIN


# The transforms of `torch.func`.
def _is_wrapped(tensor: Tensor) -> bool:
    return torch.func.debug_unwrap(tensor) is not tensor


def _wraps_new_tensors() -> bool:
    """All transforms do but a lone `vmap`, under which no filter can run."""
    return _is_wrapped(torch.empty(0))


without_transforms = find("torch._C._DisableFuncTorch")
# Whether one of them is running.
transformed: Callable[[], bool] = find(
    "torch._C._are_functorch_transforms_active", _wraps_new_tensors
)
_functorch = SimpleNamespace(
    is_wrapped=find("torch._C._functorch.is_functorch_wrapped_tensor", _is_wrapped),
    **{
        name: find(f"torch._C._functorch.{name}")
        for name in (
            *("is_batchedtensor", "is_legacy_batchedtensor", "get_unwrapped", "maybe_get_level"),
            *("_remove_batch_dim", "_add_batch_dim", "_vmap_increment_nesting"),
            *("get_interpreter_stack", "pop_dynamic_layer_stack", "push_dynamic_layer_stack"),
            *("TransformType", "RandomnessType", "CVmapInterpreterPtr"),
        )
    },
)
_legacy_vmap = find("torch._remove_batch_dim"), find("torch._add_batch_dim")


def unwrapped(tensor: Tensor) -> tuple[Tensor, bool]:
    """The plain tensor within the transforms' wrappers, and whether one of those is `vmap`'s."""
    is_mapped = False
    while _functorch.is_wrapped(tensor):
        is_mapped |= _functorch.is_batchedtensor(tensor)
        tensor = _functorch.get_unwrapped(tensor)
    return tensor, is_mapped


def vmap_level(tensors: Sequence[Tensor]) -> tuple[int, Any, Any] | None:
    """The innermost `vmap` over any of them, and the functions that expose and hide its axis."""
    if any(map(_functorch.is_legacy_batchedtensor, tensors)):
        return 1, *_legacy_vmap
    if any(map(_functorch.is_batchedtensor, tensors)):
        level = max(map(_functorch.maybe_get_level, tensors))
        return level, _functorch._remove_batch_dim, _functorch._add_batch_dim
    return None


def constant_noise() -> AbstractContextManager:
    """Lets noise be drawn under `jacfwd` and `hessian`, whose tangents all share one run."""
    if not torch.compiler.is_compiling() and transformed():
        for level in _functorch.get_interpreter_stack():
            if level.key() == _functorch.TransformType.Vmap:
                randomness = _functorch.CVmapInterpreterPtr(level).randomness()
                if randomness == _functorch.RandomnessType.Different:
                    return contextlib.nullcontext()
        return without_transforms()
    return contextlib.nullcontext()


@contextlib.contextmanager
def shared_noise() -> Iterator[None]:
    """As `constant_noise`, for code that also computes: a law's `rsample`, or a user's model.

    `jacfwd` maps over its tangents with a `vmap` that forbids draws, and `hessian` has no option
    to allow them. Meanwhile such a level is replaced by one with `randomness="same"`.
    """
    levels = _functorch.get_interpreter_stack() or []
    sizes = [_size_if_forbidding(level) for level in levels]
    if not any(sizes):
        yield
        return
    layers = [_functorch.pop_dynamic_layer_stack() for _ in levels][::-1]
    for layer, size in zip(layers, sizes, strict=True):
        if size:
            _functorch._vmap_increment_nesting(size, "same")
        else:
            _functorch.push_dynamic_layer_stack(layer)
    try:
        yield
    finally:
        for _ in layers:
            _functorch.pop_dynamic_layer_stack()
        for layer in layers:
            _functorch.push_dynamic_layer_stack(layer)


def _size_if_forbidding(level: Any) -> int:
    if level.key() != _functorch.TransformType.Vmap:
        return 0
    mapping = _functorch.CVmapInterpreterPtr(level)
    return mapping.batchSize() if mapping.randomness() == _functorch.RandomnessType.Error else 0


_excludes_keys = has(
    "torch._C._dispatch_key_parse", "torch._C._ExcludeDispatchKeyGuard", "torch._C.DispatchKeySet"
)


def outside_batched_gradients() -> AbstractContextManager:
    """Lets a checkpointed step draw again in a backward pass with `vectorize=True`."""
    if not _excludes_keys:
        return contextlib.nullcontext()
    mode = torch._C._dispatch_key_parse("VmapMode")
    return torch._C._ExcludeDispatchKeyGuard(torch._C.DispatchKeySet(mode))
