"""Estimates of the log-likelihood and of its gradient, in which a collapse is only a low value."""

import math
from typing import NamedTuple

from torch import Tensor

# What a step counts if the filter collapses there. It is finite, so that such points can be ranked.
COLLAPSE = -1e9


class Estimate(NamedTuple):
    """A log-likelihood, its Monte Carlo error, and the standard deviation of a single run."""

    value: float
    error: float = 0.0
    noise: float = 0.0

    @classmethod
    def of(cls, runs: Tensor) -> "Estimate":
        """From independent `runs` `[R, B]` of each series, with a jackknife for the error.

        It is the likelihood that is unbiased, and not its log, so that is what is averaged.
        """
        count = len(runs)
        value = (runs.logsumexp(0) - math.log(count)).sum().item()
        others = runs.expand(count, -1, -1).clone()
        others.diagonal().fill_(-math.inf)
        error = ((count - 1) * others.logsumexp(1).var(0, correction=0).sum()).sqrt().item()
        totals = runs.sum(1)
        totals = totals[totals > COLLAPSE / 2]
        return cls(value, error, totals.std().item() if len(totals) > 1 else math.inf)

    @property
    def has_collapsed(self) -> bool:
        return not self.value > COLLAPSE / 2

    def is_clearly_above(self, other: "Estimate", margin: float) -> bool:
        return self.value > other.value + margin + 3 * math.hypot(self.error, other.error)


class Slope(NamedTuple):
    """One run's log-likelihood, gradient `[P]` and mean ESS. A missing gradient is 0."""

    value: float
    gradient: Tensor
    ess: float = math.nan


def totals(increments: Tensor) -> Tensor:
    """The log-likelihoods `[*batch]` on the CPU, with `COLLAPSE` for each step that failed."""
    return increments.detach().double().nan_to_num(COLLAPSE, COLLAPSE, COLLAPSE).sum(-1).cpu()
