"""Keeps candidates of zero weight, and padding, from turning the gradient into NaN.

Such a candidate may sit where a derivative is infinite, as that of a square root is at 0. Autograd
multiplies it by 0, and the NaN spoils the sum over all the others. The compiled engine skips such
candidates. Here hooks set the product to 0.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchsr._core import _graphs, _torch_internals, _values

# The elementwise operations whose derivatives can be infinite or NaN.
_RISKY = {
    *("Mul", "Div", "Addcmul", "Addcdiv", "Reciprocal", "Pow", "Sqrt", "Rsqrt", "Hypot", "Exp"),
    *("Expm1", "Log", "Log1P", "Log2", "Log10", "Logaddexp", "Xlogy", "Lgamma", "Logit", "Sigmoid"),
    *("Softplus", "Sin", "Cos", "Tan", "Asin", "Acos", "Atan", "Atan2", "Sinh", "Cosh", "Tanh"),
    *("Atanh", "Erf", "Erfc", "Erfinv", "SpecialLogNdtr", "SpecialNdtri"),
}


def can_be_shielded(parents: Tensor) -> bool:
    """Not on an accelerator, which would wait, or in a checkpoint, which frees saved values."""
    if torch.compiler.is_compiling() or not (torch.is_grad_enabled() and parents.is_cpu):
        return False
    return not (_torch_internals.transformed() or _torch_internals.has_saved_tensor_hooks())


def shield(first_node: int, x: Tensor, log_increments: Tensor, has_empty_series: bool) -> None:
    """Guard the graph that was made since `first_node`, if some of the candidates may not count."""
    if not (x.requires_grad or log_increments.requires_grad):
        return
    if has_empty_series or _values.read(log_increments).min() == -math.inf:
        for node in _graphs.since(first_node, [x, log_increments])[0]:
            if node.name().partition("Backward")[0] in _RISKY:
                node.register_hook(_without_idle_terms)


def _without_idle_terms(found: Any, given: Any) -> Any:
    (cotangent,) = given
    if cotangent is None or _torch_internals.vmap_level(given) is not None:
        return None
    if not any(each is not None and each.isnan().any() for each in found):
        return None
    # Autograd has summed over the broadcast axes by now, so the terms are made again.
    terms = _torch_internals.running_node()(cotangent)
    terms = terms if isinstance(terms, tuple) else [terms]
    return tuple(
        old if old is None else term.where(cotangent != 0, 0).sum_to_size(old.shape).to(old.dtype)
        for old, term in zip(found, terms, strict=True)
    )
