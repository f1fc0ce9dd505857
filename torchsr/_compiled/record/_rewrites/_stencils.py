"""Convolutions over a few cells, as look-ups at fixed places and products, with their gradients."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torchsr._compiled._unsupported import Unsupported
from torchsr._core._frames import users_line


def _windows(
    x: Tensor, weight: Tensor, stride: Any, padding: Any, dilation: Any
) -> tuple[Tensor, tuple[int, ...]]:
    """Which cells of `x` `[N, C, *sizes]` each result reads, `[K, P]`, and the results' sizes.

    The cells are counted from 1, and 0 stands for the padding.
    """
    sizes, kernel = x.shape[2:], weight.shape[2:]
    stride, padding, dilation = (
        list(each) * (len(sizes) // len(each)) for each in (stride, padding, dilation)
    )
    cells = torch.arange(1, math.prod(sizes) + 1, device=x.device).view(sizes)
    cells = F.pad(cells, [width for width in reversed(padding) for _ in range(2)])
    for axis, (length, step, gap) in enumerate(zip(kernel, stride, dilation, strict=True)):
        cells = cells.unfold(axis, (length - 1) * gap + 1, step)[..., ::gap]
    return cells.reshape(-1, math.prod(kernel)).T.contiguous(), cells.shape[: len(sizes)]


def _patches(x: Tensor, cells: Tensor, groups: int) -> Tensor:
    """`[N, groups, 1, C / groups × K, P]`."""
    read = F.pad(x.flatten(2), (1, 0))[..., cells]
    return read.reshape(len(x), groups, 1, -1, cells.shape[-1])


def _filters(weight: Tensor, groups: int) -> Tensor:
    """`[groups, filters in each, C / groups × K, 1]`."""
    return weight.reshape(groups, len(weight) // groups, -1, 1)


def _convolution(
    x: Tensor,
    weight: Tensor,
    bias: Any,
    stride: Any,
    padding: Any,
    dilation: Any,
    transposed: bool,
    output_padding: Any,
    groups: int,
) -> Tensor:
    if transposed:
        raise Unsupported("it uses a transposed convolution", users_line())
    if (x.shape[1], x.dtype) != (weight.shape[1] * groups, weight.dtype):
        raise RuntimeError("A convolution's weight does not match its input, in shape or dtype.")
    cells, sizes = _windows(x, weight, stride, padding, dilation)
    out = (_patches(x, cells, groups) * _filters(weight, groups)).sum(3).flatten(1, 2)
    return (out if bias is None else out + bias[:, None]).unflatten(-1, sizes)


def _convolution_backward(
    gradient: Tensor,
    x: Tensor,
    weight: Tensor,
    bias_sizes: Any,
    stride: Any,
    padding: Any,
    dilation: Any,
    transposed: bool,
    output_padding: Any,
    groups: int,
    wanted: Sequence[bool],
) -> tuple[Tensor | None, ...]:
    """The gradients with respect to `x`, the weight and the bias."""
    cells, _ = _windows(x, weight, stride, padding, dilation)
    gradient = gradient.reshape(len(x), groups, -1, 1, cells.shape[-1])
    by_x = by_weight = by_bias = None
    if wanted[0]:
        by_patches = (gradient * _filters(weight, groups)).sum(2).reshape(*x.shape[:2], -1)
        zeros = x.new_zeros(*x.shape[:2], math.prod(x.shape[2:]) + 1)
        by_x = zeros.index_add(2, cells.flatten(), by_patches)[..., 1:].reshape(x.shape)
    if wanted[1]:
        by_weight = (gradient * _patches(x, cells, groups)).sum((0, 4)).reshape(weight.shape)
    if wanted[2]:
        by_bias = gradient.sum((0, 3, 4)).flatten()
    return by_x, by_weight, by_bias


def _replication_backward(gradient: Tensor, x: Tensor, padding: Sequence[int]) -> Tensor:
    """The gradient of `pad(mode="replicate")`: an edge cell sums those of all its copies."""
    for axis, before in zip(range(-1, -x.dim(), -1), padding[::2], strict=False):
        places = torch.arange(gradient.shape[axis], device=x.device) - before
        shape = list(gradient.shape)
        shape[axis] = x.shape[axis]
        gradient = x.new_zeros(shape).index_add(axis, places.clamp(0, shape[axis] - 1), gradient)
    return gradient


REWRITES: dict[str, Callable[..., Any]] = {
    "convolution": _convolution,
    "convolution_backward": _convolution_backward,
    **{f"replication_pad{count}d_backward": _replication_backward for count in (1, 2, 3)},
}
