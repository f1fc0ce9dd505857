"""The elements of a program's plates as independent series, each with weights of its own."""

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from torchsr.pyro._sites import Weighing


@dataclass(frozen=True)
class Series:
    """The plates whose elements are filtered apart. With none, the program is one series.

    A value `[M, *plates, ...]` is kept as `[M, *shape, ...]`, with the series' axes first.

    Attributes:
        sizes: those plates' sizes, by their axis in a site's value, in order.
        scale: how many of the plates' elements each series stands for, if they are subsampled.
        why_joined: if other plates' elements must share their weights, the reason and its cure.
    """

    sizes: dict[int, int] = field(default_factory=dict)
    scale: float = 1.0
    why_joined: str = ""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    def series_first(self, value: Tensor) -> Tensor:
        axes, front = self._axes()
        return value if axes == front else value.movedim(axes, front)

    def in_plates(self, value: Tensor) -> Tensor:
        """Undo `series_first`."""
        axes, front = self._axes()
        return value if axes == front else value.movedim(front, axes).contiguous()

    def _axes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return tuple(self.sizes), tuple(range(1, len(self.sizes) + 1))


class SeriesWeighing(Weighing):
    """Sums the log-increments of each series apart, as `[M, *series.shape]`.

    Attributes:
        observed: each observed site's part of them, by name.
    """

    def __init__(
        self, guide_sites: dict[str, Any], t: int, nesting: int, layer: nn.Module, series: Series
    ) -> None:
        super().__init__(guide_sites, None, t, nesting, layer)
        self._series, self._site_axes = series, 1 + nesting
        self.observed: dict[str, Tensor] = {}

    def _pyro_sample(self, site: Any) -> None:
        # A subsample scales each series' log-likelihood. Scaling its log-weights would bias it.
        site["scale"] = site["scale"] / self._series.scale
        super()._pyro_sample(site)

    def weigh_proposal(self, site: Any) -> None:
        super().weigh_proposal({**site, "scale": site["scale"] / self._series.scale})

    def _total(self, site: Any, log_p: Tensor) -> Tensor:
        is_split = self._series.sizes and log_p.dim() <= self._site_axes
        total = self._by_series(log_p) if is_split else super()._total(site, log_p)
        if site["is_observed"]:
            self.observed[site["name"]] = total
        return total

    def _by_series(self, log_p: Tensor) -> Tensor:
        sizes = self._series.sizes
        log_p = log_p[(None,) * (self._site_axes - log_p.dim())]
        # A site outside the series' plates depends on no draw, so they share it out equally.
        outside = [axis for axis, size in sizes.items() if log_p.shape[axis] != size]
        if outside:
            log_p = log_p.sum(outside, keepdim=True) / math.prod(sizes[axis] for axis in outside)
        others = [axis for axis in range(1, self._site_axes) if axis not in sizes]
        return (log_p.sum(others) if others else log_p).expand(-1, *self._series.shape)
