"""Semi-independent and independent resampling."""

import math

from torch import Tensor

from torchsr._core import _checks
from torchsr._core._weights import count_distinct, normalize, take
from torchsr.resampling._base import (
    Propagate,
    Resampled,
    Resampler,
    merge,
    unresampled,
    without_resampling,
)
from torchsr.resampling._schedules import SCHEDULES, Cyclic


class SemiIndependentResampler(Resampler):
    """Semi-independent resampling: Algorithm 3 of Lamberti et al. (2018).

    A support holds one weighted candidate for each of the N parents. Each of the N survivors is
    drawn from a support of its own, and k candidates are redrawn from one support to the next.
    All N + (N - 1)k candidates come from one call of `propagate`. k = 0 is multinomial
    resampling, and k = N independent resampling. Shapes and `gradient`: `Resampler`.

    Args:
        k: the number of redraws between supports, from 0 to N.
        schedule: which slots are redrawn. "sequential" replaces a uniform subset of the last
            support (the paper's SR), "parallel" a uniform subset of the first (its NSSR), and
            "cyclic" the next k in a random cyclic order. Cyclic propagates every parent k + 1
            times and leaves the last k draws unused.
        reweight: give each survivor its support's total weight instead of an equal one, and
            resample the parents systematically. The likelihood estimate is then unbiased.
        ess_threshold: a series whose first support has an ESS of at least this fraction of N
            keeps that support with its weights. The redraws are still paid for.
    """

    def __init__(
        self,
        k: int,
        schedule: str = "sequential",
        reweight: bool = False,
        ess_threshold: float = 1.0,
        gradient: str = "score",
    ) -> None:
        super().__init__(ess_threshold, gradient)
        self.k = _checks.integer("k", k, minimum=0)
        self.schedule = _checks.choice("schedule", schedule, SCHEDULES)
        _checks.instance("reweight", reweight, bool)
        self.reweight = reweight
        if reweight and self.ess_threshold < 1:
            raise ValueError(
                "reweight=True needs ess_threshold=1: a trigger that looks at the first support "
                "would bias the likelihood estimate, which reweighting is there to prevent."
            )

    @property
    def unbiased(self) -> bool:  # type: ignore[override]
        """Whether `exp(log_likelihood)` is unbiased: with `reweight`, or with no redraws."""
        return self.reweight or self.ess_threshold == 0 or self._redraws(1) == 0

    def _parents_first(
        self, particles: Tensor, log_weights: Tensor, propagate: Propagate
    ) -> Resampled:
        if self.reweight:
            return self(particles, log_weights, propagate)
        return self._with_resampled_parents(particles, log_weights, self, propagate)

    def _redraws(self, num_particles: int) -> int:
        return self.k

    def _num_candidates(self, num_particles: int) -> int:
        k = self._redraws(num_particles)
        if k > num_particles:
            raise ValueError(
                f"k must be from 0 to the number of particles, {num_particles}, not {k}."
            )
        return num_particles + (num_particles - 1) * k

    def _step(self, particles: Tensor, log_weights: Tensor, propagate: Propagate) -> Resampled:
        if self.ess_threshold == 0:
            return without_resampling(particles, log_weights, propagate)
        if not self.reweight:
            return self._choose_survivors(particles, log_weights, propagate)
        return self._with_resampled_parents(
            particles, log_weights, self._choose_survivors, propagate
        )

    def _choose_survivors(
        self, parents: Tensor, log_weights: Tensor, propagate: Propagate
    ) -> Resampled:
        size, k = len(parents), self._redraws(len(parents))
        # With no redraws, or all, the schedules coincide, and cyclic is the cheapest.
        kind = SCHEDULES[self.schedule] if 0 < k < size else Cyclic
        schedule = kind(size, k, parents.device)
        candidates, candidate_weights = schedule.propagate(parents, log_weights, propagate)
        chosen, log_totals = schedule.select(candidate_weights)

        survivor_weights = log_totals - math.log(size)
        if not self.reweight:
            survivor_weights = _equalized(survivor_weights)
        survivor_weights = self._selected(
            survivor_weights, lambda: candidate_weights.gather(0, chosen) - log_totals
        )
        new, first = normalize(survivor_weights), normalize(candidate_weights[:size])
        out = Resampled(
            take(candidates, chosen),
            new.log,
            schedule.parent_of(chosen),
            new.log_total,
            first.ess(),
            count_distinct(chosen, len(candidates)),
        )
        if self.ess_threshold == 1:
            return out
        kept = unresampled(candidates[:size], first)
        kept = kept._replace(ancestors=schedule.parent_of(kept.ancestors))
        return merge(self._triggered(out.ess, size), out, kept)


def _equalized(log_weights: Tensor) -> Tensor:
    """Share the total weight equally among the survivors of supports that were possible."""
    possible = log_weights > -math.inf
    count = possible.sum(0, dtype=log_weights.dtype).clamp(min=1)
    return normalize(log_weights).log_total - count.log() + possible.to(count.dtype).log()


class IndependentResampler(SemiIndependentResampler):
    """Independent resampling: Algorithm 2 of Lamberti et al. (2018), at N² draws a step.

    This is `SemiIndependentResampler` with k = N, and has its shapes and other arguments.
    """

    def __init__(
        self, reweight: bool = False, ess_threshold: float = 1.0, gradient: str = "score"
    ) -> None:
        super().__init__(0, "cyclic", reweight, ess_threshold, gradient)
        del self.k  # It follows the number of particles.

    def _redraws(self, num_particles: int) -> int:
        return num_particles
