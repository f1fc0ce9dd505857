"""How a step's candidates are drawn and weighed. Both engines run this one definition."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsr._core import _states
from torchsr._core._data import Gaps
from torchsr._core._states import UNNAMED, State
from torchsr._core._weights import score_term
from torchsr._scoring import _cut_normals, _densities, _gaussian, _kinds
from torchsr._step import _faults, _shapes, _simulators, _streams
from torchsr._step._context import Proposal, Step
from torchsr._step._inspection import Inspector, Scrutiny
from torchsr._step._laws import Laws, Prior, SharedDraws, call
from torchsr._step._noise import Steered
from torchsr._survivors import _noise_log
from torchsr.resampling._transport import TransportResampler, refuse_to_blend


@dataclass(slots=True)
class Propagation:
    """Draws one step's candidates from the proposal q, and weighs each by f · g / q.

    f is the transition's density and g the observation's. If `y` is None, the candidates move by
    the transition alone. Subclasses make other uses of the model's step, and the compiled engine
    traces them in the same way.

    Attributes:
        look_ahead, table: as in `Task`, with only this step's row `[*batch, K]` of the latter.
        is_mapped: it is applied to given points at each step, and not to its own earlier results.
        skips_start: it is not applied at t = 0.
        reads_y: it needs y, and so is applied only at steps with an observation.
        is_everywhere: it is applied at steps with no observation too, and has points even at t = 0.
    """

    laws: Laws
    proposal: Proposal | None
    resampler: nn.Module | None
    scrutiny: Scrutiny
    step: Step
    y: Tensor | None
    gaps: Gaps
    look_ahead: Any = None
    table: Tensor | None = None

    is_mapped: ClassVar[bool] = False
    skips_start: ClassVar[bool] = False
    reads_y: ClassVar[bool] = False
    is_everywhere: ClassVar[bool] = False

    def __call__(self, parents: State, copies: int) -> tuple[State, Tensor, tuple[int, ...]]:
        """Draw `copies` candidates from each of `parents` `[M, *batch, Dx]`.

        Returns the candidates `[copies, M, *batch, Dx]`, their incremental log-weights
        `[copies, M, *batch]`, and the indices of their coordinates that are angles.
        """
        inspector = Inspector(self.laws.dtype, self.scrutiny)
        leading = (copies, *_states.first(parents).shape[:-1])
        prior = self.laws.prior(parents, self.step, copies, inspector)
        terms, ruled_out = [*prior.terms], None
        if prior.has_factor:
            ruled_out = inspector.marked(sum(terms[1:], terms[0])) == -math.inf
        entries, log_ratios = self.draw(prior, parents, leading, inspector)
        terms += log_ratios
        if ruled_out is not None and prior.x is not None:
            # Such a candidate has no weight, but the model must still be able to take it.
            for name, parent in _states.entries(parents).items():
                spare = parent.detach().to(entries[name].dtype)
                entries[name] = torch.where(ruled_out.unsqueeze(-1), spare, entries[name])
        x = _states.from_entries(entries)
        self._check_blending(prior, entries)

        if self.y is not None:
            terms += self.log_likelihood(x, inspector)
        total = inspector.marked(sum(terms[1:], terms[0]) if terms else self._zero())
        if ruled_out is not None:
            total = torch.where(ruled_out, -math.inf, total)
        return x, total.expand(leading), prior.angles

    def draw(
        self, prior: Prior, parents: State, leading: tuple[int, ...], inspector: Inspector
    ) -> tuple[dict[str, Tensor], list[Tensor]]:
        """The entries of candidates `[*leading, Dx]`, and the terms of their log of f / q."""
        proposals = self._proposals(prior, parents, leading)
        entries, terms = {}, []
        for name, part in prior.parts.items():
            method, shape = _shapes.source(prior.method, name), (*leading, prior.sizes[name])
            if isinstance(part, Tensor):
                entries[name] = inspector.draws(method, part).expand(shape)
                continue
            if name in proposals:
                drawn = self._propose(method, part, proposals[name], parents, shape, inspector)
            else:
                drawn = _simulators.draw(method, part, shape, inspector)
            entries[name] = drawn[0]
            terms += drawn[1]
        return entries, terms

    def log_likelihood(self, x: State, inspector: Inspector) -> list[Tensor]:
        """The terms of the log-density of what was observed, given states `x`."""

        def total(own: State, inspector: Inspector) -> Tensor:
            first, *others = self._observed_terms(own, inspector)
            return inspector.marked(sum(others, first)).unsqueeze(-1)

        try:
            return self._observed_terms(x, inspector)
        except SharedDraws as shared:
            return [self.laws.observed_alone(total, x, shared).squeeze(-1)]

    def _observed_terms(self, x: State, inspector: Inspector) -> list[Tensor]:
        laws, t, y = self.laws, self.step.t, self.y
        assert y is not None
        law, terms = laws.observation(x, self.step, y.shape[-1], inspector)
        has_gaps = self.gaps.coordinates or self.gaps.series

        def score(method: str, law: Distribution, values: Tensor, missing: Tensor | None) -> Tensor:
            law = inspector.law(method, law, missing)
            log_density = call(method, t, _densities.log_density, law, values, missing)
            return inspector.density(method, log_density)

        if isinstance(law, Distribution):
            if self.gaps.coordinates:
                _shapes.marginal(_densities.has_marginals(law), law, t)
            return [score("observation", law, y, y.isnan() if has_gaps else None), *terms]
        if isinstance(law, list):
            first, *others = (
                score(stream.source, stream.law, *_streams.own_part(stream, y, has_gaps, inspector))
                for stream in law
            )
            return [sum(others, first), *terms]
        log_density = laws.weigh(law, x, self.step, self.y_without_empty_series())
        return [inspector.density("observation", log_density), *terms]

    def _proposals(
        self, prior: Prior, parents: State, leading: tuple[int, ...]
    ) -> Mapping[str, Distribution]:
        """The proposal's law for each entry that it takes over."""
        if self.proposal is None or self.y is None:
            return {}
        t, is_known = self.step.t, prior.method == "initial" and not prior.simulated
        given = {name for name, part in prior.parts.items() if isinstance(part, Tensor)}
        if len(given) == len(prior.parts):
            if is_known:
                return {}
            raise _no_density(prior.method, next(iter(prior.parts)), t)
        arguments = _states.from_entries(dict(prior.parts)), prior.x, self.y_without_empty_series()
        if log := _noise_log.current():
            log.by_parent = not prior.simulated
        proposals = _states.entries(call("proposal", t, self.proposal, *arguments, self.step))
        if log:
            log.by_parent = False
        if not proposals.keys() <= prior.parts.keys():
            raise ValueError(
                f"`proposal` returned {_shapes.described(list(proposals))} at step {t}, but the "
                f"state is {_shapes.described(list(prior.parts))}."
            )
        if (undrawn := proposals.keys() & given) and not is_known:
            raise _no_density(prior.method, min(undrawn), t)
        seen = parents if prior.x is None else prior.x
        if prior.x is None and prior.simulated and leading[0] > 1:
            seen = _states.first(parents).expand(*leading, 0)
        for name in proposals.keys() - given:
            source = _shapes.source("proposal", name)
            self.laws.check(source, proposals[name], seen, self.step, prior.sizes[name])
        return proposals

    def _propose(
        self,
        method: str,
        prior: Distribution,
        proposal: Distribution,
        parents: State,
        shape: tuple[int, ...],
        inspector: Inspector,
    ) -> tuple[Tensor, list[Tensor]]:
        """Draws from `proposal`, and their log of f / q."""
        if isinstance(proposal, Steered) and proposal.prior is prior:
            inspector.law(method, prior)
            x, log_ratio = proposal.draw_with_ratio(shape)
            return inspector.draws("proposal", x), [inspector.density("proposal", log_ratio)]
        if _is_a_point(prior) and not (_is_a_point(proposal) or _densities.is_discrete(proposal)):
            raise _no_density(method, UNNAMED, self.step.t)
        proposal = _cut_normals.as_proposal(proposal, prior)
        prior, proposal = inspector.law(method, prior), inspector.law("proposal", proposal)
        x, log_q = _densities.draw_with_density(proposal, shape)
        x, log_q = inspector.draws("proposal", x), inspector.density("proposal", log_q)
        try:
            log_f = inspector.density(method, _densities.log_density(prior, x))
        except NotImplementedError as error:
            raise _no_density(method, UNNAMED, self.step.t) from error
        log_ratio = log_f - log_q
        if not proposal.has_rsample:
            log_ratio = log_ratio + score_term(log_q)
            model = [log_f, *self.laws.model.parameters()]
            _faults.refuse_to_train(log_ratio, log_q, model, _states.entries(parents).values())
        if not _gaussian.is_gaussian(_gaussian.unwrap(prior)):
            # An impossible candidate has no weight, but the model must still be able to take it.
            spare = _densities.draw(prior, shape).detach().to(x.dtype)
            x = torch.where((log_f == -math.inf).unsqueeze(-1), spare, x)
        return x, [log_ratio]

    def _check_blending(self, prior: Prior, entries: dict[str, Tensor]) -> None:
        if isinstance(self.resampler, TransportResampler):
            laws = [part for part in prior.parts.values() if isinstance(part, Distribution)]
            integers = not all(entry.is_floating_point() for entry in entries.values())
            refuse_to_blend(self.resampler, integers or any(map(_densities.is_discrete, laws)))

    def _zero(self) -> Tensor:
        return torch.zeros((), dtype=self.laws.dtype, device=self.laws.device)

    def unobserved(self) -> "Propagation":
        return replace(self, proposal=None, y=None)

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


def _is_a_point(law: Distribution) -> bool:
    return _kinds.exact(_gaussian.unwrap(law)) == "Delta"


def _no_density(method: str, name: str, t: Any) -> TypeError:
    return TypeError(
        f"A proposal needs the prior's density, and `{_shapes.source(method, name)}` gave none at "
        f"step {t}. Return a distribution for that part, with any other noise from step.sample; "
        "propose only the entries that have one; or drop the proposal and use "
        "SemiIndependentResampler, which needs no density."
    )
