"""Layers that resample the parents and then propagate each once."""

import math

from torch import Tensor

from torchsr._core import _checks
from torchsr._core._weights import count_distinct, normalize, take
from torchsr.resampling import _indices
from torchsr.resampling._base import (
    Propagate,
    Resampled,
    Resampler,
    without_resampling,
)


class ClassicalResampler(Resampler):
    """Sampling importance resampling: Algorithm 1 of Lamberti et al. (2018).

    Its resampling is put off to the start of the next step, so the particles that a step
    returns are weighted, and their mean is the paper's SIS estimate.
    """

    unbiased = True

    def _step(self, particles: Tensor, log_weights: Tensor, propagate: Propagate) -> Resampled:
        # Before the first step the parents have no coordinates, so there is nothing to choose.
        if self.ess_threshold == 0 or particles.shape[-1] == 0:
            return without_resampling(particles, log_weights, propagate)
        ancestors, parent_weights = self._choose_if_triggered(log_weights)
        candidates, log_increments = propagate(take(particles, ancestors), 1)
        new = normalize(parent_weights + log_increments[0])
        distinct = count_distinct(ancestors, len(particles))
        return Resampled(candidates[0], new.log, ancestors, new.log_total, new.ess(), distinct)


class MultinomialResampler(ClassicalResampler):
    """Draws the parents independently (Gordon et al., 1993). Shapes and arguments: `Resampler`."""

    def _draw(self, weights: Tensor) -> Tensor:
        return _indices.draw_multinomial(weights)


class SystematicResampler(ClassicalResampler):
    """Draws the parents at evenly spaced points. Shapes and arguments: `Resampler`."""


class StratifiedResampler(ClassicalResampler):
    """Draws one parent a stratum (Kitagawa, 1996). Shapes and arguments: `Resampler`."""

    def _draw(self, weights: Tensor) -> Tensor:
        return _indices.draw_stratified(weights)


class ResidualResampler(ClassicalResampler):
    """Keeps ⌊Nw⌋ copies of a parent and draws the rest. Shapes and arguments: `Resampler`."""

    def _draw(self, weights: Tensor) -> Tensor:
        return _indices.draw_residual(weights)


class SoftResampler(ClassicalResampler):
    """Soft resampling (Karkus, Hsu and Lee, 2018). Shapes and other arguments: `Resampler`.

    Parents are drawn systematically from q = αw + (1 - α)/N and weighted by w/q, so that part
    of the gradient passes through their weights.

    Args:
        alpha: α in (0, 1]. At 1 this is systematic resampling.
    """

    def __init__(
        self, alpha: float = 0.5, ess_threshold: float = 0.5, gradient: str | float = "pathwise"
    ) -> None:
        super().__init__(ess_threshold, gradient)
        self.alpha = _checks.fraction("alpha", alpha)
        if self.alpha == 0:
            raise ValueError("alpha must be above 0. To never resample, set ess_threshold=0.")

    def _choose(self, log_weights: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        size = len(weights)
        mixture = self.alpha * weights + (1 - self.alpha) / size
        ancestors = _indices.draw_systematic(mixture.detach())
        log_chance = mixture.gather(0, ancestors).log()
        ratios = log_weights.gather(0, ancestors) - log_chance - math.log(size)
        return ancestors, self._selected(ratios, lambda: log_chance)
