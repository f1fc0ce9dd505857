"""`AngleNormal`, and which coordinates of a distribution are angles."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal

from torchsr._core._weights import whole_turns


class AngleNormal(Normal):
    """An elementwise normal distribution in which some coordinates are angles, in radians.

    An angle's distance from `loc` is measured the shorter way round the circle, so π - 0.01 and -π
    + 0.01 are close. Draws of an angle lie in [-π, π]. If a model's transition uses it, filters
    report the circular mean and variance of those coordinates.

    The density leaves out the mass more than half a turn from `loc`: under 1e-9 for a scale of 0.5,
    and 0.2% for a scale of 1. For larger scales use `VonMises`, but note that filters summarise its
    draws as plain numbers.

    Args:
        loc: the means, `[..., D]`.
        scale: the standard deviations, broadcast against `loc`.
        angles: the indices, along the last axis, of the coordinates that are angles; all of them by
            default.
        validate_args: as in `torch.distributions`.
    """

    def __init__(
        self,
        loc: Tensor | float,
        scale: Tensor | float,
        angles: Sequence[int] | slice | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(loc, scale, validate_args)
        self._angles: list[Any]
        if angles is None:
            self._angles = [...]
        elif isinstance(angles, slice):
            self._angles = [(..., angles)]
        else:
            self._angles = [(..., _as_index(index)) for index in angles]

    def expand(self, batch_shape: Any, _instance: Any = None) -> "AngleNormal":
        new = self._get_checked_instance(AngleNormal, _instance)
        new._angles = self._angles
        return super().expand(batch_shape, new)

    def _wrap_(self, values: Tensor) -> Tensor:
        # Whole turns have no gradient, so they can be removed behind autograd's back.
        for index in self._angles:
            angle = values.detach()[index]
            angle.sub_(whole_turns(angle), alpha=math.tau)
        return values

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        standardized = self._wrap_(value - self.loc) / self.scale
        return -0.5 * (standardized.square() + math.log(math.tau)) - self.scale.log()

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._wrap_(super().rsample(sample_shape))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            return self.rsample(sample_shape)


def _as_index(given: Any) -> int:
    """Any other kind of index would select a copy, which `_wrap_` would then wrap in vain."""
    index = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(index, bool) or not isinstance(index, int):
        raise TypeError(
            "angles must list the coordinates' indices, such as [1], and not a mask or other "
            f"values. It holds {index!r}."
        )
    return index


def coordinates(law: Distribution, size: int) -> tuple[int, ...]:
    """Which of the `size` coordinates of a draw from `law` are angles."""
    while isinstance(law, Independent):
        law = law.base_dist
    if not isinstance(law, AngleNormal):
        return ()
    found: set[int] = set()
    for index in law._angles:
        picked = range(size) if index is ... else range(size)[index[1]]
        found.update([picked] if isinstance(picked, int) else picked)
    return tuple(sorted(found))
