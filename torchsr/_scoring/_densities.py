"""Draws from any distribution, and densities that are right outside its support and on gaps.

With validation off, torch returns arbitrary numbers for values outside a support. Masking those
afterwards is not enough, because a NaN in the discarded branch still reaches the gradient. So such
values are swapped for harmless ones first.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Independent,
    LowRankMultivariateNormal,
    MixtureSameFamily,
    MultivariateNormal,
    TransformedDistribution,
    constraints,
)

from torchsr._core import _seeds
from torchsr._core._weights import normalize, with_axes
from torchsr._scoring import _gaussian

_Dependent = type(constraints.dependent)


def draw(law: Distribution, shape: tuple[int, ...]) -> Tensor:
    """Independent draws of `shape` `[..., D]`, reparameterised where the law allows."""
    law = _gaussian.unwrap(law)
    if law.has_rsample and _gaussian.is_gaussian(law):
        return _gaussian.draw(law, shape)[0]
    batch_shape = shape[: len(shape) - len(law.event_shape)]
    split = len(batch_shape) - len(law.batch_shape)
    # Torch cannot sample a mixture whose weights have fewer axes than its components.
    if batch_shape[split:] != law.batch_shape or isinstance(law, MixtureSameFamily):
        law = law.expand(torch.Size(batch_shape[split:]))
    extra = torch.Size(batch_shape[:split])
    with _seeds.redirected():
        return law.rsample(extra) if law.has_rsample else law.sample(extra)


def draw_with_density(law: Distribution, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """As `draw`, with the draws' log-density `[...]`."""
    law = _gaussian.unwrap(law)
    if law.has_rsample and _gaussian.is_gaussian(law):
        values, noise = _gaussian.draw(law, shape)
        return values, _gaussian.noise_log_density(law, noise)
    values = draw(law, shape)
    density = law.log_prob(values)
    return values, density if law.event_shape else _gaussian.sum_features(density)


def log_density(law: Distribution, value: Tensor, missing: Tensor | None = None) -> Tensor:
    """The log-density `[...]` of `value` `[..., D]`, leaving out `missing` coordinates."""
    law = _gaussian.unwrap(law)
    if _gaussian.is_gaussian(law):
        return _gaussian.log_density(law, value, missing)
    density = log_prob(law, value, missing)
    return density if law.event_shape else _gaussian.sum_features(density)


def has_marginals(law: Distribution) -> bool:
    """Whether `log_prob` can leave out single coordinates of an event."""
    if isinstance(law, Independent) or is_masked(law):
        return has_marginals(law.base_dist)  # type: ignore[attr-defined]
    if isinstance(law, MixtureSameFamily):
        return has_marginals(law.component_distribution)
    return not law.event_shape or isinstance(law, MultivariateNormal | LowRankMultivariateNormal)


def log_prob(law: Any, value: Tensor, missing: Tensor | None = None) -> Tensor:
    """`law.log_prob(value)`, but -inf outside the support and 0 where `missing`."""
    event_dim = len(law.event_shape)
    if isinstance(law, Independent):
        return _sum_last(log_prob(law.base_dist, value, missing), law.reinterpreted_batch_ndims)
    if is_masked(law):
        if law._mask is False:
            return law.log_prob(value)
        hidden = ~torch.as_tensor(law._mask, device=value.device)
        return log_prob(law.base_dist, value, hide(missing, hidden, event_dim))
    if isinstance(law, MixtureSameFamily):
        axis = -1 - event_dim
        missing = None if missing is None else missing.unsqueeze(axis)
        parts = log_prob(law.component_distribution, value.unsqueeze(axis), missing)
        return normalize((parts + law.mixture_distribution.logits).movedim(-1, 0)).log_total
    if missing is None and _gaussian.is_gaussian(law):
        return _gaussian.log_density(law, value, None) if event_dim else law.log_prob(value)
    if missing is not None and isinstance(law, MultivariateNormal | LowRankMultivariateNormal):
        full = _gaussian.TrustedNormal(law.loc, _gaussian.unbroadcast(law.scale_tril))
        return _gaussian.log_density(
            full, value, missing.expand(*missing.shape[:-1], *law.event_shape)
        )

    inside = _inside(law, value.detach())
    if inside is None and missing is None:
        return law.log_prob(value)
    skipped = None if missing is None else all_last(missing, event_dim)
    unusable = hide(skipped, ~inside, 0) if inside is not None else skipped
    assert unusable is not None
    with torch.no_grad():
        stand_in = _point_inside(law, value)
    _mend_gradients(law)
    density = law.log_prob(torch.where(with_axes(unusable, event_dim), stand_in, value))
    density = torch.where(unusable | _overflowed(law, density), -math.inf, density)
    return density if skipped is None else torch.where(skipped, 0.0, density)


def hide(missing: Tensor | None, events: Tensor, event_dim: int) -> Tensor:
    """Add whole `events` to the `missing` coordinates."""
    events = with_axes(events, event_dim)
    return events if missing is None else missing | events


def is_masked(law: Distribution) -> bool:
    """Whether this is Pyro's `law.mask(...)`, asked without importing Pyro."""
    return hasattr(law, "_mask") and hasattr(law, "base_dist")


def _sum_last(tensor: Tensor, count: int) -> Tensor:
    return tensor.flatten(-count).sum(-1) if count else tensor


def all_last(tensor: Tensor, count: int) -> Tensor:
    count = min(count, tensor.dim())
    return tensor.flatten(-count).all(-1) if count > 0 else tensor


def says_nothing(constraint: Any) -> bool:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return (
        constraint is None or constraint is constraints.real or isinstance(constraint, _Dependent)
    )


def _support(law: Distribution) -> Any:
    try:
        support = law.support
    except NotImplementedError:
        return None
    return None if says_nothing(support) else support


def _is_plainly_transformed(law: Distribution) -> bool:
    return type(law).log_prob is TransformedDistribution.log_prob


def _inside(law: Any, value: Tensor) -> Tensor | None:
    """Which events lie in the support; None if all must."""
    support = _support(law)
    inside = None if support is None else support.check(value)
    if inside is not None and hasattr(type(law), "gate_logits"):
        # Pyro's zero-inflated laws report their base's support, which may lack the zero.
        inside = inside | (value == 0)
    if _is_plainly_transformed(law):
        # A shifted positive law reports the whole line as its support, so ask its base too.
        base = _gaussian.unwrap(law.base_dist)
        if _support(base) is not None or _is_plainly_transformed(base):
            with torch.no_grad():
                for transform in reversed(law.transforms):
                    value = transform.inv(value)
            if (in_base := _inside(base, value)) is not None:
                in_base = all_last(in_base, len(law.event_shape) - len(base.event_shape))
                inside = in_base if inside is None else inside & in_base
    return inside


def _point_inside(law: Any, like: Tensor) -> Tensor:
    """Some value in the support."""
    if law.event_shape or _is_plainly_transformed(law):
        with _seeds.redirected():
            return law.sample().to(like.dtype)
    support = _support(law)
    lower, upper = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if lower is None:
        point = 0 if upper is None else upper - 1
    elif support.is_discrete:
        point = lower
    else:
        point = lower + 1 if upper is None else (lower + upper) / 2
    return point.to(like.dtype) if isinstance(point, Tensor) else like.new_full((), point)


def _overflowed(law: Distribution, density: Tensor) -> Tensor:
    """Where a rate of infinity, as from exp(100), made the density ∞ - ∞ instead of zero."""
    rate = vars(law).get("rate")
    return density.new_zeros((), dtype=torch.bool) if rate is None else rate.isposinf()


def _mend_gradients(law: Distribution) -> None:
    """Make 0 × ∞ count as 0 in the gradient of an impossible value, as of Poisson(0) at 3."""
    for parameter in vars(law).values():
        if isinstance(parameter, Tensor) and parameter.grad_fn is not None:
            parameter.register_hook(_without_nan)


def _without_nan(gradient: Tensor | None) -> Tensor | None:
    return None if gradient is None else gradient.nan_to_num(0.0, math.inf, -math.inf)


def is_discrete(law: Distribution) -> bool:
    try:
        return law.support is not None and law.support.is_discrete
    except NotImplementedError:
        return False
