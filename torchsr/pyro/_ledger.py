"""Gathers the steps of `SMCFilter.run` into a `FilterResult`."""

import math
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchsr._core import _weights
from torchsr.pyro._population import Fields
from torchsr.results import FilterResult, FilterState

if TYPE_CHECKING:
    from torchsr.pyro._filter import SMCFilter


class Stretch(NamedTuple):
    """Some steps in a row.

    Attributes:
        mean, variance: `[T, D]` for each of the state's keys.
        ess, distinct, draws: `[T]`.
        running: `[T]` in float64, the log-likelihood since `init`.
    """

    mean: Fields
    variance: Fields
    ess: Tensor
    distinct: Tensor
    draws: Tensor
    running: Tensor


def as_rows(field: Tensor) -> Tensor:
    """`[N, D]` from `[N, ...]`."""
    return field.reshape(len(field), field.shape[1:].numel())


class Ledger:
    def __init__(self, smc: "SMCFilter") -> None:
        self._smc, self._before = smc, smc._exact_total
        self.stretches: list[Stretch] = []

    def take_steps(self, rows: Iterable[tuple]) -> None:
        """In Python, with the arguments in each row."""
        for row in rows:
            self._smc.step(*row)
            self._note_step()

    def _note_step(self) -> None:
        smc = self._smc
        log_weights, mean, variance = smc.state._log_weights, {}, {}
        for key, field in smc.state.items():
            values = as_rows(field if field.is_floating_point() else field.double())
            moments = _weights.moments(values, log_weights)
            mean[key], variance[key] = (each.to(log_weights.dtype)[None] for each in moments)
        figures = smc.ess, smc.distinct, smc.draws, smc._exact_total
        self.stretches.append(Stretch(mean, variance, *(each[None] for each in figures)))

    def result(self) -> FilterResult:
        if not self.stretches:
            raise ValueError("The series are empty, and `run` needs at least one step.")
        smc, dtype = self._smc, self._smc.log_likelihood.dtype
        means, variances, *figures = zip(*self.stretches, strict=True)
        ess, distinct, draws, running = map(torch.cat, figures)
        mean, variance = self._joined(means), self._joined(variances)
        state = FilterState._of(
            t=smc.t,
            particles={key: as_rows(field) for key, field in smc.state.items()},
            log_weights=smc.state._log_weights,
            log_likelihood=smc.log_likelihood,
            mean={key: series[-1].clone() for key, series in mean.items()},
            variance={key: series[-1].clone() for key, series in variance.items()},
            ess=smc.ess,
            distinct=smc.distinct,
            _remainder=(smc._exact_total - smc.log_likelihood).detach().to(dtype),
            draws=smc.draws,
        )
        return FilterResult(
            mean=mean,
            variance=variance,
            ess=ess,
            distinct=distinct,
            log_likelihood_increments=running.diff(prepend=self._before[None]).to(dtype),
            running_log_likelihood=running.to(dtype),
            log_likelihood=smc.log_likelihood,
            state=state,
            draws=draws,
        )

    def _joined(self, moments: tuple[Fields, ...]) -> Fields:
        """For the last step's keys. NaN stands where one was absent, or had another size."""

        def series(key: Hashable, last: Tensor) -> Tensor:
            parts = [
                own[key]
                if key in own and own[key].shape[1] == last.shape[1]
                else last.new_full((len(stretch.ess), last.shape[1]), math.nan)
                for own, stretch in zip(moments, self.stretches, strict=True)
            ]
            return torch.cat(parts)

        return {key: series(key, last) for key, last in moments[-1].items()}
