"""Which kinds of derivative are being taken. Forward mode ignores `requires_grad`."""

import contextlib
from contextlib import AbstractContextManager

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad


def forward_mode() -> bool:
    """Whether tensors may carry tangents, as under `torch.func.jvp`."""
    return forward_ad._current_level >= 0


def transformed() -> bool:
    """Whether a `torch.func` transform is running."""
    return torch._C._are_functorch_transforms_active()


def possible() -> bool:
    """Whether what is computed now may be differentiated."""
    return torch.is_grad_enabled() or forward_mode()


def carried_by(tensor: Tensor) -> bool:
    """Whether `tensor` may have a derivative. Under nested transforms its flag does not tell."""
    return tensor.requires_grad or forward_mode() or transformed()


def constant_noise() -> AbstractContextManager:
    """Lets noise be drawn under `jacfwd` and `hessian`, whose tangents all share one run."""
    if not torch.compiler.is_compiling() and transformed():
        for level in _functorch.get_interpreter_stack():
            if level.key() == _functorch.TransformType.Vmap:
                randomness = _functorch.CVmapInterpreterPtr(level).randomness()
                if randomness == _functorch.RandomnessType.Different:
                    return contextlib.nullcontext()
        return torch._C._DisableFuncTorch()
    return contextlib.nullcontext()
