"""Draws from any distribution, and densities that are right outside its support and on gaps.

With validation off, torch returns arbitrary numbers for values outside a support. Masking those
afterwards is not enough, because a NaN in the discarded branch still reaches the gradient. So such
values are swapped for harmless ones first.

Only laws that `_kinds` knows are taken apart. Any other is asked for its `support` and `log_prob`.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Exponential,
    Gamma,
    Poisson,
    TransformedDistribution,
    constraints,
)

from torchsr._core import _derivatives, _seeds, _torch_internals
from torchsr._core._weights import normalize, with_axes
from torchsr._scoring import _counts, _gaussian, _kinds, _sampling, _supports, _von_mises
from torchsr._scoring._euler_multinomial import EulerMultinomial
from torchsr._scoring._own_law import OwnLaw
from torchsr._scoring._supports import all_last, says_nothing

_JOINTLY_GAUSSIAN = (
    "AVFMultivariateNormal",
    "LowRankMultivariateNormal",
    "MultivariateNormal",
    "NanMaskedMultivariateNormal",
    "OMTMultivariateNormal",
    "TrustedNormal",
)


def draw(law: Distribution, shape: tuple[int, ...]) -> Tensor:
    """Independent draws of `shape` `[..., D]`, reparameterised where the law allows."""
    law = _gaussian.unwrap(law)
    if law.has_rsample and _gaussian.is_gaussian(law):
        return _gaussian.draw(law, shape)[0]
    values, arrange = _sampling.draw(law, shape)
    return arrange(values)


def draw_with_density(law: Distribution, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """As `draw`, with the draws' log-density `[...]`."""
    law = _gaussian.unwrap(law)
    if law.has_rsample and _gaussian.is_gaussian(law):
        values, noise = _gaussian.draw(law, shape)
        return values, _gaussian.noise_log_density(law, noise)
    # The draws are scored before they are arranged, since a flow knows them by their identity.
    values, arrange = _sampling.draw(law, shape)
    with _seeds.redirected():
        has_better = is_discrete(law) or _kinds.inherited(law) == "VonMises"
        density = arrange(log_prob(law, values) if has_better else law.log_prob(values))
    return arrange(values), density if law.event_shape else _gaussian.sum_features(density)


def log_density(law: Distribution, value: Tensor, missing: Tensor | None = None) -> Tensor:
    """The log-density `[...]` of `value` `[..., D]`, leaving out `missing` coordinates."""
    law = _gaussian.unwrap(law)
    if _gaussian.is_gaussian(law):
        return _gaussian.log_density(law, value, missing)
    try:
        with _seeds.redirected():  # A law of the user's own may hold a network with dropout.
            density = log_prob(law, value, missing)
    except NotImplementedError as error:
        # Callers take this type to mean that the law has no density.
        if "forward" in str(error) and _torch_internals.forward_mode():
            raise RuntimeError(str(error)) from error
        raise
    return density if law.event_shape else _gaussian.sum_features(density)


def log_density_for_score(law: Distribution, draws: Tensor) -> Tensor:
    """As `log_density` of the law's own `draws`, but terms with no derivative may be left out."""
    if isinstance(law, EulerMultinomial) and _kinds.inherited(law):
        return law._log_prob_up_to_constant(draws)
    return log_density(*_counts.as_drawn(_gaussian.unwrap(law), draws))


def has_marginals(law: Any) -> bool:
    """Whether `log_prob` can leave out single coordinates of an event."""
    kind = _kinds.inherited(law)
    if kind in ("Independent", "MaskedDistribution", "ExpandedDistribution"):
        return has_marginals(law.base_dist)
    if kind == "MixtureSameFamily":
        return has_marginals(law.component_distribution)
    if kind == "MaskedMixture":
        return has_marginals(law.component0) and has_marginals(law.component1)
    return not law.event_shape or kind in (*_JOINTLY_GAUSSIAN, "EulerMultinomial")


def log_prob(law: Any, value: Tensor, missing: Tensor | None = None) -> Tensor:
    """`law.log_prob(value)`, but -inf outside the support and 0 where `missing`."""
    kind, event_dim = _kinds.inherited(law), len(law.event_shape)
    if kind == "Independent":
        return _sum_last(log_prob(law.base_dist, value, missing), law.reinterpreted_batch_ndims)
    if kind == "MaskedDistribution":
        if law._mask is False:
            return law.log_prob(value)
        hidden = missing if law._mask is True else hide(missing, ~law._mask, event_dim)
        return log_prob(law.base_dist, value, hidden)
    if kind == "ExpandedDistribution":  # What a plate makes of a law with no `expand` of its own.
        density = log_prob(law.base_dist, value, missing)
        return density.expand(torch.broadcast_shapes(density.shape, law.batch_shape))
    if kind == "MaskedMixture":
        second = log_prob(law.component1, value, hide(missing, ~law.mask, event_dim))
        return log_prob(law.component0, value, hide(missing, law.mask, event_dim)) + second
    if kind == "MixtureSameFamily":
        axis = -1 - event_dim
        missing = None if missing is None else missing.unsqueeze(axis)
        parts = log_prob(law.component_distribution, value.unsqueeze(axis), missing)
        parts = parts + _counts.log_shares(law.mixture_distribution)
        return normalize(parts.movedim(-1, 0)).log_total
    if kind.startswith("ZeroInflated"):
        return _counts.zero_inflated(law, value, log_prob(law.base_dist, value, missing), missing)
    if kind and isinstance(law, OwnLaw):
        return law._log_prob(value, missing)
    if _counts.has_formula(kind):
        return _counts.log_prob(law, kind, value, missing)
    if missing is None and _gaussian.is_gaussian(law):
        return _gaussian.log_density(law, value, None) if event_dim else law.log_prob(value)
    if missing is not None and kind in _JOINTLY_GAUSSIAN:
        factor = vars(law).get("_unbroadcasted_scale_tril")
        factor = _gaussian.unbroadcast(law.scale_tril, 2) if factor is None else factor
        missing = missing.expand(*missing.shape[:-1], *law.event_shape)
        return _gaussian.log_density(_gaussian.TrustedNormal(law.loc, factor), value, missing)
    return _guarded(law, value, None if missing is None else all_last(missing, event_dim))


def _guarded(law: Any, value: Tensor, skipped: Tensor | None) -> Tensor:
    """The log-density of any law, and 0 at `skipped` events."""
    as_it_is = _supports.is_own_draw(law, value)
    support = None if as_it_is else _supports.support(law)
    if support is None and skipped is None:
        return _own_density(law, value)
    event_dim, unusable = len(law.event_shape), skipped
    # A law of torch's that states no support takes any number.
    known = constraints.real if support is None and _kinds.exact(law) else support
    stand_in = _supports.stand_in(known, value, event_dim)
    if support is not None:
        if event_dim and skipped is not None:
            value = torch.where(with_axes(skipped, event_dim), stand_in, value)
        inside = _supports.inside(support, value, event_dim)
        if _kinds.descends_from(law, ("ZeroInflatedDistribution",)):
            # These report their base's support, which may lack the zero.
            inside = inside | (value == 0)
        unusable = hide(skipped, ~inside, 0)
    assert unusable is not None
    if not as_it_is:
        value = torch.where(with_axes(unusable, event_dim), stand_in, value)
    density = _own_density(law, value)
    if isinstance(law, Exponential | Gamma | Poisson):
        # A rate of infinity, as from exp(100), makes the density ∞ - ∞ instead of zero.
        unusable = unusable | (law.rate.isposinf() & density.isnan())
    if not as_it_is and _needs_shielding(law, density):
        unusable = unusable | (density == -math.inf)
        density = _shielded(law, value, unusable)
    density = torch.where(unusable, -math.inf, density)
    return density if skipped is None else torch.where(skipped, 0.0, density)


def _own_density(law: Any, value: Tensor) -> Tensor:
    if _kinds.inherited(law) == "VonMises":
        return _von_mises.log_prob(law, value)
    if type(law).log_prob is not TransformedDistribution.log_prob or not _kinds.inherited(law):
        return _counts.log_prob_inside(law, value)
    # A shifted positive law reports the whole line as its support, so each stage is checked.
    event_dim, terms = len(law.event_shape), []
    for transform in reversed(_supports.steps(law.transforms)):
        image = transform.codomain
        image = _supports.loosened(image) if _supports.switched_off(law) else image
        spare_dim = event_dim - image.event_dim
        if not (says_nothing(image) or _supports.remembers(transform, value)):
            inside = image.check(value.detach())
            stand_in = _supports.stand_in(image, value, image.event_dim)
            value = torch.where(with_axes(inside, image.event_dim), value, stand_in)
            terms.append(all_last(inside, spare_dim).to(value.dtype).log())
        source = transform.inv(value)
        terms.append(-_sum_last(transform.log_abs_det_jacobian(source, value), spare_dim))
        value, event_dim = source, spare_dim + transform.domain.event_dim
    base = _sum_last(log_prob(law.base_dist, value), event_dim - len(law.base_dist.event_shape))
    return sum(terms, base)


def _needs_shielding(law: Any, density: Tensor) -> bool:
    if law.event_shape or not (torch.is_grad_enabled() and _derivatives.carried_by(density)):
        return False
    if not _derivatives.possible():
        return False
    # Shielding broadcasts the parameters, which a law of the user's own may not expect.
    if density.shape != law.batch_shape and not _kinds.inherited(law):
        return False
    own = (part for part in vars(law).values() if isinstance(part, Tensor))
    return any(part.shape == law.batch_shape and _derivatives.carried_by(part) for part in own)


def _shielded(law: Any, value: Tensor, unusable: Tensor) -> Tensor:
    """The density once more, with no gradient at all where it is `unusable`, not even 0 × ∞."""

    def shield(tensor: Tensor) -> Tensor:
        if not (tensor.is_floating_point() and _derivatives.carried_by(tensor)):
            return tensor
        return torch.where(unusable, tensor.detach(), tensor)

    copy = _kinds.mapped(law, lambda part: shield(part) if part.shape == law.batch_shape else part)
    return _own_density(copy, shield(value))


def hide(missing: Tensor | None, events: Tensor, event_dim: int) -> Tensor:
    """Add whole `events` to the `missing` coordinates."""
    events = with_axes(events, event_dim)
    return events if missing is None else missing | events


def is_masked(law: Distribution) -> bool:
    """Whether this is Pyro's `law.mask(...)`, asked without importing Pyro."""
    return _kinds.descends_from(law, ("MaskedDistribution",))


def _sum_last(tensor: Tensor, count: int) -> Tensor:
    return tensor.flatten(-count).sum(-1) if count else tensor


def is_discrete(law: Distribution) -> bool:
    try:
        return law.support is not None and law.support.is_discrete
    except NotImplementedError:
        return False
