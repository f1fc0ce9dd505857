"""What all resampling layers share: the signature, the ESS trigger and the gradient."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsr._core import _checks, _derivatives
from torchsr._core._weights import (
    Weights,
    effective_size,
    exp,
    normalize,
    own_indices,
    renormalize,
    score_term,
    take,
)
from torchsr._survivors import _second_pass
from torchsr.resampling._indices import draw_systematic

Propagate = Callable[[Tensor, int], tuple[Tensor, Tensor]]
"""`(parents [M, *batch, Dx], copies) -> (candidates [copies, M, *batch, Dx], log_increments)`.

`log_increments` `[copies, M, *batch]` is each candidate's log of f · g / q.
"""


# A wider candidate counts towards `max_candidates` in proportion to its coordinates.
_PLAIN_WIDTH = 8
_DISCOUNTS = {"score": 1.0, "pathwise": 0.0}


class Resampled(NamedTuple):
    """What a `Resampler` returns: the weighted particles after one time step.

    Attributes:
        particles: `[N, *batch, Dx]`.
        log_weights: `[N, *batch]`, normalised over axis 0.
        ancestors: `[N, *batch]`, the index of each particle's parent.
        log_likelihood: `[*batch]`, the estimate of log p(y_t | y before t); -inf if all candidates
            had zero weight.
        ess: `[*batch]`, the effective sample size of the first N weighted candidates, or under
            `k="auto"` of the N that were kept.
        distinct: `[*batch]`, how many different particles the resampling kept.
    """

    particles: Tensor
    log_weights: Tensor
    ancestors: Tensor
    log_likelihood: Tensor
    ess: Tensor
    distinct: Tensor


class Counted(Resampled):
    """A `Resampled` that also has each series' number of `draws` `[*batch]`.

    That is an attribute and not a field, so the tuple still unpacks into six values.
    """

    draws: Tensor

    @classmethod
    def of(cls, out: Resampled, draws: Tensor) -> "Counted":
        counted = cls(*out)
        counted.draws = draws
        return counted

    def _replace(self, **fields: Any) -> "Counted":
        return self.of(super()._replace(**fields), self.draws)


class Resampler(nn.Module):
    """The base class of the resampling layers.

    A layer carries out a whole step of the filter. It chooses parents among the particles, has the
    filter propagate them to weighted candidates, and chooses the N candidates that survive.
    Classical schemes make only the first choice, and semi-independent resampling also the second.

    To write your own, override `forward`, and set `unbiased` if that holds.

    Args:
        ess_threshold: resample a series when its effective sample size (ESS) is below this fraction
            of N. 1 means at every step, and 0 never.
        gradient: how gradients treat the random choice of particles. "score" adds its score
            function term (Ścibior and Wood, 2021), which makes the log-likelihood's gradient
            consistent. "pathwise" ignores it, which is biased but less noisy. A number between 0
            ("pathwise") and 1 ("score") discounts earlier terms by that factor at each resampling
            (Tan, Hooker and Ionides, 2024).

    Attributes:
        unbiased: whether `exp(log_likelihood)` is an unbiased estimate of the likelihood.
        max_candidates: the most candidates that one step may hold, over the whole batch. A larger
            step raises a `ValueError` before it can exhaust the memory.
    """

    unbiased: bool = False
    max_candidates: int = 250_000_000

    def __init__(self, ess_threshold: float = 0.5, gradient: str | float = "score") -> None:
        super().__init__()
        self.ess_threshold = _checks.fraction("ess_threshold", ess_threshold)
        if isinstance(gradient, str | bool):
            self.gradient: str | float = _checks.choice("gradient", str(gradient), _DISCOUNTS)
        else:
            self.gradient = _checks.fraction("gradient", gradient)

    def forward(self, particles: Tensor, log_weights: Tensor, propagate: Propagate) -> Resampled:
        """Take weighted particles through one time step, and return a `Resampled`.

        Args:
            particles: `[N, *batch, Dx]`. At the first step there is no state yet, and Dx is 0.
            log_weights: `[N, *batch]`.
            propagate: a function `(parents, copies)` that draws `copies` candidates from each of
                `parents` `[M, *batch, Dx]`. It returns the candidates `[copies, M, *batch, Dx]` and
                their incremental log-weights `[copies, M, *batch]`.
        """
        _checks.weighted_particles(particles, log_weights)
        self._check_size(log_weights.shape)

        def checked(parents: Tensor, copies: int) -> tuple[Tensor, Tensor]:
            candidates, log_increments = propagate(parents, copies)
            _check_propagated(candidates, log_increments, (copies, *parents.shape[:-1]))
            return candidates, log_increments

        _second_pass.pass_on(propagate, checked)
        return self._step(particles, renormalize(log_weights), checked)

    def extra_repr(self) -> str:
        settings = vars(self).items()
        hidden = ("_", "training", "unbiased")
        return ", ".join(
            f"{key}={value!r}" for key, value in settings if not key.startswith(hidden)
        )

    @property
    def _discount(self) -> float:
        return _DISCOUNTS[self.gradient] if isinstance(self.gradient, str) else self.gradient

    @property
    def _draws_in_rounds(self) -> bool:
        """Whether a step calls `propagate` repeatedly, until the weights are good enough."""
        return False

    def _in_one_call(
        self, particles: Tensor, log_weights: Tensor, propagate: Propagate, copies: int
    ) -> tuple[Resampled, int]:
        """Take a step with only one call of `propagate`, for a model that cannot be run twice.

        A layer that would draw in rounds draws `copies` children of each parent instead. Also
        returns the number of copies for the next step.
        """
        return self(particles, log_weights, propagate), copies

    def _needs_only_survivors(self, shape: tuple[int, ...]) -> bool:
        """Whether to differentiate only the survivors `[N, *batch]`: see `_second_pass`."""
        return False

    def _step(self, particles: Tensor, log_weights: Tensor, propagate: Propagate) -> Resampled:
        raise NotImplementedError(f"{type(self).__name__} must override `forward`.")

    def _parents_first(
        self, particles: Tensor, log_weights: Tensor, propagate: Propagate
    ) -> Resampled:
        """A step that chooses its parents before it propagates them, as a look-ahead needs."""
        return self(particles, log_weights, propagate)

    def _num_candidates(self, num_particles: int) -> int:
        return num_particles

    def _is_near_the_limit(self, shape: tuple[int, ...]) -> bool:
        """Whether a state of 10,000 coordinates would exceed `max_candidates`."""
        return self._num_candidates(shape[0]) * math.prod(shape[1:]) * 1250 > self.max_candidates

    def _check_size(self, shape: tuple[int, ...], width: int = 1) -> None:
        count = self._num_candidates(shape[0]) * math.prod(shape[1:])
        if count * max(width, _PLAIN_WIDTH) <= self.max_candidates * _PLAIN_WIDTH:
            return
        each, wide = 64 * max(width, _PLAIN_WIDTH) // _PLAIN_WIDTH, width > _PLAIN_WIDTH
        raise ValueError(
            f"One step would hold {count:,} candidates{f' of {width:,} coordinates' * wide} and "
            f"need about {count * each / 1e9:,.0f} GB (at {each:,} bytes each), over the limit of "
            f"{self.max_candidates:,}{f' of up to {_PLAIN_WIDTH} coordinates' * wide}. Use fewer "
            "particles, a smaller k or a smaller batch, or raise `resampler.max_candidates`."
        )

    def _triggered(self, ess: Tensor, num_particles: int) -> Tensor:
        return ess < self.ess_threshold * num_particles

    def _selected(self, log_weights: Tensor, log_probability: Callable[[], Tensor]) -> Tensor:
        """Add the selection's score term, which is zero in value, to the survivors' weights."""
        if (discount := self._discount) and _derivatives.possible():
            chance = log_probability()
            if _derivatives.carried_by(chance):
                return log_weights.add(score_term(chance), alpha=discount)
        return log_weights

    def _draw(self, weights: Tensor) -> Tensor:
        return draw_systematic(weights)

    def _choose(self, log_weights: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The resampled parents' indices and their log-weights."""
        ancestors = self._draw(weights.detach())
        equal = equal_log_weights(log_weights)
        return ancestors, self._selected(equal, lambda: log_weights.gather(0, ancestors))

    def _choose_if_triggered(self, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        weights = exp(log_weights)
        ancestors, parent_weights = self._choose(log_weights, weights)
        if self.ess_threshold == 1:
            return ancestors, parent_weights
        triggered = self._triggered(effective_size(weights), len(weights))
        return (
            torch.where(triggered, ancestors, own_indices(ancestors)),
            torch.where(triggered, parent_weights, log_weights),
        )

    def _with_resampled_parents(
        self,
        particles: Tensor,
        log_weights: Tensor,
        step: Callable[[Tensor, Tensor, Propagate], Resampled],
        propagate: Propagate,
    ) -> Resampled:
        """Resample the parents systematically, then take `step` from them."""
        parents, parent_weights = self._choose(log_weights, exp(log_weights.detach()))
        out = step(take(particles, parents), parent_weights, propagate)
        return out._replace(ancestors=parents.gather(0, out.ancestors))


def equal_log_weights(like: Tensor) -> Tensor:
    return torch.full_like(like, -math.log(like.shape[0]))


def without_resampling(particles: Tensor, log_weights: Tensor, propagate: Propagate) -> Resampled:
    """One step of sequential importance sampling."""
    candidates, log_increments = propagate(particles, 1)
    return unresampled(candidates[0], normalize(log_weights + log_increments[0]))


def unresampled(particles: Tensor, weights: Weights) -> Resampled:
    ancestors = own_indices(weights.log)
    distinct = ancestors.new_full(ancestors.shape[1:], ancestors.shape[0])
    return Resampled(particles, weights.log, ancestors, weights.log_total, weights.ess(), distinct)


def merge(mask: Tensor, chosen: Resampled, otherwise: Resampled) -> Resampled:
    """Take each series from `chosen` where `mask` `[*batch]` is set."""
    return Resampled(
        torch.where(mask.unsqueeze(-1), chosen.particles, otherwise.particles),
        *(
            torch.where(mask, getattr(chosen, field), getattr(otherwise, field))
            for field in Resampled._fields[1:]
        ),
    )


def _check_propagated(
    candidates: Tensor, log_increments: Tensor, expected: tuple[int, ...]
) -> None:
    if candidates.shape[:-1] != expected or log_increments.shape != expected:
        raise ValueError(
            f"propagate must return candidates {[*expected, 'Dx']} and log_increments "
            f"{list(expected)}, not {list(candidates.shape)} and {list(log_increments.shape)}."
        )
