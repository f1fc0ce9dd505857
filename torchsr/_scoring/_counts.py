"""Log-densities of counts that stay accurate for large counts, and at probabilities of 0 and 1.

At a population of 10⁷ the terms of such a density are near 10⁸ and cancel to about 10, so they are
added in float64. Torch clamps a probability away from 0 and 1, and computes 0 × ∞ for a mean of
zero. Here each logarithm of zero is replaced before it is taken, which also keeps all derivatives
finite.
"""

import copy
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchsr._core._weights import with_axes
from torchsr._scoring import _kinds, _supports
from torchsr._scoring._gaussian import unbroadcast

ROUNDED_BELOW = 10
"""`torch.binomial` rounds a fractional count down if the rarer outcome's mean is below this.

Otherwise it puts the count into the law's formula as it is. In both cases it draws the rarer
outcome, and at a probability above ½ returns what is left of the count, fraction included.
"""

_Read = Callable[[Tensor], Tensor]
"""Prepares a parameter for the formulas."""

_Scored = tuple[Tensor, Tensor]
"""A finite log-density, and where it is -inf instead."""


class _Chance(NamedTuple):
    """A probability's logarithm, which is 0 where the probability is `zero`."""

    log: Tensor
    zero: Tensor


def _chance(probs: Tensor) -> _Chance:
    zero = probs == 0
    return _Chance(probs.masked_fill(zero, 1).log(), zero)


def _from_log(log_probs: Tensor) -> _Chance:
    zero = log_probs == -math.inf
    return _Chance(log_probs.masked_fill(zero, 0), zero)


def _success_and_failure(law: Any, read: _Read) -> tuple[_Chance, _Chance]:
    if not _kinds.given_probs(law):
        logits = read(law.logits)
        return _from_log(-softplus(-logits)), _from_log(-softplus(logits))
    probs = read(law.probs)
    certain = probs == 1
    return _chance(probs), _Chance((-probs.masked_fill(certain, 0)).log1p(), certain)


def _trials(chances: tuple[_Chance, _Chance], successes: Tensor, failures: Tensor) -> _Scored:
    """Of one sequence with so many successes and failures."""
    success, failure = chances
    impossible = (success.zero & (successes > 0)) | (failure.zero & (failures > 0))
    return successes * success.log + failures * failure.log, impossible


def _bernoulli(law: Any, count: Tensor, read: _Read) -> _Scored:
    density, impossible = _trials(_success_and_failure(law, read), count, 1 - count)
    return density, impossible | (count > 1)


def _geometric(law: Any, count: Tensor, read: _Read) -> _Scored:
    return _trials(_success_and_failure(law, read), torch.ones_like(count), count)


def _binomial(law: Any, count: Tensor, read: _Read) -> _Scored:
    total = read(law.total_count)
    failures = (total - count).clamp(min=0)
    density, impossible = _trials(_success_and_failure(law, read), count, failures)
    orders = (total.clamp(min=0) + 1).lgamma() - (count + 1).lgamma() - (failures + 1).lgamma()
    return density + orders, impossible | (count > total)


def _poisson(law: Any, count: Tensor, read: _Read) -> _Scored:
    rate = read(law.rate)
    overflowed = rate == math.inf
    rate = rate.masked_fill(overflowed, 0)
    log_rate, zero = _chance(rate)
    return count * log_rate - rate - (count + 1).lgamma(), overflowed | (zero & (count > 0))


def _until_failures(chances: tuple[_Chance, _Chance], count: Tensor, failures: Tensor) -> _Scored:
    density, impossible = _trials(chances, count, failures)
    none = failures == 0
    failures = failures.masked_fill(none, 1)
    orders = (failures + count).lgamma() - failures.lgamma() - (count + 1).lgamma()
    return density + orders, impossible | (none & (count > 0))


def _negative_binomial(law: Any, count: Tensor, read: _Read) -> _Scored:
    return _until_failures(_success_and_failure(law, read), count, read(law.total_count))


def _gamma_poisson(law: Any, count: Tensor, read: _Read) -> _Scored:
    rate = read(law.rate)
    no_mean = rate == math.inf
    success = _Chance(-rate.masked_fill(no_mean, 0).log1p(), no_mean)
    failure = _from_log(-rate.reciprocal().log1p())
    return _until_failures((success, failure), count, read(law.concentration))


_FORMULAS = {
    "Bernoulli": _bernoulli,
    "Binomial": _binomial,
    "ExtendedBinomial": _binomial,
    "GammaPoisson": _gamma_poisson,
    "Geometric": _geometric,
    "NegativeBinomial": _negative_binomial,
    "Poisson": _poisson,
}
_CANCELLING = (
    *_FORMULAS.keys() - {"Bernoulli", "Geometric"},
    "BetaBinomial",
    "DirichletMultinomial",
    "LogNormalNegativeBinomial",
    "Multinomial",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
)


def has_formula(kind: str) -> bool:
    return kind in _FORMULAS


def log_prob(law: Any, kind: str, value: Tensor, missing: Tensor | None) -> Tensor:
    """The log-density of a law that `has_formula`: -inf outside its support, 0 where `missing`."""
    dtypes = []

    def read(parameter: Tensor) -> Tensor:
        dtypes.append(parameter.dtype)
        parameter = unbroadcast(parameter).double()
        return parameter if missing is None else torch.where(missing, 0.5, parameter)

    count = value.double()
    inside = count >= 0 if _supports.switched_off(law) else (count >= 0) & (count % 1 == 0)
    density, impossible = _FORMULAS[kind](law, count.where(inside, 0), read)
    density = density.to(_real_dtype(*dtypes)).masked_fill(impossible | ~inside, -math.inf)
    density = density if missing is None else density.masked_fill(missing, 0)
    return _over_the_batch(density, law)


def _real_dtype(*dtypes: torch.dtype) -> torch.dtype:
    return torch.float32 if torch.float32 in dtypes else torch.float64


def _over_the_batch(density: Tensor, law: Any) -> Tensor:
    if density.shape == law.batch_shape:
        return density
    pairs = itertools.zip_longest(density.shape[::-1], law.batch_shape[::-1], fillvalue=1)
    return density.expand([own if own != 1 else wanted for own, wanted in pairs][::-1])


def zero_inflated(law: Any, value: Tensor, base: Tensor, missing: Tensor | None) -> Tensor:
    """The log-density of Pyro's zero-inflated `law`, from that of its `base` law."""
    own = vars(law)
    given = next(name for name in own if name in ("gate", "gate_logits"))
    gate = unbroadcast(own[given]).double()
    gate = gate if missing is None else torch.where(missing, 0.5, gate)
    gate, rest = (gate, 1 - gate) if given == "gate" else (gate.sigmoid(), (-gate).sigmoid())
    zero = value == 0
    at_zero = _chance(gate + rest * base.double().where(zero, 0).exp())
    log_rest, closed = _chance(rest)
    # Where that sum underflows the gate is shut, and the base alone counts.
    density = torch.where(zero & ~at_zero.zero, at_zero.log, log_rest + base)
    density = density.to(base.dtype).masked_fill(closed & ~zero, -math.inf)
    return _over_the_batch(density if missing is None else density.masked_fill(missing, 0), law)


def log_shares(categorical: Any) -> Tensor:
    """A `Categorical`'s log-probabilities, which are -inf where it was given zeros."""
    if _kinds.inherited(categorical) != "Categorical" or not _kinds.given_probs(categorical):
        return categorical.logits
    log_probs, zero = _chance(categorical.probs)
    return log_probs.masked_fill(zero, -math.inf)


def _multinomial(law: Any, value: Tensor) -> Tensor:
    classes, counts = law._categorical, value.double()
    # Shares that sum to 1 in float32 are off by 10⁻⁷, which each of the trials would add.
    if _kinds.given_probs(classes):
        probs = classes.probs.double()
        log_probs, zero = _chance(probs / probs.sum(-1, keepdim=True))
    else:
        logits = classes.logits.double()
        log_probs, zero = _from_log(logits - logits.exp().sum(-1, keepdim=True).log())
    orders = (counts.sum(-1) + 1).lgamma() - (counts + 1).lgamma().sum(-1)
    density = ((counts * log_probs).sum(-1) + orders).to(classes._param.dtype)
    return density.masked_fill((zero & (counts > 0)).any(-1), -math.inf)


def log_prob_inside(law: Any, value: Tensor) -> Tensor:
    """Any law's `log_prob` of values in its support, with no digits lost if they are counts."""
    kind = _kinds.inherited(law)
    if kind == "Multinomial":
        return _multinomial(law, value)
    if kind == "OneHotCategorical":
        return log_prob_inside(law._categorical, value.argmax(-1))
    if kind == "Categorical" and _kinds.given_probs(law):
        index, shares = torch.broadcast_tensors(with_axes(value.long(), 1), log_shares(law))
        return shares.gather(-1, index[..., :1]).squeeze(-1)
    if not _kinds.descends_from(law, _CANCELLING):
        return law.log_prob(value)
    dtypes, total = [], getattr(law, "total_count", None)

    def widen(tensor: Tensor) -> Tensor:
        dtypes.append(tensor.dtype)
        return tensor.double() if tensor.is_floating_point() or tensor is total else tensor

    try:
        return _kinds.mapped(law, widen).log_prob(value.double()).to(_real_dtype(*dtypes))
    except (RuntimeError, IndexError):
        # A subclass may hold a network, or index by the value. A real fault is raised again.
        return law.log_prob(value)


def exactly_drawn(law: Any) -> Any:
    """The same law, without the clamp by which torch turns a mean of zero into a small one."""
    if _kinds.inherited(law) != "NegativeBinomial" or not _kinds.given_probs(law):
        return law
    logits = law.probs.log() - (-law.probs).log1p()
    return torch.distributions.NegativeBinomial(law.total_count, None, logits, False)


def as_drawn(law: Any, draws: Tensor) -> tuple[Any, Tensor]:
    """A law and its own `draws`, both rounded down wherever torch's sampler rounded the count."""
    if _kinds.inherited(law) != "Binomial" or not _supports.switched_off(law):
        return law, draws
    law = copy.copy(law)
    count, probs = law.total_count.detach(), law.probs.detach()
    is_rounded = count * torch.minimum(probs, 1 - probs) < ROUNDED_BELOW
    law.total_count = torch.where(is_rounded, count.floor(), law.total_count)
    return law, torch.where(is_rounded, draws.floor(), draws)
