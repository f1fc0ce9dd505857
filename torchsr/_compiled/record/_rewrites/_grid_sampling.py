"""`grid_sample` and its gradients, in two and three dimensions.

Every mode is a weighted sum of a few cells, whose weights are a product of one for each axis. All
those cells are read in one look-up, so that the record holds one copy of a large map.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsr._compiled._unsupported import Unsupported

# Torch's numbers for the modes.
_LINEAR, _NEAREST, _CUBIC = range(3)
_ZEROS, _BORDER, _REFLECTION = range(3)
# The free parameter of Keys's (1981) cubic convolution, as torch sets it.
_KEYS = -0.75
# The largest map with a gradient, since every candidate adds to that of every entry.
_MOST_LEARNED = 1024


class _Taps(NamedTuple):
    """The K cells that P points read along one axis. All are `[N, P, K]`.

    Attributes:
        cells: 0 where they are not `inside` the map.
        slopes: those of the `weights`, by the grid's coordinate.
    """

    cells: Tensor
    inside: Tensor
    weights: Tensor
    slopes: Tensor


def _padded(position: Tensor, size: int, padding: int, aligned: bool) -> tuple[Tensor, Any]:
    """The position within the map that stands for this one, and its slope: 1, 0 or -1."""
    if padding == _ZEROS:
        return position, 1
    direction: Any = 1
    if padding == _REFLECTION and size > 1:
        edge, period = (0, 2 * size - 2) if aligned else (-0.5, 2 * size)
        offset = position - edge
        phase = offset.abs() - (offset.abs() / period).trunc() * period
        direction = 1 - 2 * ((phase > period - phase) ^ (offset < 0)).to(position.dtype)
        position = torch.minimum(phase, period - phase) + edge
    is_past_start = position > 0  # NaN is not, as in torch.
    clipped = torch.where(is_past_start, position, 0).clamp_max(size - 1)
    return clipped, (is_past_start & (position < size - 1)).to(position.dtype) * direction


def _cubic(t: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """The weights of the four cells around the fraction `t`, and their slopes."""
    a, s = _KEYS, 1 - t
    weights = [a * t * s * s, *(((a + 2) * d - (a + 3)) * d * d + 1 for d in (t, s)), a * s * t * t]
    near = [(3 * (a + 2) * d - 2 * (a + 3)) * d for d in (t, s)]
    return weights, [a * s * (s - 2 * t), near[0], -near[1], a * t * (2 * s - t)]


def _taps(coordinate: Tensor, size: int, mode: int, padding: int, aligned: bool) -> _Taps:
    """For a `coordinate` `[N, P]`, which runs from -1 to 1 over `size` cells."""
    stretch: Any = (size - aligned) / 2
    position = (coordinate + 1) * stretch - (0 if aligned else 0.5)
    if mode != _CUBIC:
        position, direction = _padded(position, size, padding, aligned)
        stretch = stretch * direction
    below, one = position.floor(), torch.ones_like(position)
    if mode == _NEAREST:
        cells, weights, slopes = [position.round()], [one], [0 * one]
    elif mode == _LINEAR:
        fraction = position - below
        cells, weights, slopes = [below, below + 1], [1 - fraction, fraction], [-one, one]
    else:
        cells = [_padded(below + i, size, padding, aligned)[0] for i in range(-1, 3)]
        weights, slopes = _cubic(position - below)
    stacked = torch.stack(cells, -1)
    inside = (stacked >= 0) & (stacked < size)
    return _Taps(
        torch.where(inside, stacked, 0).long(),
        inside,
        torch.stack(weights, -1),
        torch.stack([slope * stretch for slope in slopes], -1),
    )


def _taps_by_axis(table: Tensor, grid: Tensor, *options: Any) -> list[_Taps]:
    """In the order of the map's axes, which is the reverse of the grid's coordinates."""
    if (len(grid), grid.shape[-1], grid.dtype) != (len(table), table.dim() - 2, table.dtype):
        raise RuntimeError("The grid of `grid_sample` does not match its map, in shape or dtype.")
    coordinates = grid.flatten(1, -2).unbind(-1)[::-1]
    return [_taps(c, size, *options) for c, size in zip(coordinates, table.shape[2:], strict=True)]


def _along(values: Tensor, axis: int, count: int) -> Tensor:
    """`[N, P, K]` as `[N, 1, P, 1, ..., K, ..., 1]`, with K on this one of `count` axes."""
    return values[:, None].unflatten(-1, [-1 if i == axis else 1 for i in range(count)])


def _read(table: Tensor, taps: list[_Taps]) -> Tensor:
    """`[N, C, P, K, ..., K]`, with zero outside the map."""
    count = len(taps)
    maps, channels = (torch.arange(size, device=table.device) for size in table.shape[:2])
    cells = [_along(each.cells, axis, count) for axis, each in enumerate(taps)]
    values = table[maps.view(-1, *[1] * (count + 2)), channels.view(-1, *[1] * (count + 1)), *cells]
    for axis, each in enumerate(taps):
        values = torch.where(_along(each.inside, axis, count), values, 0)
    return values


def _blended(values: Tensor, weights: list[Tensor]) -> Tensor:
    """`[N, C, P]`, from what `_read` gives and the weights along each axis."""
    for axis in reversed(range(len(weights))):
        values = (values * _along(weights[axis], axis, axis + 1)).sum(-1)
    return values


def _sample(table: Tensor, grid: Tensor, mode: int, padding: int, aligned: bool) -> Tensor:
    taps = _taps_by_axis(table, grid, mode, padding, aligned)
    found = _blended(_read(table, taps), [each.weights for each in taps])
    return found.unflatten(-1, grid.shape[1:-1])


def _by_the_map(gradient: Tensor, table: Tensor, taps: list[_Taps]) -> Tensor:
    """The map's gradient, from the result's `gradient` `[N, C, P]`, built one axis at a time."""
    if math.prod(table.shape[1:]) > _MOST_LEARNED:
        raise Unsupported(
            f"it learns a map of over {_MOST_LEARNED:,} entries through `grid_sample`, where a "
            "smaller or a detached map would do"
        )
    for axis, (each, size) in enumerate(zip(taps, table.shape[2:], strict=True)):
        is_read = each.cells[..., None] == torch.arange(size, device=table.device)
        weights = torch.where(is_read, torch.where(each.inside, each.weights, 0)[..., None], 0)
        gradient = gradient[..., None] * _along(weights.sum(-2), axis, axis + 1)
    return gradient.sum(2)


def _sample_backward(
    gradient: Tensor,
    table: Tensor,
    grid: Tensor,
    mode: int,
    padding: int,
    aligned: bool,
    wanted: Sequence[bool],
) -> tuple[Tensor | None, Tensor | None]:
    """The gradients with respect to the map and the grid."""
    taps, gradient = _taps_by_axis(table, grid, mode, padding, aligned), gradient.flatten(2)
    by_map = _by_the_map(gradient, table, taps) if wanted[0] else None
    if not wanted[1] or mode == _NEAREST:
        return by_map, torch.zeros_like(grid)
    values, by_coordinate = _read(table, taps), []
    for varied in reversed(taps):
        slopes = _blended(
            values, [each.slopes if each is varied else each.weights for each in taps]
        )
        by_coordinate.append((gradient * slopes).sum(1))
    return by_map, torch.stack(by_coordinate, -1).reshape(grid.shape)


REWRITES: dict[str, Callable[..., Any]] = {
    "grid_sampler_2d": _sample,
    "grid_sampler_3d": _sample,
    "grid_sampler_2d_backward": _sample_backward,
    "grid_sampler_3d_backward": _sample_backward,
}
