"""Each vectorised function against torch, over the whole range of both precisions."""

import math

import pytest
import torch
from kernels import evaluate

from torchsr._compiled.code import _gamma_function, _maths

PRECISIONS = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
UNARY = (
    "exp exp2 expm1 log log1p sin cos tan atan asin acos tanh sinh cosh asinh acosh atanh sigmoid"
)


def special(dtype):
    info = torch.finfo(dtype)
    sizes = [0, 0.5, 1, 2, 3, 2.5, math.pi, math.inf, math.nan, info.max, info.tiny, info.eps]
    sizes += [info.tiny * info.eps, info.tiny / 3, 1 - info.eps, 1 + info.eps, math.log(info.max)]
    return torch.tensor([*sizes, *(-size for size in sizes)], dtype=dtype)


def everywhere(dtype, count=100_000):
    """Random bit patterns, which cover all exponents, and ordinary numbers of several sizes."""
    bits = torch.randint(256, (count * dtype.itemsize,), dtype=torch.uint8).view(dtype)
    sizes = torch.tensor([1e-3, 0.3, 1, 4, 30, 300, 1e6], dtype=dtype)
    ordinary = torch.randn(count, dtype=dtype) * sizes[torch.randint(7, (count,))]
    return torch.cat([bits, ordinary, ordinary.round()[:2000]])


def assert_within(found, expected, units, floor=0.0):
    """Within `units` in the last place of the result, or of `floor` if that is larger."""
    info, expected = torch.finfo(found.dtype), expected.to(found.dtype)
    slack = units * info.eps * expected.abs().clamp(min=max(floor, info.tiny))
    close = ((found - expected).abs() <= slack) & expected.isfinite()
    right = close | (found == expected) | (found.isnan() & expected.isnan())
    assert right.all(), (found[~right][:5], expected[~right][:5])


@PRECISIONS
@pytest.mark.parametrize("name", UNARY.split())
def test_functions_of_one_argument(name, dtype):
    x = torch.cat([special(dtype), everywhere(dtype)])
    if name in ("sinh", "cosh", "sigmoid"):
        # Torch's own overflow a little early.
        x = x[~((x.abs() - math.log(torch.finfo(dtype).max) - 8).abs() < 9)]
    (found,) = evaluate(lambda _, x: [getattr(_maths, name)(x)], x)
    assert_within(found, getattr(torch, name)(x.double()), 4)


@PRECISIONS
def test_lgamma(dtype):
    x = torch.cat([special(dtype), everywhere(dtype)])
    (found,) = evaluate(lambda _, x: [_gamma_function.lgamma(x)], x)
    # In float64 the shift up to Stirling's range costs digits near the zeros at 1 and 2.
    assert_within(found, x.double().lgamma(), 4, 1e-6 if dtype == torch.float32 else 16)


@PRECISIONS
@pytest.mark.parametrize(
    ("name", "reference"),
    [(name, name) for name in ("atan2", "hypot", "maximum", "minimum")] + [("power", "pow")],
)
def test_functions_of_two_arguments(name, reference, dtype):
    pairs = torch.cartesian_prod(special(dtype), special(dtype)).T
    x, y = torch.cat([pairs, torch.stack([everywhere(dtype), everywhere(dtype)])], 1)
    y = torch.cat([y, y.flip(0), x * 0.7])
    x = x.repeat(3)
    (found,) = evaluate(lambda _, x, y: [getattr(_maths, name)(x, y)], x, y)
    assert_within(found, getattr(torch, reference)(x.double(), y.double()), 4)


@PRECISIONS
def test_the_exponential_of_log_weights(dtype):
    x = -torch.cat([special(dtype), everywhere(dtype)]).abs()
    (found,) = evaluate(lambda _, x: [_maths.exp_of_log_weight(x)], x)
    flushed = x < math.log(torch.finfo(dtype).tiny) + 1
    assert_within(found, x.double().exp().masked_fill(flushed, 0), 4)
