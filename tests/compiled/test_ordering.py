"""Sorting, searching and scans, against torch."""

import math

import pytest
import torch
from against_torch import as_a_step, assert_as_torch, assert_with_gradients, in_turns

KNOTS = torch.linspace(-6, 6, 101)


def interpolated(x, heights):
    above = torch.searchsorted(KNOTS.to(x), x.contiguous())
    share = (x - KNOTS[above - 1]) / (KNOTS[above] - KNOTS[above - 1])
    return heights[above - 1].lerp(heights[above], share)


# Of the particles, the inputs and a parameter.
CASES = {
    "sort": lambda x, u, p: (*(x * p).sort(), x.argsort(descending=True), (u * p).sort()[0] * x),
    "sort along another axis": lambda x, u, p: x.unflatten(-1, (3, 3)).sort(-2, True),
    "topk": lambda x, u, p: (*(x + p).topk(3), *x.topk(2, largest=False)),
    "by rank": lambda x, u, p: (
        *x.median(-1),
        *x[..., :4].median(-1, True),
        *x.kthvalue(7),
        x.quantile(0.3, -1),
    ),
    "running extremes": lambda x, u, p: (
        *(x + p).cummax(-1),
        *x.cummin(-1),
        *x.max(-1),
        *x.min(-1),
    ),
    "logcumsumexp": lambda x, u, p: ((x * p).logcumsumexp(-1), (u + p).logcumsumexp(-1) * x),
    "part of a logcumsumexp": lambda x, u, p: (x + 30).logcumsumexp(-1)[..., [2, 5]] - 30,
    "logcumsumexp with impossible entries": lambda x, u, p: (
        x.masked_fill(x < 0, -math.inf).logcumsumexp(-1).clamp_min(-1)
    ),
    "interpolation": lambda x, u, p: interpolated(x[..., :2], (KNOTS * p[0]).sin().to(x)),
}


@pytest.mark.filterwarnings("ignore:The gradient misses a jump")
@pytest.mark.parametrize(("name", "batch", "dtype"), in_turns(CASES))
def test_values_and_gradients(name, batch, dtype):
    assert_with_gradients(CASES[name], batch, dtype)


def awkward(*shape):
    values = torch.tensor([-math.inf, -1, -0.0, 0, 1, 1, 2, math.inf, math.nan])
    return values[torch.randint(len(values), shape)]


def finite(*parts):
    return [part.nan_to_num(77, 88, -88) for part in parts]


def test_ties_infinities_and_nan():
    def function(x, _):
        return finite(
            *x.sort(stable=True),
            *x.sort(stable=True, descending=True),
            *(x > 0).sort(stable=True),
            *(x > 0).long().sort(stable=True, descending=True),
            x.topk(4).values,
            x.kthvalue(5).values,
            *x.median(-1),
            x.nanmedian(-1).values,
            *x.cummax(-1),
            *x.cummin(-1),
            x.logcumsumexp(-1),
        )

    assert_as_torch(function, torch.cat([awkward(300, 6), torch.full((1, 6), math.nan)]))


@pytest.mark.parametrize("size", [0, 1, 6, 33, 64, 20_000])
def test_searching_a_constant_table(size):
    table = torch.cat([awkward(min(size, 6)), torch.randn(max(size - 6, 0))]).sort().values
    numbers, by_series = table.nan_to_num(math.inf, math.inf), torch.randn(2, size).sort().values

    def function(x, _):
        x = x.contiguous()
        by_rows = x.movedim(1, 0).reshape(2, -1).contiguous()
        return (
            torch.searchsorted(table, x),
            torch.searchsorted(numbers.double(), x, side="right"),
            torch.bucketize(x, numbers, out_int32=True),
            torch.bucketize((x > 0).long(), numbers, right=True),
            torch.searchsorted(by_series, by_rows).view(2, -1, 2).movedim(0, 1),
        )

    assert_as_torch(function, torch.stack([awkward(100, 2), 2 * torch.randn(100, 2)], -1))


def test_searching_a_computed_table():
    def function(x, inputs):
        return (
            torch.searchsorted(x[..., 1:].abs().cumsum(-1), x[..., :2].abs() * 3),
            torch.searchsorted(inputs, x.contiguous(), right=True),
            torch.searchsorted(inputs, 0.5) + 0 * x,
            torch.searchsorted(KNOTS.repeat(*x.shape[:-1], 1), x.contiguous()),
        )

    assert_as_torch(function, torch.randn(50, 2, 6), torch.randn(40).sort().values)


@pytest.mark.parametrize(
    ("reason", "function"),
    [
        ("ranks 101 of 101 values", lambda x: (x * KNOTS).sort().values[..., 0]),
        ("a `sorter`", lambda x: torch.searchsorted(KNOTS, x.contiguous(), sorter=KNOTS.argsort())),
    ],
)
def test_refusals_say_why(reason, function):
    x = torch.randn(5, 1)
    with pytest.raises(RuntimeError, match=f"{reason}.*test_ordering"):
        as_a_step(lambda x, _: function(x), x)(x)
