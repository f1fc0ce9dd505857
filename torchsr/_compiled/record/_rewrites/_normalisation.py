"""Layer, group and batch norm, with `var_mean` and `std_mean`, as simpler operations."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchsr._compiled._unsupported import Unsupported
from torchsr._core._frames import users_line


def _moments(x: Tensor, axes: list[int], eps: float) -> tuple[Tensor, Tensor]:
    """The mean and one over the standard deviation, with `axes` kept."""
    return x.mean(axes, True), (x.var(axes, correction=0, keepdim=True) + eps).rsqrt()


def _variance_and_mean(
    x: Tensor, dim: Any = None, *, correction: Any = None, keepdim: bool = False
) -> tuple[Tensor, Tensor]:
    return x.var(dim, correction=correction, keepdim=keepdim), x.mean(dim, keepdim)


def _deviation_and_mean(*args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
    variance, mean = _variance_and_mean(*args, **kwargs)
    return variance.sqrt(), mean


def _layer_norm(x: Tensor, shape: Any, weight: Any, bias: Any, eps: float) -> tuple[Tensor, ...]:
    mean, scale = _moments(x, list(range(-len(shape), 0)), eps)
    out = (x - mean) * (scale if weight is None else scale * weight)
    return out if bias is None else out + bias, mean, scale


def _by_channel(values: Tensor, x: Tensor) -> Tensor:
    """`values` `[C]`, to go with `x` `[N, C, ...]`."""
    return values.reshape(-1, *[1] * (x.dim() - 2))


def _all_but_channels(x: Tensor) -> list[int]:
    return [0, *range(2, x.dim())]


def _group_norm(
    x: Tensor, weight: Any, bias: Any, rows: int, channels: int, cells: int, groups: int, eps: float
) -> tuple[Tensor, ...]:
    grouped = x.reshape(rows, groups, -1)
    mean, scale = _moments(grouped, [-1], eps)
    out = ((grouped - mean) * scale).reshape(x.shape)
    out = out if weight is None else out * _by_channel(weight, x)
    return out if bias is None else out + _by_channel(bias, x), mean[..., 0], scale[..., 0]


def _batch_norm(
    x: Tensor,
    weight: Any,
    bias: Any,
    running_mean: Any,
    running_variance: Any,
    training: bool,
    momentum: float,
    eps: float,
) -> tuple[Tensor, ...]:
    if not training:
        mean, scale = _by_channel(running_mean, x), _by_channel(running_variance + eps, x).rsqrt()
        saved = x.new_empty(0), x.new_empty(0)
    elif running_mean is None:  # As in instance norm, which gives each row channels of its own.
        mean, scale = _moments(x, _all_but_channels(x), eps)
        saved = mean.flatten(), scale.flatten()
    else:
        reason = "it updates a norm layer's running statistics, where its `eval()` would not"
        raise Unsupported(reason, users_line())
    out = (x - mean) * (scale if weight is None else scale * _by_channel(weight, x))
    return out if bias is None else out + _by_channel(bias, x), *saved


def _batch_norm_backward(
    gradient: Tensor,
    x: Tensor,
    weight: Any,
    running_mean: Any,
    running_variance: Any,
    saved_mean: Any,
    saved_scale: Any,
    training: bool,
    eps: float,
    wanted: Sequence[bool],
) -> tuple[Tensor | None, ...]:
    """The gradients with respect to `x`, the weight and the bias."""
    mean = _by_channel(saved_mean if training else running_mean, x)
    scale = _by_channel(saved_scale if training else (running_variance + eps).rsqrt(), x)
    standard, axes = (x - mean) * scale, _all_but_channels(x)
    by_weight = (gradient * standard).sum(axes) if training or wanted[1] else None
    by_bias = gradient.sum(axes) if training or wanted[2] else None
    if training:
        assert by_weight is not None and by_bias is not None
        through_moments = _by_channel(by_bias, x) + standard * _by_channel(by_weight, x)
        gradient = gradient - through_moments / math.prod(x.shape[axis] for axis in axes)
    by_x = gradient * (scale if weight is None else scale * _by_channel(weight, x))
    return tuple(g if w else None for g, w in zip((by_x, by_weight, by_bias), wanted, strict=True))


REWRITES: dict[str, Callable[..., Any]] = {
    "var_mean": _variance_and_mean,
    "std_mean": _deviation_and_mean,
    "native_layer_norm": _layer_norm,
    "native_group_norm": _group_norm,
    "native_batch_norm": _batch_norm,
    "native_batch_norm_backward": _batch_norm_backward,
}
