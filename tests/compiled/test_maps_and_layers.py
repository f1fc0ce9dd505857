"""`grid_sample`, `cdist`, convolutions and the norm layers, against torch."""

import math

import pytest
import torch
from against_torch import as_a_step, assert_as_torch, assert_with_gradients, in_turns
from torch import nn
from torch.nn import functional as F


def sampled(table, x, **options):
    """`[..., C]`, from a `table` `[C, *sizes]` at the points `x` `[..., len(sizes)]`."""
    grid = x.reshape(1, -1, *[1] * (table.dim() - 2), x.shape[-1])
    return F.grid_sample(table[None], grid, **options).flatten(2)[0].T


@pytest.mark.parametrize("aligned", [False, True])
@pytest.mark.parametrize("padding", ["zeros", "border", "reflection"])
@pytest.mark.parametrize("mode", ["bilinear", "nearest", "bicubic"])
def test_grid_sample_by_the_grid_and_the_map(mode, padding, aligned):
    table = torch.randn(2, 3, 5, dtype=torch.float64, requires_grad=True)
    # The edges and the lines between cells, where the slope jumps, and points far outside.
    lines = torch.tensor([-3, -1, -0.5, 0, 1, 2]).double()
    x = torch.cat([torch.cartesian_prod(lines, lines), 2 * torch.randn(60, 2)]).requires_grad_()
    options = {"mode": mode, "padding_mode": padding, "align_corners": aligned}
    assert_as_torch(lambda x, _: sampled(table, x, **options), x, None, [table])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_grid_sample_in_a_large_map_that_is_expanded_for_a_batch(dtype):
    table = torch.rand(1, 1, 200, 300, dtype=dtype).cumsum(-1).cumsum(-2) / 15_000

    def function(x, _):
        grid = x.reshape(-1, 1, 1, 2)
        return F.grid_sample(table.expand(len(grid), -1, -1, -1), grid, align_corners=True)

    assert_as_torch(function, (torch.rand(20, 2, 2, dtype=dtype) * 2 - 1).requires_grad_())


def test_grid_sample_in_a_volume_and_along_a_line():
    volume, line = (torch.randn(shape, requires_grad=True) for shape in [(2, 2, 3, 4), (1, 1, 6)])

    def function(x, _):
        along = sampled(line, x[..., :2], padding_mode="reflection", align_corners=True)
        return sampled(volume, x, align_corners=False), along

    assert_as_torch(function, torch.randn(30, 2, 3, requires_grad=True), None, [volume, line])


@pytest.mark.parametrize(
    "read",
    [
        lambda table, x: sampled(table, x, align_corners=True),
        lambda table, x: table.flatten()[x.long()],
    ],
)
def test_a_large_map_that_is_learned_is_refused_with_the_reason(read):
    table, x = torch.randn(1, 50, 50, requires_grad=True), torch.rand(5, 2)
    with pytest.raises(RuntimeError, match=r"for the gradient, it learns .* smaller or a detached"):
        as_a_step(lambda x, _: read(table, x), x)(x)


@pytest.mark.parametrize("order", [0, 0.5, 1, 2, 3, math.inf])
def test_distances_of_every_order(order):
    marks = torch.randn(4, 2, dtype=torch.float64, requires_grad=True)
    x = torch.randn(20, 2, 2, dtype=torch.float64)
    x[0, 0], x[1, 0, 0] = marks.detach()[0], marks.detach()[1, 0]
    assert_as_torch(lambda x, _: torch.cdist(x, marks, order), x.requires_grad_(), None, [marks])


MARKS = 3 + torch.arange(60.0).view(30, 2).sin()


def batch_norm(x, u, p):
    mean, variance = torch.tensor([[0.3, -1, 2], [0.5, 1, 4]], dtype=x.dtype)
    rows, series = x[..., :3].reshape(-1, 3), x.reshape(-1, 3, 3)
    return F.batch_norm(rows, mean, variance, p[:3], p[3:6]), F.batch_norm(series, mean, variance)


# Of the particles, the inputs and a parameter.
CASES = {
    "distances among a particle's points": lambda x, u, p: torch.cdist(
        *[x.unflatten(-1, (3, 3))] * 2
    ),
    "distances to many marks": lambda x, u, p: torch.cdist(
        x[..., :2].tanh().reshape(-1, 2), MARKS.to(x) + p[:2].tanh() / 9
    ),
    "moments": lambda x, u, p: (*torch.var_mean(x, -1), *torch.std_mean(x, -1, correction=0)),
    "convolution": lambda x, u, p: (
        F.conv1d(x.reshape(-1, 1, 9), p[:6].view(2, 1, 3), p[6:8], stride=2, padding=2, dilation=2),
        F.conv1d(x[..., :8].reshape(-1, 4, 2), p[:8].view(2, 2, 2), groups=2),
        F.conv2d(x.reshape(-1, 1, 3, 3), p[:6].view(1, 1, 2, 3), padding=(0, 1)),
    ),
    "replicated edges": lambda x, u, p: F.pad(x.reshape(-1, 1, 3, 3), (2, 1, 0, 1), "replicate"),
    "batch norm": batch_norm,
    "instance norm": lambda x, u, p: F.instance_norm(x.reshape(-1, 3, 3), eps=1.0),
    "group norm": lambda x, u, p: F.group_norm(x.reshape(-1, 9), 3, p, p.flip(0), eps=1.0),
}


@pytest.mark.parametrize(("name", "batch", "dtype"), in_turns(CASES))
def test_values_and_gradients(name, batch, dtype):
    assert_with_gradients(CASES[name], batch, dtype)


def test_batch_norm_in_training_is_refused_with_the_reason():
    layer, x = nn.BatchNorm1d(2), torch.randn(5, 2)
    with pytest.raises(RuntimeError, match=r"running statistics, where its `eval\(\)`"):
        as_a_step(lambda x, _: layer(x), x)(x)
