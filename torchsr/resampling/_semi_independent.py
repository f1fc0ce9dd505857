"""Semi-independent and independent resampling."""

from typing import Any

from torch import Tensor

from torchsr._core import _checks
from torchsr.resampling._adaptive import AutoK
from torchsr.resampling._base import (
    Propagate,
    Resampled,
    Resampler,
    without_resampling,
)
from torchsr.resampling._fixed_k import FixedK
from torchsr.resampling._schedules import SCHEDULES


class SemiIndependentResampler(Resampler):
    """Semi-independent resampling (SR): Algorithm 3 of Lamberti et al. (2018).

    Classical resampling draws all N particles from one set of N weighted candidates, so a sharp
    observation leaves many copies of a few. SR draws each particle from a set of its own, called a
    support, which holds one candidate from each of the N parents. From one support to the next, k
    candidates are drawn afresh, so a step costs N + (N - 1)k draws, made in one call of
    `propagate`. k = 0 is multinomial resampling, and k = N is independent resampling.

    `k="auto"` chooses k for each series and step. Where the observation is weak, it makes an
    ordinary bootstrap step. Where it is sharp, it draws k more children of each parent, deals all
    children into N disjoint supports, and keeps one from each with that support's mean weight.
    `result.draws` gives the cost.

    Shapes and `gradient` are those of `Resampler`.

    Args:
        k: the number of candidates redrawn between supports, from 0 to N; or "auto".
        schedule: which candidates a fixed k redraws. "sequential" replaces a random subset of the
            previous support (the paper's SR), and "parallel" a random subset of the first (its
            NSSR). "cyclic" takes the parents in turn, in a random order; it propagates each k + 1
            times, and leaves the last k draws unused.
        reweight: make the likelihood estimate unbiased. With a fixed k, the parents are then
            resampled systematically, and each particle is weighted by its support's total weight
            instead of equally. With "auto", k is then chosen from a pilot sample that is discarded,
            and the weights are not tempered when a few particles dominate, as they otherwise are.
        ess_threshold: a fraction of N. With a fixed k, a series whose first support has at least
            this effective sample size keeps that support with its weights; 1 by default. With
            "auto", the parents are resampled when their effective sample size is below it; 0.5 by
            default.
        max_k: the largest k that "auto" may choose, so that a step takes at most (max_k + 1)N
            draws, the pilot sample included; 1,000 by default.
    """

    max_k = 1000

    def __init__(
        self,
        k: int | str,
        schedule: str = "sequential",
        reweight: bool = False,
        ess_threshold: float | None = None,
        gradient: str | float = "score",
        *,
        max_k: int | None = None,
    ) -> None:
        adapts = isinstance(k, str)
        if adapts and k != "auto":
            raise ValueError(f'k must be an integer or "auto", not {k!r}.')
        if ess_threshold is None:
            ess_threshold = 0.5 if adapts else 1.0
        super().__init__(ess_threshold, gradient)
        self.k: Any = k if adapts else _checks.integer("k", k, minimum=0)
        if max_k is not None and not adapts:
            raise ValueError(f'max_k limits k="auto", and does not go with k={k}.')
        if max_k is not None:
            self.max_k = _checks.integer("max_k", max_k, minimum=0)
        self.schedule = _checks.choice("schedule", schedule, SCHEDULES)
        _checks.instance("reweight", reweight, bool)
        self.reweight = reweight
        if reweight and self.ess_threshold < 1 and not adapts:
            raise ValueError(
                "reweight=True needs ess_threshold=1: a trigger that looks at the first support "
                "would bias the likelihood estimate, which reweighting is there to prevent."
            )

    @property
    def unbiased(self) -> bool:  # type: ignore[override]
        """Whether `exp(log_likelihood)` is unbiased: with `reweight`, or with no redraws."""
        return self.reweight or self.ess_threshold == 0 or self._strategy(1).k == 0

    def _strategy(self, num_particles: int) -> FixedK | AutoK:
        """Made at each use, since `k` is a public attribute and may have been set anew."""
        if isinstance(self.k, str):
            return AutoK(self, num_particles)
        return FixedK(self, num_particles, self.k)

    @property
    def _draws_in_rounds(self) -> bool:
        return self._strategy(1).draws_in_rounds

    def _needs_only_survivors(self, shape: tuple[int, ...]) -> bool:
        cancels = self.reweight and self._discount == 1
        return cancels and self._strategy(shape[0]).may_outnumber(shape)

    def _num_candidates(self, num_particles: int) -> int:
        return self._strategy(num_particles).num_candidates()

    def _step(self, particles: Tensor, log_weights: Tensor, propagate: Propagate) -> Resampled:
        if self.ess_threshold == 0:
            return without_resampling(particles, log_weights, propagate)
        return self._strategy(len(particles)).step(particles, log_weights, propagate)

    def _parents_first(
        self, particles: Tensor, log_weights: Tensor, propagate: Propagate
    ) -> Resampled:
        if self._strategy(len(particles)).resamples_parents:
            return self(particles, log_weights, propagate)
        return self._with_resampled_parents(particles, log_weights, self, propagate)

    def _in_one_call(
        self, particles: Tensor, log_weights: Tensor, propagate: Propagate, copies: int
    ) -> tuple[Resampled, int]:
        if not self._draws_in_rounds:
            return super()._in_one_call(particles, log_weights, propagate, copies)
        return AutoK(self, len(particles)).in_one_call(particles, log_weights, propagate, copies)


class IndependentResampler(SemiIndependentResampler):
    """Independent resampling: Algorithm 2 of Lamberti et al. (2018), at N² draws a step.

    Each particle is drawn from a fresh set of N candidates. This is `SemiIndependentResampler` with
    k = N, and has its shapes and other arguments.
    """

    def __init__(
        self, reweight: bool = False, ess_threshold: float = 1.0, gradient: str | float = "score"
    ) -> None:
        super().__init__(0, "cyclic", reweight, ess_threshold, gradient)
        del self.k  # It follows the number of particles.

    def _strategy(self, num_particles: int) -> FixedK:
        return FixedK(self, num_particles, num_particles)
