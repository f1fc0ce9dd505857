"""An observation that is a tuple of laws, which take y's columns in order."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsr._scoring import _densities
from torchsr._scoring._gaussian import TrustedNormal
from torchsr._step import _noise, _shapes
from torchsr._step._inspection import Inspector


class Stream(NamedTuple):
    """One of the laws, with its name in messages and its columns of y."""

    source: str
    law: Distribution
    columns: slice


def are_several(returned: Any) -> bool:
    return isinstance(returned, tuple | list) and len(returned) > 0


def checked(
    laws: Sequence[Any], t: int, leading: Sequence[int], batch_axes: int, size: int | None
) -> list[Stream]:
    """`laws`, if each is over `[*leading, D]`, and their D add up to `size`."""
    sources = [f"observation[{place}]" for place in range(len(laws))]
    sizes = [
        _shapes.law_shape(source, t, law, leading, batch_axes, None)
        for source, law in zip(sources, laws, strict=True)
    ]
    if size not in (None, sum(sizes)):
        raise ValueError(
            f"y has {size} coordinates a step, but `observation` returned laws over "
            f"{' + '.join(map(str, sizes))} at step {t}. They take y's columns in order."
        )
    columns = itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(sizes)]))
    return list(map(Stream, sources, laws, columns))


def own_part(
    stream: Stream, y: Tensor, has_gaps: bool, inspector: Inspector
) -> tuple[Tensor, Tensor | None]:
    """The stream's columns of `y`, and which of them are missing."""
    values = y[..., stream.columns]
    if not has_gaps:
        return values, None
    missing = values.isnan()
    if not _densities.has_marginals(stream.law):
        inspector.require(
            missing.all(-1) | ~missing.any(-1),
            f"y is missing in only some of the columns of `{stream.source}`",
            f", and the marginal of {type(stream.law).__name__} is not known. Set them all to NaN.",
        )
    return values, missing


def as_one_gaussian(streams: Sequence[Stream]) -> Distribution | None:
    """The joint law, if all are Gaussian."""
    if not all(_noise.is_plain_gaussian(stream.law) for stream in streams):
        return None
    means, factors = zip(*(_noise.mean_and_factor(stream.law) for stream in streams), strict=True)
    leading = torch.broadcast_shapes(*(mean.shape[:-1] for mean in means))
    mean = torch.cat([mean.expand(*leading, -1) for mean in means], -1)
    return TrustedNormal(mean, _noise.block_diagonal(factors))
