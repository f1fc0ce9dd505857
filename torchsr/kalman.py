"""The exact filter and smoother for the linear-Gaussian model."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchsr._core import _checks, _data, _runtime
from torchsr._scoring import _gaussian
from torchsr._step._laws import Laws
from torchsr.models import LinearGaussian
from torchsr.results import _Record, _registered

__all__ = ["KalmanFilter", "KalmanResult"]


@_registered
@dataclass(frozen=True, eq=False)
class KalmanResult(_Record):
    """The exact moments of the states, and the exact likelihood.

    Attributes:
        mean, variance: `[*batch, T, Dx]`.
        covariance: `[*batch, T, Dx, Dx]`.
        log_likelihood_increments: `[*batch, T]`.
        log_likelihood: `[*batch]`.
    """

    mean: Tensor
    variance: Tensor
    covariance: Tensor
    log_likelihood_increments: Tensor
    log_likelihood: Tensor


_Moments = list[tuple[Tensor, Tensor]]


class KalmanFilter(nn.Module):
    """The Kalman filter for a `LinearGaussian` model: batched, differentiable, and with gaps.

    It computes in float64, since covariances lose twice the digits that states do, and returns
    the module's dtype.
    """

    def __init__(self, model: LinearGaussian) -> None:
        super().__init__()
        _checks.instance("model", model, LinearGaussian)
        self.model = model

    def forward(self, y: Any, inputs: Any = None) -> KalmanResult:
        """Filter `y` `[*batch, T, Dy]`, with `inputs` `[*batch, T, Du]`.

        NaN means missing, so steps of NaN at the end give the exact forecast.
        """
        _, filtered, increments = self._filter(y, inputs)
        return self._result(filtered, increments)

    def smooth(self, y: Any, inputs: Any = None) -> KalmanResult:
        """As `forward`, but each state given all of `y` (Rauch, Tung and Striebel, 1965)."""
        predicted, filtered, increments = self._filter(y, inputs)
        motion = self.model.transition_matrix.double()
        smoothed = [filtered[-1]]
        for (mean, cov), (ahead, ahead_cov) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
            gain = cov @ motion.mT @ _inverse(ahead_cov)
            later, later_cov = smoothed[-1]
            mean = mean + _gaussian.apply(gain, later - ahead)
            smoothed.append((mean, cov + gain @ (later_cov - ahead_cov) @ gain.mT))
        return self._result(smoothed[::-1], increments)

    def _filter(self, y: Any, inputs: Any) -> tuple[_Moments, _Moments, Tensor]:
        """Each step's moments before and after its observation, and the increments."""
        model, (dtype, device) = self.model, _runtime.placement(self)
        y = _data.observations(y, dtype, device)
        batch, size = y.shape[:-2], model.initial_mean.shape[-1]
        inputs = _data.inputs(inputs, batch, y.shape[-2], dtype, device)
        laws = Laws(model, dtype, device, len(batch))
        origin = y.new_zeros((*batch, size))
        laws.prior(origin[None], laws.step(0, inputs, 0))
        laws.observation(origin, laws.step(0, inputs, 0), y.shape[-1])

        motion, noise = model.transition_matrix.double(), _square(model.transition_tril)
        mean = origin + model.initial_mean.double()
        cov = _square(model.initial_tril).expand(*batch, size, size)
        predicted, filtered, increments = [], [], []
        for t, y_t in enumerate(y.double().unbind(-2)):
            if t:
                drift = laws.prior(origin, laws.step(t, inputs, t)).parts[""].mean
                mean, cov = _gaussian.apply(motion, mean) + drift, motion @ cov @ motion.mT + noise
            predicted.append((mean, cov))
            mean, cov, increment = self._update(mean, cov, y_t)
            filtered.append((mean, cov))
            increments.append(increment)
        stacked = torch.stack(increments, -1)
        if stacked.isnan().any():
            raise ValueError(
                "The observations' predicted covariance is singular or has overflowed. Check "
                "that observation_cov is positive definite."
            )
        return predicted, filtered, stacked

    def _update(self, mean: Tensor, cov: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        # A missing coordinate becomes an independent standard normal that says nothing of x.
        missing = y.isnan()
        sensor = self.model.observation_matrix.double() * ~missing.unsqueeze(-1)
        noise = _square(self.model.observation_tril * ~missing.unsqueeze(-1)) + missing.diag_embed()
        y, expected = y.nan_to_num(), _gaussian.apply(sensor, mean)
        factor, failed = torch.linalg.cholesky_ex(sensor @ cov @ sensor.mT + noise)
        gain = torch.cholesky_solve(sensor @ cov, factor).mT
        increment = _gaussian.log_density(_gaussian.TrustedNormal(expected, factor), y, missing)
        # Joseph's form stays positive definite under a vague prior.
        kept = torch.eye(cov.shape[-1], dtype=cov.dtype, device=cov.device) - gain @ sensor
        return (
            mean + _gaussian.apply(gain, y - expected),
            kept @ cov @ kept.mT + gain @ noise @ gain.mT,
            increment.masked_fill(failed > 0, torch.nan),
        )

    def _result(self, moments: _Moments, increments: Tensor) -> KalmanResult:
        means, covs = zip(*moments, strict=True)
        mean, cov = torch.stack(means, -2), torch.stack(covs, -3)
        result = KalmanResult(mean, cov.diagonal(0, -2, -1), cov, increments, increments.sum(-1))
        return result.to(_runtime.placement(self)[0])


def _square(factor: Tensor) -> Tensor:
    return factor.double() @ factor.double().mT


def _inverse(cov: Tensor) -> Tensor:
    """A generalised inverse, taken on the correlations so that units do not decide the rank."""
    variance = cov.diagonal(0, -2, -1)
    scale = variance.masked_fill(variance <= 0, 1).rsqrt()
    scales = scale.unsqueeze(-1) * scale.unsqueeze(-2)
    return torch.linalg.pinv(cov * scales, hermitian=True) * scales
