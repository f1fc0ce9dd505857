"""Semi-independent and independent resampling."""

import math
from typing import Any

from torch import Tensor

from torchsr._core import _checks
from torchsr._core._weights import count_distinct, normalize, renormalize, take
from torchsr._survivors import _second_pass
from torchsr.resampling._adaptive import AdaptiveStep
from torchsr.resampling._base import (
    Propagate,
    Resampled,
    Resampler,
    merge,
    unresampled,
    without_resampling,
)
from torchsr.resampling._schedules import SCHEDULES, Cyclic

# The compiled engine numbers a series' candidates of one step in 31 bits, pilots' padding included.
_MOST_DRAWS = 2**28


class SemiIndependentResampler(Resampler):
    """Semi-independent resampling: Algorithm 3 of Lamberti et al. (2018).

    A support holds one weighted candidate for each of the N parents. Each of the N survivors is
    drawn from a support of its own, and k candidates are redrawn from one support to the next.
    All N + (N - 1)k candidates come from one call of `propagate`. k = 0 is multinomial
    resampling, and k = N independent resampling. Shapes and `gradient`: `Resampler`.

    `k="auto"` makes a bootstrap step where the observation is weak. Where it is sharp, it draws
    k more children of each parent, with k chosen for each series and step. The supports are then
    disjoint, and a survivor carries its support's weight. `result.draws` gives the cost.

    Args:
        k: the number of redraws between supports, from 0 to N; or "auto".
        schedule: which slots are redrawn. "sequential" replaces a uniform subset of the last
            support (the paper's SR), "parallel" a uniform subset of the first (its NSSR), and
            "cyclic" the next k in a random cyclic order. Cyclic propagates every parent k + 1
            times and leaves the last k draws unused. Disjoint supports need no schedule.
        reweight: make the likelihood estimate unbiased. With a fixed k, each survivor gets its
            support's total weight instead of an equal one, and the parents are resampled
            systematically. With "auto", k comes from a pilot whose draws are thrown away, and
            weights that a few survivors dominate are not flattened.
        ess_threshold: with a fixed k, a series whose first support has an ESS of at least this
            fraction of N keeps that support with its weights; 1 by default. With "auto", the
            parents are resampled when their ESS is below it; 0.5 by default.
        max_k: with "auto", a step takes at most (max_k + 1)N draws, its pilot's included; 1,000
            by default.
    """

    max_k = 1000

    def __init__(
        self,
        k: int | str,
        schedule: str = "sequential",
        reweight: bool = False,
        ess_threshold: float | None = None,
        gradient: str = "score",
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
        return self.reweight or self.ess_threshold == 0 or self._redraws(1) == 0

    def _needs_only_survivors(self, shape: tuple[int, ...]) -> bool:
        if not (self.reweight and self.gradient == "score"):
            return False
        return self._adapts or _second_pass.are_outnumbered(self._num_candidates(shape[0]), shape)

    def _parents_first(
        self, particles: Tensor, log_weights: Tensor, propagate: Propagate
    ) -> Resampled:
        if self.reweight or self._adapts:
            return self(particles, log_weights, propagate)
        return self._with_resampled_parents(particles, log_weights, self, propagate)

    def _redraws(self, num_particles: int) -> int:
        return self.max_k if self._adapts else self.k

    @property
    def _adapts(self) -> bool:
        return isinstance(getattr(self, "k", None), str)

    def _most_copies(self, num_particles: int) -> int:
        """With `k="auto"`, the most draws that a step may take, in units of N."""
        return max(min(self.max_k + 1, _MOST_DRAWS // num_particles), 1)

    def _num_candidates(self, num_particles: int) -> int:
        if self._adapts:  # It holds a few at a time, as many as fit.
            return num_particles
        k = self._redraws(num_particles)
        if k > num_particles:
            raise ValueError(
                f"k must be from 0 to the number of particles, {num_particles}, not {k}."
            )
        return num_particles + (num_particles - 1) * k

    def _step(self, particles: Tensor, log_weights: Tensor, propagate: Propagate) -> Resampled:
        if self.ess_threshold == 0:
            return without_resampling(particles, log_weights, propagate)
        if self._adapts:
            most = self._most_copies(len(particles))
            step = AdaptiveStep(self, particles, log_weights, propagate, most)
            return step.after_a_pilot() if self.reweight else step.until_enough()
        if not self.reweight:
            return self._choose_survivors(particles, log_weights, propagate)
        return self._with_resampled_parents(
            particles, log_weights, self._choose_survivors, propagate
        )

    def _in_one_call(
        self, particles: Tensor, log_weights: Tensor, propagate: Propagate, copies: int
    ) -> tuple[Resampled, int]:
        """`k="auto"` where no pilot can be run. Also returns the `copies` for the next step."""
        most = self._most_copies(len(particles))
        step = AdaptiveStep(self, particles, renormalize(log_weights), propagate, most)
        return step.in_one_call(copies, temper=not self.reweight)

    def _choose_survivors(
        self, parents: Tensor, log_weights: Tensor, propagate: Propagate
    ) -> Resampled:
        size, k = len(parents), self._redraws(len(parents))
        # With no redraws, or all, the schedules coincide, and cyclic is the cheapest.
        kind = SCHEDULES[self.schedule] if 0 < k < size else Cyclic
        schedule = kind(size, k, parents.device)
        survivors = _second_pass.offered_by(propagate)
        with _second_pass.sketching(survivors, parents, log_weights) as given:
            candidates, candidate_weights = schedule.propagate(*given, propagate)
        chosen, log_totals = schedule.select(candidate_weights)
        particles, ancestors = take(candidates, chosen), schedule.parent_of(chosen)
        own_weights = candidate_weights.gather(0, chosen)
        if survivors:
            survivors.keep(chosen)
            particles, own_weights = survivors.redo(propagate, ancestors, particles, own_weights)

        survivor_weights = log_totals - math.log(size)
        if not self.reweight:
            survivor_weights = _equalized(survivor_weights)
        survivor_weights = self._selected(survivor_weights, lambda: own_weights - log_totals)
        new, first = normalize(survivor_weights), normalize(candidate_weights[:size])
        out = Resampled(
            particles,
            new.log,
            ancestors,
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
