"""Every private part of torch that the library uses, so that a new torch breaks this file alone.

Operations' schemas, a module's tables and the attributes of torch's distributions are read where
they are needed.
"""

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
import torch._decomp
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad
from torch.nn.modules import module as _module
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils import _device, _python_dispatch, _pytree

pytree = _pytree
BatchNorm = _BatchNorm
assert_async = torch._assert_async
factory_functions = _device._device_constructors

# Modes, which see each of torch's operations or functions.
DispatchMode = _python_dispatch.TorchDispatchMode
dispatch_modes = _python_dispatch._get_current_dispatch_mode_stack
push_dispatch_mode = torch._C._push_on_torch_dispatch_stack
pop_dispatch_mode = torch._C._pop_torch_dispatch_stack
without_dispatch_modes = torch._C._DisableTorchDispatch
without_function_modes = torch._C.DisableTorchFunction
has_function_mode = torch._C._is_torch_function_mode_enabled
no_torch_function = torch._C._disabled_torch_function_impl

# Modules.


def global_forward_hooks() -> dict[str, Any]:
    return {
        "forward_hooks": _module._global_forward_hooks,
        "forward_pre_hooks": _module._global_forward_pre_hooks,
    }


def is_called_plainly(module: torch.nn.Module) -> bool:
    """Whether calling it does nothing but call its class's `forward`."""
    own = vars(module)
    return not (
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
storage_address: Callable[[Tensor], int] = torch._C._storage_address  # type: ignore[attr-defined]


def is_lazy(tensor: Tensor) -> bool:
    """Whether its memory holds other numbers than it stands for."""
    return tensor.is_neg() or tensor.is_conj() or tensor._is_zerotensor()


def version(tensor: Tensor) -> int:
    """How often it has been written to."""
    return tensor._version


def matmul_precisions() -> set[str]:
    """The settings for float32 products, on the CPU and on CUDA."""
    setting = torch._C._get_fp32_precision_getter
    return {setting("cuda", "matmul"), setting("mkldnn", "matmul")}


any_autocast = torch._C._is_any_autocast_enabled
allows_tf32 = torch._C._get_cublas_allow_tf32

# Operations.
check_factorisation = torch.ops.aten._linalg_check_errors
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd


def is_composite(op: Any) -> bool:
    """Whether torch itself runs it as other operations."""
    return torch._C._dispatch_has_kernel_for_dispatch_key(op.name(), _COMPOSITE)


def run_composite(op: Any, *args: Any, **kwargs: Any) -> Any:
    return op._op_dk(_COMPOSITE, *args, **kwargs)


def decomposition(op: Any) -> Callable[..., Any] | None:
    """A function that does the same with simpler operations, if torch has one."""
    return torch._decomp.decomposition_table.get(op)


def compiler_is_loaded() -> bool:
    return "torch._dynamo" in sys.modules


# Autograd.
forward_mode_is_enabled = torch._C._is_fwd_grad_enabled
backward_keeps_graph = torch._C._autograd._get_current_graph_task_keep_graph
backward_number = torch._C._current_graph_task_id
running_node = torch._C._current_autograd_node


def after_backward(function: Callable[[], None]) -> None:
    """Call it when the backward pass that is running has ended."""
    torch.autograd.Variable._execution_engine.queue_callback(function)


def has_saved_tensor_hooks() -> bool:
    return torch._C._autograd._top_saved_tensors_default_hooks(True) is not None


def result_forms(node: Any) -> Sequence[Any]:
    """The `shape` and `dtype` of each result of the operation that `node` differentiates."""
    return node._input_metadata


next_node_number = torch.autograd._get_sequence_nr


def node_number(node: Any) -> int:
    """A thread numbers the nodes of autograd's graph in the order in which it makes them."""
    return node._sequence_nr()


def forward_mode() -> bool:
    """Whether tensors may carry tangents, as under `torch.func.jvp`."""
    return forward_ad._current_level >= 0


# The transforms of `torch.func`.
without_transforms = torch._C._DisableFuncTorch


def transformed() -> bool:
    """Whether a `torch.func` transform is running."""
    return torch._C._are_functorch_transforms_active()


def unwrapped(tensor: Tensor) -> tuple[Tensor, bool]:
    """The plain tensor within the transforms' wrappers, and whether one of those is `vmap`'s."""
    is_mapped = False
    while _functorch.is_functorch_wrapped_tensor(tensor):
        is_mapped |= _functorch.is_batchedtensor(tensor)
        tensor = _functorch.get_unwrapped(tensor)
    return tensor, is_mapped


def vmap_level(tensors: Sequence[Tensor]) -> tuple[int, Any, Any] | None:
    """The innermost `vmap` over any of them, and the functions that expose and hide its axis."""
    if any(map(_functorch.is_legacy_batchedtensor, tensors)):
        return 1, torch._remove_batch_dim, torch._add_batch_dim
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


def _size_if_forbidding(level: _functorch.CInterpreter) -> int:
    if level.key() != _functorch.TransformType.Vmap:
        return 0
    mapping = _functorch.CVmapInterpreterPtr(level)
    return mapping.batchSize() if mapping.randomness() == _functorch.RandomnessType.Error else 0


def outside_batched_gradients() -> AbstractContextManager:
    """Lets a checkpointed step draw again in a backward pass with `vectorize=True`."""
    mode = torch._C._dispatch_key_parse("VmapMode")
    return torch._C._ExcludeDispatchKeyGuard(torch._C.DispatchKeySet(mode))


def active_modes() -> list[Any]:
    """This thread's function modes, and then its dispatch modes."""
    if not (has_function_mode() or torch._C._len_torch_dispatch_stack()):
        return []
    return [*torch.overrides._get_current_function_mode_stack(), *dispatch_modes()]


def thread_modes() -> tuple:
    """What `set_thread_modes` needs to bring this thread back to where it is now."""
    return (
        torch._C._len_torch_dispatch_stack(),
        torch.overrides._get_current_function_mode_stack(),
        torch._C._get_torch_function_state(),  # type: ignore[attr-defined]
        torch.is_grad_enabled(),
        forward_mode_is_enabled(),
    )


def set_thread_modes(modes: tuple) -> None:
    num_dispatch_modes, function_modes, function_state, has_grad, has_forward_grad = modes
    while torch._C._len_torch_dispatch_stack() > num_dispatch_modes:
        pop_dispatch_mode(None)
    while torch._C._len_torch_function_stack():
        torch._C._pop_torch_function_stack()
    torch._C._set_grad_enabled(has_grad)
    torch._C._set_fwd_grad_enabled(has_forward_grad)
    torch._C._set_torch_function_state(function_state)  # type: ignore[attr-defined]
    for mode in function_modes:
        torch._C._push_on_torch_function_stack(mode)


def keeping_dispatch_keys() -> AbstractContextManager:
    """On leaving it, this thread dispatches operations as it did on entering."""
    return torch._C._PreserveDispatchKeyGuard()
