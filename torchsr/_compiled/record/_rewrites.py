"""Operations that are recorded as simpler ones, and so need no rule."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchsr._core import _torch_internals


def _layer_norm(x: Tensor, shape: Any, weight: Any, bias: Any, eps: float) -> tuple[Tensor, ...]:
    axes = list(range(-len(shape), 0))
    mean, scale = x.mean(axes, True), (x.var(axes, correction=0, keepdim=True) + eps).rsqrt()
    out = (x - mean) * (scale if weight is None else scale * weight)
    return out if bias is None else out + bias, mean, scale


# By their names in `torch.ops.aten`, where torch's own rewriting is missing or does not compile.
_OURS: dict[str, Callable[..., Any]] = {"native_layer_norm": _layer_norm}


def rewrite(op: Any) -> Callable[..., Any] | None:
    """A function that takes the operation's arguments and gives its results, if one is known."""
    if op.namespace != "aten":
        return None
    return _OURS.get(op.overloadpacket.__name__) or _torch_internals.decomposition(op)
