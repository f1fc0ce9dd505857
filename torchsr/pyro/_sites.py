"""Effect handlers that turn one step of a guide and a model into log-increments."""

import math
from collections.abc import Iterable
from typing import Any

import pyro.distributions
import torch
from pyro.distributions.util import is_validation_enabled, scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor, nn
from torch.distributions import Distribution, MultivariateNormal

from torchsr._core import _derivatives
from torchsr._core._weights import score_term, with_axes
from torchsr._scoring import _densities, _gaussian, _validity
from torchsr._scoring._supports import all_last
from torchsr._step import _faults
from torchsr._step._inspection import (
    density_complaint,
    draw_complaint,
    parameter_complaint,
    raising,
)
from torchsr.resampling._transport import refuse_to_blend

# Exact types: a subclass may draw in a way of its own.
_MULTIVARIATE_NORMALS = (MultivariateNormal, pyro.distributions.MultivariateNormal)


class Recording(Messenger):
    """Collects the guide's sample sites."""

    def __init__(self) -> None:
        super().__init__()
        self.sites: dict[str, Any] = {}

    def _pyro_sample(self, site: Any) -> None:
        draw_quickly(site)

    def _pyro_post_sample(self, site: Any) -> None:
        if site["name"] in self.sites and not site_is_subsample(site):
            raise RuntimeError(f"The guide has two sample sites named {site['name']!r}.")
        self.sites[site["name"]] = site


class Weighing(Messenger):
    """Replays the guide's draws in the model, and sums each candidate's log of f · g / q.

    `method` is what errors call the code that runs, or None if the model is one function.

    Only the last four methods read a tensor's values. A step that is traced replaces them.
    """

    def __init__(
        self,
        guide_sites: dict[str, Any],
        method: str | None,
        t: int,
        max_plate_nesting: int,
        layer: nn.Module,
    ) -> None:
        super().__init__()
        self._unused = dict(guide_sites)
        self._method, self._t, self._nesting, self._layer = method, t, max_plate_nesting, layer
        self._model_terms: list[Tensor] = []
        self._guide_terms: list[Tensor] = []
        self._untrainable: list[Tensor] = []

    def _pyro_sample(self, site: Any) -> None:
        if site["is_observed"]:
            return
        if site["name"] not in self._unused:
            draw_quickly(site)
            return
        proposed = self._unused.pop(site["name"])
        value = proposed["value"]
        site["value"], site["done"], site["infer"] = value, True, {**site["infer"], "guided": True}
        if site_is_subsample(site):
            return
        self.weigh_proposal(proposed)
        log_p = self._log_prob("model", site, value)
        self._model_terms.append(self._total(site, _scaled(site, log_p)))
        if self._may_rule_out(site["fn"], log_p):
            # These candidates have no weight, but the model must still be able to take them.
            impossible = with_axes(log_p == -math.inf, site["fn"].event_dim)
            site["value"] = torch.where(impossible, site["fn"].sample().to(value.dtype), value)

    def weigh_proposal(self, site: Any) -> None:
        """Divide by the density of one of the guide's sites."""
        log_q = self._log_prob("guide", site, site["value"])
        self._guide_terms.append(-self._total(site, _scaled(site, log_q)))
        if not site["fn"].has_rsample and _derivatives.possible():
            masked = site["mask"] is not None or _unmasked(site["fn"]) is not site["fn"]
            chance = _unmasked(site["fn"]).log_prob(site["value"]) if masked else log_q
            self._untrainable.append(self._total(site, chance))

    def _pyro_post_sample(self, site: Any) -> None:
        law, value = site["fn"], site["value"]
        if has_no_weight(site):
            return
        if site["is_observed"]:
            log_p = self._log_prob("model", site, value)
            self._model_terms.append(self._total(site, _scaled(site, log_p)))
            return
        refuse_to_blend(self._layer, isinstance(law, Distribution) and _densities.is_discrete(law))
        if not site["infer"].get("guided"):
            self._check("model", site)
            if not law.has_rsample and _derivatives.possible():
                chance = _unmasked(law).log_prob(value)
                self._model_terms.append(score_term(self._total(site, chance)))

    def log_increments(self, parents: Iterable[Tensor]) -> Tensor | None:
        """The sum over all sites, `[M]`; None if no site has a weight."""
        for name, site in self._unused.items():
            if not has_no_weight(site):
                raise ValueError(
                    f"The guide's `{self._method}` has a site {name!r} at step {self._t}, which "
                    "is no latent site of the model. Remove it, or hide it with poutine.block."
                )
        terms = [*self._model_terms, *self._guide_terms, *map(score_term, self._untrainable)]
        if not terms:
            return None
        total = sum(terms[1:], terms[0])
        for log_q in self._untrainable:
            _faults.refuse_to_train(total, log_q, self._model_terms, list(parents))
        return total

    def _source(self, role: str, site: Any) -> str:
        owner = f"{role}'s `{self._method}`" if self._method else role
        return f"Site {site['name']!r} of the {owner}"

    def _check(self, role: str, site: Any, hidden: Tensor | None = None) -> None:
        law, value, source = site["fn"], site["value"], self._source(role, site)
        if is_validation_enabled() and isinstance(law, Distribution):
            for name, rule, valid in _validity.checks(law, hidden, len(law.event_shape)):
                self._require(valid, *parameter_complaint(source, law, name, rule))
        if not site["is_observed"] and self._may_not_be_finite(value):
            valid = all_last(value.abs() < math.inf, len(getattr(law, "event_shape", ())))
            self._require(valid, *draw_complaint(source))

    def _log_prob(self, role: str, site: Any, value: Any) -> Tensor:
        """The site's log-density, with its mask applied and its scale not."""
        law, value = site["fn"], torch.as_tensor(value)
        if not isinstance(law, Distribution):
            log_p = law.log_prob(value, *site["args"], **site["kwargs"])
            return log_p if site["mask"] is None else log_p * site["mask"]
        hidden = self._hidden(site, value)
        self._check(role, site, hidden)
        if role == "guide" and type(law) not in _MULTIVARIATE_NORMALS:
            # Its own draw is in its support, and a flow can invert only that very tensor.
            log_p = scale_and_mask(law.log_prob(value), mask=site["mask"])
        else:
            log_p = _densities.log_prob(law, value, hidden)
        if self._may_not_be_finite(log_p):
            self._require(log_p < math.inf, *density_complaint(self._source(role, site)))
        return log_p

    def _hidden(self, site: Any, value: Tensor) -> Tensor | None:
        """What the mask hides, and where the data is NaN."""
        law, hidden = site["fn"], None
        if site["mask"] is not None:
            masked = ~torch.as_tensor(site["mask"], device=value.device)
            hidden = with_axes(masked, len(law.event_shape))
        # A value with a particle axis was computed, so a NaN in it is a fault and no gap.
        is_data = site["is_observed"] and value.dim() <= self._nesting + len(law.event_shape)
        if not (is_data and self._may_have_gaps(value)):
            return hidden
        source, event_dim = self._source("model", site), len(law.event_shape)
        is_usable = ~value.isinf() if hidden is None else ~value.isinf() | hidden
        self._require(all_last(is_usable, event_dim), f"{source} observes an infinite value", ".")
        hidden = value.isnan() if hidden is None else value.isnan() | hidden
        if not _densities.has_marginals(law):
            self._require(
                all_last(hidden, event_dim) | all_last(~hidden, event_dim),
                f"{source} observes a value that is missing in some coordinates only",
                f", and the marginal of {type(law).__name__} is not known. Set the whole event to "
                "NaN, or observe it with an elementwise distribution or a MultivariateNormal.",
            )
        return hidden

    def _total(self, site: Any, log_p: Tensor) -> Tensor:
        """Sum over all but the particles' axis."""
        if log_p.dim() > self._nesting + 1:
            raise ValueError(
                f"Site {site['name']!r} has batch shape {list(log_p.shape)}, with axes left of the "
                f"particles'. Raise max_plate_nesting from {self._nesting}, or use .to_event()."
            )
        if log_p.dim() <= self._nesting:
            return log_p.sum()
        return log_p.flatten(1).sum(1) if self._nesting else log_p

    def _require(self, valid: Tensor, problem: str, advice: str) -> None:
        """`valid` has a site's batch shape, or one that broadcasts to it."""
        raising(self._t)(valid, problem, advice)

    def _may_not_be_finite(self, values: Tensor) -> bool:
        """The sum is quicker to look at than each value, though it may overflow by itself."""
        return not math.isfinite(values.detach().sum())

    def _may_have_gaps(self, data: Tensor) -> bool:
        return self._may_not_be_finite(data)

    def _may_rule_out(self, law: Any, log_p: Tensor) -> bool:
        return log_p.numel() > 0 and log_p.min().item() == -math.inf


def draw_quickly(site: Any) -> None:
    """Spare a `MultivariateNormal` torch's product of one small matrix for each candidate."""
    law = site["fn"]
    if site["value"] is not None or site["args"] or site["kwargs"]:
        return
    if type(law) in _MULTIVARIATE_NORMALS and law.has_rsample:
        site["value"], site["done"] = _gaussian.draw(law, law.loc.shape)[0].contiguous(), True


def _unmasked(law: Any) -> Any:
    """The law that a draw really follows, whatever a mask makes of its density."""
    while isinstance(law, pyro.distributions.MaskedDistribution):
        law = law.base_dist
    return law


def _scaled(site: Any, log_p: Tensor) -> Tensor:
    scale = site["scale"]
    return log_p * scale if isinstance(scale, Tensor) or scale != 1 else log_p


def has_no_weight(site: Any) -> bool:
    """Whether this is a plate's subsample or a `pyro.deterministic`."""
    return site_is_subsample(site) or bool(site["infer"].get("_deterministic"))
