"""Normals that are truncated, censored or rounded."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.utils import broadcast_all

from torchsr._core import _derivatives
from torchsr._scoring import _constraints, _gaussian, _supports
from torchsr._scoring._normal_intervals import ROOT_TAU, Interval, log_tail, standardized, tail
from torchsr._scoring._own_law import OwnLaw, real_dtype, widened


def _broadcast_reals(*parameters: Tensor | float) -> tuple[Tensor, ...]:
    # Beside an integer tensor, torch would round the numbers down.
    dtype = real_dtype(*parameters) or torch.get_default_dtype()
    return broadcast_all(*(p.to(dtype) if isinstance(p, Tensor) else p for p in parameters))


def _finished(law: Any, density: Tensor, outside: Tensor, missing: Tensor | None) -> Tensor:
    density = torch.where(outside, -math.inf, density.to(law.loc.dtype))
    density = density if missing is None else torch.where(missing, 0.0, density)
    return _over_the_batch(law, density)


def _over_the_batch(law: Any, values: Tensor) -> Tensor:
    return torch.broadcast_tensors(values.to(law.loc.dtype), law.loc)[0]


def _clamped(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return torch.where(values < low, low, torch.where(values > high, high, values))


class _BoundedNormal(OwnLaw):
    """What the truncated and the censored normal share."""

    _TENSORS = ("loc", "scale", "low", "high")
    has_rsample = True

    def __init__(
        self,
        loc: Tensor | float,
        scale: Tensor | float,
        low: Tensor | float | None,
        high: Tensor | float | None,
        validate_args: bool | None,
    ) -> None:
        self._has_low, self._has_high = low is not None, high is not None
        self._is_endless = low is None or high is None
        self.loc, self.scale, self.low, self.high = _broadcast_reals(
            loc, scale, -math.inf if low is None else low, math.inf if high is None else high
        )
        super().__init__(self.loc.shape, validate_args=validate_args)

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        return {
            "loc": constraints.real,
            "scale": constraints.positive,
            "low": constraints.real,
            "high": _constraints.AboveLow(self.low),
        }

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        if not self._has_high:
            return constraints.greater_than_eq(self.low) if self._has_low else constraints.real
        if not self._has_low:
            return _constraints.AtMost(self.high)
        return constraints.interval(self.low, self.high)

    def _widened(self, missing: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        loc, scale = widened(self.loc, missing), widened(self.scale, missing)
        return loc, scale, widened(self.low, missing, 0), widened(self.high, missing, math.inf)

    def _comparable(self, value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`value` and the bounds in the coarser of their dtypes, in which 0.1 equals 0.1."""
        dtype = min(self.loc.dtype, real_dtype(value) or self.loc.dtype, key=lambda d: d.itemsize)
        return value.to(dtype), self.low.to(dtype), self.high.to(dtype)

    def _outside(self, value: Tensor) -> Tensor:
        value, low, high = self._comparable(value)
        return ~((value >= low) & (value <= high) & (value.abs() < math.inf))

    @property
    def mode(self) -> Tensor:
        return _clamped(self.loc, self.low, self.high)


class TruncatedNormal(_BoundedNormal):
    """An elementwise normal distribution, truncated to the interval from `low` to `high`.

    `rsample` inverts the distribution function, so it has gradients for all four parameters.
    Densities, draws and gradients stay accurate on intervals that are very narrow, or thousands of
    standard deviations from `loc`.

    Args:
        loc: the mean before truncation, `[..., D]`. It may lie outside the bounds.
        scale: the standard deviation before truncation. All four arguments broadcast.
        low: the lower bound. None or -inf means that there is none.
        high: the upper bound, above `low`. None or inf means that there is none.
        validate_args: as in `torch.distributions`.
    """

    def __init__(
        self,
        loc: Tensor | float,
        scale: Tensor | float,
        low: Tensor | float | None = None,
        high: Tensor | float | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(loc, scale, low, high, validate_args)

    def _interval(self) -> Interval:
        return Interval(*self._widened(), self._is_endless)

    def _log_prob(self, value: Tensor, missing: Tensor | None) -> Tensor:
        loc, scale, low, high = self._widened(missing)
        interval, outside = Interval(loc, scale, low, high, self._is_endless), self._outside(value)
        fall = interval.log_fall(torch.where(outside, interval.anchor, value.double()))
        density = fall - (interval.scaled_mass() * scale * ROOT_TAU).log()
        return _finished(self, density, outside, missing)

    def _quantile(self, share: Tensor) -> Tensor:
        loc, scale, low, high = self._widened()
        values = Interval(loc, scale, low, high, self._is_endless).quantile(share)
        return _clamped(values, low, high).to(self.loc.dtype)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(sample_shape)
        share = torch.rand(shape, dtype=torch.float64, device=self.loc.device)
        return self._quantile(share.clamp(min=2.0**-54))

    def icdf(self, value: Tensor) -> Tensor:
        first, last = value == 0, value == 1
        share = value.double().masked_fill(first | last, 0.5)
        inner = self._quantile(share.masked_fill((share < 0) | (share > 1), math.nan))
        return torch.where(first, self.low, torch.where(last, self.high, inner))

    def cdf(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        loc, scale, low, high = self._widened()
        whole, value = self._interval(), value.double()
        none, everything = value <= low, value >= high
        part = Interval(loc, scale, low, torch.where(none | everything, high, value))
        share = whole.log_fall(part.anchor).exp() * part.scaled_mass() / whole.scaled_mass()
        return _over_the_batch(self, share.masked_fill(none, 0).masked_fill(everything, 1))

    @property
    def mean(self) -> Tensor:
        interval = self._interval()
        return _over_the_batch(self, interval.anchor + interval.moments()[0])

    @property
    def variance(self) -> Tensor:
        return _over_the_batch(self, self._interval().moments()[1])


class CensoredNormal(_BoundedNormal):
    """An elementwise normal whose values beyond a bound are reported as that bound (Tobit).

    Each bound is thus a point mass. `log_prob` is the log of that mass at a bound, the normal's
    log-density between the bounds, and -inf beyond them. So record a reading below a detection
    limit as the limit itself. `rsample` clamps a normal draw.

    In a filter, a transition and its proposal must both be censored, at the same bounds, or
    neither.

    Args:
        loc: the mean before censoring, `[..., D]`.
        scale: the standard deviation before censoring. All four arguments broadcast.
        low: the lower bound. None or -inf means that there is none.
        high: the upper bound, above `low`. None or inf means that there is none.
        validate_args: as in `torch.distributions`.
    """

    def __init__(
        self,
        loc: Tensor | float,
        scale: Tensor | float,
        low: Tensor | float | None = None,
        high: Tensor | float | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(loc, scale, low, high, validate_args)

    def _log_prob(self, value: Tensor, missing: Tensor | None) -> Tensor:
        loc, scale, low, high = self._widened(missing)
        outside, (rounded, *bounds) = self._outside(value), self._comparable(value)
        at_low, at_high = (rounded == bound for bound in bounds)
        # A censored value stands for its bound, which therefore gets the gradient.
        point = torch.where(at_low, low, torch.where(at_high, high, value.double()))
        z = standardized(torch.where(outside, 0.0, point - loc), scale)
        is_censored = at_low | at_high
        between = -0.5 * z * z - (torch.where(is_censored, 1.0, scale) * ROOT_TAU).log()
        density = torch.where(is_censored, log_tail(torch.where(at_low, -z, z)), between)
        return _finished(self, density, outside, missing)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(sample_shape)
        noise = torch.randn(shape, dtype=self.loc.dtype, device=self.loc.device)
        return _clamped(self.loc + self.scale * noise, self.low, self.high)

    def cdf(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        share = tail(standardized(widened(self.loc) - value, widened(self.scale)))
        value, low, high = self._comparable(value)
        return _over_the_batch(self, torch.where(value >= high, 1.0, share * (value >= low)))

    def _moments(self) -> tuple[Tensor, Tensor]:
        """Of a mixture of the two bounds and the truncated normal."""
        loc, scale, low, high = self._widened()
        interval = Interval(loc, scale, low, high, self._is_endless)
        inner, spread = interval.moments()
        shares = [tail(standardized(gap, scale)) for gap in (loc - low, high - loc)]
        offsets = [(bound - interval.anchor).nan_to_num(math.nan, 0, 0) for bound in (low, high)]
        parts = list(zip([interval.log_mass().exp(), *shares], [inner, *offsets], strict=True))
        mean = sum(share * offset for share, offset in parts)
        between = sum(share * (offset - mean) * (offset - mean) for share, offset in parts)
        return interval.anchor + mean, parts[0][0] * spread + between

    @property
    def mean(self) -> Tensor:
        return _over_the_batch(self, self._moments()[0])

    @property
    def variance(self) -> Tensor:
        return _over_the_batch(self, self._moments()[1])


class _CensoredProposal(CensoredNormal):
    """Its draws get the score term: a weight jumps at a bound, which `rsample` would miss."""

    def __init__(self, law: CensoredNormal, prior: CensoredNormal) -> None:
        vars(self).update(vars(law), has_rsample=False, _prior=prior)

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        prior = vars(self)["_prior"]
        bounds = {name: _constraints.AsInThePrior(getattr(prior, name)) for name in ("low", "high")}
        return {"scale": constraints.positive, **bounds}


def as_proposal(proposal: Distribution, prior: Distribution) -> Distribution:
    """The law to propose from. A probability must never be divided by a density."""
    own, priors = _gaussian.unwrap(proposal), _gaussian.unwrap(prior)
    if not (isinstance(own, CensoredNormal) or isinstance(priors, CensoredNormal)):
        return proposal
    if not (type(own) is CensoredNormal and isinstance(priors, CensoredNormal)):
        raise TypeError(
            f"A {type(own).__name__} cannot be the proposal for a {type(priors).__name__}. A "
            "CensoredNormal gives each bound a probability of its own, so the prior and the "
            "proposal must both be one, with the same bounds. To keep draws within bounds, "
            "propose from a TruncatedNormal."
        )
    if _derivatives.possible() and (priors.low.requires_grad or priors.high.requires_grad):
        raise ValueError(
            "Under a proposal, the bounds of a CensoredNormal prior can have no gradient. Drop "
            "the proposal, detach the bounds, or use torch.no_grad()."
        )
    return _CensoredProposal(own, priors)


class RoundedNormal(OwnLaw):
    """An elementwise normal, rounded to the nearest non-negative integer.

    A count k > 0 has the mass from k - ½ to k + ½, and 0 has all the mass below ½, as in the
    measles model of He, Ionides and King (2010). `log_prob` and its gradient stay accurate
    thousands of standard deviations from `loc`. The mean and the variance have no closed form, and
    are not implemented.

    Args:
        loc: the mean before rounding, `[..., D]`.
        scale: the standard deviation before rounding, broadcast against `loc`. Where it is 0, the
            rounded `loc` is certain, and the gradient is 0. If you compute it from a variance that
            may be 0, write `variance.relu().sqrt()`: a plain square root gives a NaN gradient
            there.
        validate_args: as in `torch.distributions`.
    """

    _TENSORS = ("loc", "scale")
    arg_constraints = {"loc": constraints.real, "scale": _constraints.FiniteNonnegative()}  # noqa: RUF012
    support = constraints.nonnegative_integer

    def __init__(
        self, loc: Tensor | float, scale: Tensor | float, validate_args: bool | None = None
    ) -> None:
        self.loc, self.scale = _broadcast_reals(loc, scale)
        super().__init__(self.loc.shape, validate_args=validate_args)

    def _log_prob(self, value: Tensor, missing: Tensor | None) -> Tensor:
        loc, scale = widened(self.loc, missing), widened(self.scale, missing)
        count = value.double()
        is_whole = count < math.inf if _supports.switched_off(self) else count.frac() == 0
        outside = ~(is_whole & (count >= 0))
        count = count.masked_fill(outside, 0)
        low, high = (count - 0.5).masked_fill(count < 0.5, -math.inf), count + 0.5
        is_certain = (scale == 0) & (loc.abs() < math.inf)
        density = Interval(loc, torch.where(is_certain, 1.0, scale), low, high).log_mass()
        outside = outside | (is_certain & ((loc < low) | (loc >= high)))
        return _finished(self, torch.where(is_certain, 0.0, density), outside, missing)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(sample_shape)
        noise = torch.randn(shape, dtype=self.loc.dtype, device=self.loc.device)
        values = widened(self.loc) + widened(self.scale) * noise
        return (values + 0.5).floor().clamp(min=0).to(self.loc.dtype)

    def cdf(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        gap, scale = widened(self.loc) - (value.double().floor() + 0.5), widened(self.scale)
        share = torch.where((scale == 0) & (gap == 0), 0.0, tail(standardized(gap, scale)))
        return _over_the_batch(self, share * (value >= 0))
