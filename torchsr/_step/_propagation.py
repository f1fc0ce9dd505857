"""Builds the `propagate` function that a filter hands to its resampler."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsr._core import _checks
from torchsr._core._data import Gaps
from torchsr._core._weights import rows_per_piece, score_term
from torchsr._scoring import _densities, _gaussian
from torchsr._step import _faults, _shapes
from torchsr._step._laws import Laws, Proposal, Step


@dataclass(slots=True)
class Propagation:
    """One step's draws from the proposal q, each with its log of f · g / q.

    `y` is None to move by the transition alone.
    """

    laws: Laws
    proposal: Proposal | None
    resampler: nn.Module
    step: Step
    y: Tensor | None
    gaps: Gaps

    def __call__(self, parents: Tensor, copies: int) -> tuple[Tensor, Tensor]:
        rows = rows_per_piece(parents, copies * math.prod(parents.shape[1:-1]) * 4)
        if rows >= len(parents):
            return self._propagate(parents, copies)
        pieces = (self._propagate(piece, copies) for piece in parents.split(rows))
        return _joined(pieces, len(parents))

    def _propagate(self, parents: Tensor, copies: int) -> tuple[Tensor, Tensor]:
        laws, step = self.laws, self.step
        method, prior, size = laws.prior(parents, step)
        _checks.blendable(self.resampler, prior)
        shape = (copies, *parents.shape[:-1], size)
        validity, prior = laws.validity(method, step, prior), laws.usable(prior)
        if self.proposal is None or self.y is None:
            x, log_increments = self._from_prior(method, prior, shape)
        else:
            given = parents if step.t else None
            proposal = self.proposal(prior, given, self.y_without_empty_series(), step)
            laws.check("proposal", proposal, parents, step, size)
            validity += laws.validity("proposal", step, proposal)
            x, log_increments = self._from_proposal(method, prior, proposal, parents, shape)
        x, finite = laws.screened(x)
        if self.y is not None:
            likelihood = self.log_likelihood(x)
            log_increments = likelihood if log_increments is None else likelihood + log_increments
        if log_increments is None:
            log_increments = x.new_zeros((), dtype=laws.dtype)
        return x, laws.settled(_marked(log_increments, validity + finite).expand(shape[:-1]))

    def log_likelihood(self, x: Tensor) -> Tensor:
        """The log-density of what was observed, given states `x`."""
        laws, step, y = self.laws, self.step, self.y
        assert y is not None
        law = laws.observation(x, step, y.shape[-1])
        if self.gaps.coordinates:
            _shapes.marginal(_densities.has_marginals(law), law, step.t)
        missing = y.isnan() if self.gaps.coordinates or self.gaps.series else None
        validity = laws.validity("observation", step, law, missing)
        log_density = _densities.log_density(laws.usable(law), y, missing)
        return _marked(laws.scored("observation", step, log_density), validity)

    def _from_prior(
        self, method: str, prior: Distribution, shape: tuple[int, ...]
    ) -> tuple[Tensor, Tensor | None]:
        if prior.has_rsample or not torch.is_grad_enabled():
            return self.laws.drawn(method, self.step, _densities.draw(prior, shape)), None
        # The draws carry no gradient, so the weights must.
        x, log_f = _densities.draw_with_density(prior, shape)
        return self.laws.drawn(method, self.step, x), score_term(log_f).to(self.laws.dtype)

    def _from_proposal(
        self,
        method: str,
        prior: Distribution,
        proposal: Distribution,
        parents: Tensor,
        shape: tuple[int, ...],
    ) -> tuple[Tensor, Tensor]:
        x, log_q = _densities.draw_with_density(proposal, shape)
        x = self.laws.drawn("proposal", self.step, x)
        log_q = self.laws.scored("proposal", self.step, log_q)
        log_f = self.laws.scored(method, self.step, _densities.log_density(prior, x))
        if proposal.has_rsample:
            log_ratio = log_f - log_q
        else:
            log_ratio = log_f - log_q + score_term(log_q)
            model = [log_f, *self.laws.model.parameters()]
            _faults.refuse_to_train(log_ratio, log_q, model, [parents])
        if not _gaussian.is_gaussian(_gaussian.unwrap(prior)):
            # An impossible candidate has no weight, but the model must still be able to take it.
            spare = _densities.draw(prior, shape).detach().to(x.dtype)
            x = torch.where((log_f == -math.inf).unsqueeze(-1), spare, x)
        return x, log_ratio

    def unobserved(self) -> "Propagation":
        return Propagation(self.laws, None, self.resampler, self.step, None, self.gaps)

    def empty_series(self) -> Tensor:
        """Which series `[*batch]` have nothing observed."""
        assert self.y is not None
        return self.y.isnan().all(-1)

    def y_without_empty_series(self) -> Tensor:
        """`y` for users' functions, in which empty series borrow another's observation.

        What the functions make of those is discarded, but a NaN would still reach the gradient.
        """
        y = self.y
        assert y is not None
        if not self.gaps.series:
            return y
        rows = y.reshape(-1, y.shape[-1])
        donor = rows.index_select(0, rows.isnan().sum(-1).argmin(0, keepdim=True))
        return torch.where(self.empty_series().unsqueeze(-1), donor, y)


def _marked(log_density: Tensor, validity: list[Tensor]) -> Tensor:
    """NaN where a parameter is invalid, which the check after the run will find."""
    for valid in validity:
        log_density = torch.where(valid, log_density, math.nan)
    return log_density


def _joined(pieces: Iterator[tuple[Tensor, Tensor]], size: int) -> tuple[Tensor, Tensor]:
    """Join candidates and log-increments along the parents' axis, of length `size`."""
    x, log_increments = next(pieces)
    if x.requires_grad or log_increments.requires_grad:
        xs, increments = zip((x, log_increments), *pieces, strict=True)
        return torch.cat(xs, 1), torch.cat(increments, 1)
    # Copying each piece out at once lets the next reuse its memory, which is still in cache.
    shape = (len(x), size, *x.shape[2:-1])
    whole = x.new_empty((x.shape[-1], *shape)).movedim(0, -1), log_increments.new_empty(shape)
    start = 0
    for piece in itertools.chain([(x, log_increments)], pieces):
        for target, part in zip(whole, piece, strict=True):
            target.narrow(1, start, part.shape[1]).copy_(part)
        start += piece[0].shape[1]
    return whole
