"""The Euler-multinomial distribution of compartment models."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsr._core import _derivatives
from torchsr._scoring import _constraints, _supports
from torchsr._scoring._gaussian import sum_features
from torchsr._scoring._own_law import OwnLaw, real_dtype, widened


class EulerMultinomial(OwnLaw):
    """How many of `count` individuals leave a compartment by each of K routes in a time `dt`.

    Each leaves with probability 1 - exp(-dt Σ rates), and then takes a route in proportion to its
    rate (Bretó, He, Ionides and King, 2009). This is pomp's `reulermultinom`. A draw has shape
    `[..., K]`, and does not count those who stay. Rates, counts and `dt` may be zero. `log_prob` is
    differentiable in `rates` and `dt`, but not in `count`.

    Args:
        count: whole numbers `[..., 1]`, or one number. If it is an integer tensor, draws have its
            dtype. Use one for counts above 2²⁴, which float32 rounds.
        rates: `[..., K]`, the rate of each route, per individual and unit of time.
        dt: the length of the time interval: a number, or `[..., 1]`.
        validate_args: as in `torch.distributions`.
    """

    _TENSORS = ("count", "rates", "dt")
    arg_constraints = {  # noqa: RUF012
        "count": _constraints.Count(),
        "rates": _constraints.FiniteNonnegative(),
        "dt": _constraints.FiniteNonnegative(),
    }

    def __init__(
        self,
        count: Tensor | float,
        rates: Tensor,
        dt: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(rates, Tensor):
            raise TypeError(
                f"EulerMultinomial takes `rates` as a tensor [..., K], not {type(rates).__name__}. "
                "Join the routes' rates with torch.cat([...], -1)."
            )
        if not (rates.dim() and rates.shape[-1]):
            raise ValueError(
                "EulerMultinomial takes `rates` of shape [..., K], with a rate for each of K ≥ 1 "
                f"routes, not {list(rates.shape)}."
            )
        self._real = real_dtype(count, rates, dt) or torch.get_default_dtype()
        self._drawn = self._real
        if isinstance(count, Tensor) and not count.is_floating_point():
            self._drawn = count.dtype
        count, dt = _column("count", count, rates), _column("dt", dt, rates)
        try:
            self.count, self.dt, _ = torch.broadcast_tensors(count, dt, rates.detach()[..., :1])
        except RuntimeError:
            raise ValueError(
                f"EulerMultinomial got `count` {list(count.shape)}, `rates` {list(rates.shape)} "
                f"and `dt` {list(dt.shape)}, whose axes before the last do not broadcast."
            ) from None
        self.rates = rates.expand(*self.count.shape[:-1], -1)
        super().__init__(self.rates.shape[:-1], self.rates.shape[-1:], validate_args)

    @constraints.dependent_property(is_discrete=True, event_dim=1)
    def support(self) -> constraints.Constraint:
        return constraints.multinomial(self.count[..., 0])

    def _hazards(self, missing: Tensor | None = None) -> Tensor:
        """rates × dt, `[..., K]`. In float64, a tiny share survives beside one near 1."""
        hazards = widened(self.rates, missing) * widened(self.dt, missing)
        return hazards.expand(*hazards.shape[:-1], *self.event_shape)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = (*self._extended_shape(sample_shape)[:-1], 1)
        hazards = self._hazards().split(1, -1)
        # Of each route and all later ones. Subtracting from the total would lose the small ones.
        onward = list(itertools.accumulate(reversed(hazards)))[::-1]
        # Torch's sampler never returns from a count that is not finite.
        count = widened(self.count).nan_to_num(0.0, 0.0, 0.0).expand(shape)
        # First all who leave, so that the other draws are small, and therefore cheap.
        left, taken = torch.binomial(count, -(-onward[0]).expm1().expand(shape)), []
        for hazard, total in zip(hazards[:-1], onward, strict=False):
            share = hazard / total.clamp(min=torch.finfo(torch.float64).tiny)
            taken.append(torch.binomial(left, share.expand(shape)))
            left = left - taken[-1]
        return torch.cat([*taken, left], -1).to(self._drawn)

    def _log_prob_up_to_constant(self, value: Tensor) -> Tensor:
        """For one of the law's own draws: all that a score term needs, with no factorials."""
        leaving, (chances, total) = value.detach().double(), _chances(self._hazards())
        staying = widened(self.count.detach())[..., 0] - sum_features(leaving)
        return _log_sequence(leaving, chances, staying, -total).to(self._real)

    def _log_prob(self, value: Tensor, missing: Tensor | None) -> Tensor:
        unseen = None if missing is None else missing.all(-1, keepdim=True)
        count, leaving = widened(self.count.detach(), unseen), value.detach().double()
        chances, total = _chances(self._hazards(unseen))
        log_stay = -total
        if missing is not None:
            leaving = torch.where(missing, 0.0, leaving)
            chances, log_stay = _without(missing, chances, total)
        is_whole = leaving < math.inf if _supports.switched_off(self) else leaving.frac() == 0
        possible = is_whole & (leaving >= 0) & ((chances != 0) | (leaving == 0))
        possible = possible.all(-1, keepdim=True) & (leaving.sum(-1, keepdim=True) <= count)
        leaving = torch.where(possible, leaving, 0.0)
        staying = count[..., 0] - sum_features(leaving)
        density = _log_multinomial(leaving, chances.detach(), staying, log_stay.detach())
        if _derivatives.possible() and _derivatives.carried_by(chances):
            varying = _log_sequence(leaving, chances, staying, log_stay)
            density = density + (varying - varying.detach())
        density = torch.where(possible[..., 0], density.to(self._real), -math.inf)
        return torch.broadcast_tensors(density, self.count[..., 0])[0]

    @property
    def mean(self) -> Tensor:
        return (self.count * _chances(self._hazards())[0]).to(self._real)

    @property
    def variance(self) -> Tensor:
        chances = _chances(self._hazards())[0]
        return (self.count * chances * (1 - chances)).to(self._real)


def _column(name: str, given: Tensor | float, rates: Tensor) -> Tensor:
    if not isinstance(given, Tensor):
        return torch.tensor(given, dtype=torch.float64, device=rates.device)
    if given.shape[-1:] not in ((), (1,)):
        raise ValueError(
            f"EulerMultinomial takes `{name}` of shape [..., 1], not {list(given.shape)}: the "
            f"routes share it. For several compartments at once, pass {name}[..., None]."
        )
    return given


def _chances(hazards: Tensor) -> tuple[Tensor, Tensor]:
    """Of leaving by each route `[..., K]`, and the total hazard `[...]`."""
    total = sum_features(hazards)
    is_small = total < 1e-4
    large = total.masked_fill(is_small, 1)
    small = total.where(is_small, 0)
    # (1 - exp(-h)) / h, whose series also has the right derivatives at 0.
    series = 1 + small * (small * (1 / 6 - small * (1 / 24)) - 0.5)
    return hazards * torch.where(is_small, series, -(-large).expm1() / large)[..., None], total


def _without(missing: Tensor, chances: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
    """The chances, and the log of that of staying, if a `missing` route counts as staying."""
    seen = torch.where(missing, 0.0, chances)
    gone, unseen = sum_features(seen), sum_features(torch.where(missing, chances, 0.0))
    few_go, underflows = gone < 0.5, (unseen == 0) & (total > 400)
    log_rest = ((-total).exp() + unseen).masked_fill(underflows, 1).log()
    log_rest = torch.where(underflows, -total, log_rest)
    return seen, torch.where(few_go, (-gone.where(few_go, 0)).log1p(), log_rest)


def _log_sequence(leaving: Tensor, chances: Tensor, staying: Tensor, log_stay: Tensor) -> Tensor:
    """The log-probability that given individuals take the routes, and the others stay."""
    return sum_features(leaving * torch.where(leaving > 0, chances, 1.0).log()) + staying * log_stay


def _log_multinomial(leaving: Tensor, chances: Tensor, staying: Tensor, log_stay: Tensor) -> Tensor:
    """Poisson counts given their sum, in the form of Loader (2000), whose terms do not cancel."""
    count = staying + sum_features(leaving)
    routes = _log_poisson(leaving, count[..., None], chances, chances.log())
    rest = _log_poisson(staying, count, log_stay.exp(), log_stay)
    return sum_features(routes) + rest - _log_poisson_at_mean(count)


def _log_poisson(k: Tensor, count: Tensor, chance: Tensor, log_chance: Tensor) -> Tensor:
    """At a mean of count × chance."""
    excess = count * chance - k
    # Far below k, the mean may have underflowed.
    log_ratio = torch.where(excess > -0.5 * k, (excess / k).log1p(), log_chance + (count / k).log())
    return torch.where(k > 0, k * log_ratio, 0.0) - excess + _log_poisson_at_mean(k)


def _log_poisson_at_mean(k: Tensor) -> Tensor:
    """k log k - k - log k!, by Stirling's series where those terms would cancel."""
    inverse = 1 / k
    correction = inverse * (1 / 12 - inverse * inverse * (1 / 360 - inverse * inverse * (1 / 1260)))
    direct = torch.xlogy(k, k) - k - (k + 1).lgamma()
    return torch.where(k > 50, -0.5 * (math.tau * k).log() - correction, direct)
