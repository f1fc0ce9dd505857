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

    Resampling is put off to the start of the next step. So the particles that a step returns are
    still weighted, and their mean is the paper's SIS estimate.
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
    """Multinomial resampling (Gordon et al., 1993): N independent draws by weight.

    Shapes and arguments are those of `Resampler`.
    """

    def _draw(self, weights: Tensor) -> Tensor:
        return _indices.draw_multinomial(weights)


class SystematicResampler(ClassicalResampler):
    """Systematic resampling, the default of the filters.

    The cumulative weights are inverted at N evenly spaced points with one random offset, which
    usually adds less noise than independent draws (Douc, Cappé and Moulines, 2005). Shapes and
    arguments are those of `Resampler`.
    """


class StratifiedResampler(ClassicalResampler):
    """Stratified resampling (Kitagawa, 1996).

    The cumulative weights are inverted at one uniform point in each of N equal strata. Shapes and
    arguments are those of `Resampler`.
    """

    def _draw(self, weights: Tensor) -> Tensor:
        return _indices.draw_stratified(weights)


class ResidualResampler(ClassicalResampler):
    """Residual resampling, as in Douc, Cappé and Moulines (2005).

    A particle of weight w gets ⌊Nw⌋ copies, and the remaining places are drawn multinomially from
    the leftover weights. Shapes and arguments are those of `Resampler`.
    """

    def _draw(self, weights: Tensor) -> Tensor:
        return _indices.draw_residual(weights)


class SoftResampler(ClassicalResampler):
    """Soft resampling (Karkus, Hsu and Lee, 2018).

    Parents are drawn systematically from the mixture q = αw + (1 - α)/N of their weights w and the
    uniform distribution. They are then weighted by w/q, so that part of the gradient passes through
    the weights. Shapes and the other arguments are those of `Resampler`.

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
