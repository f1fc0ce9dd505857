"""Resampling by entropy-regularised optimal transport."""

import copy
import math

import torch
from torch import Tensor, nn

from torchsr._core import _checks, _runtime
from torchsr._core._weights import around_the_mean, effective_size, exp, own_indices, take
from torchsr.resampling._base import (
    Propagate,
    Resampled,
    Resampler,
    equal_log_weights,
    without_resampling,
)
from torchsr.resampling._selection import draw_by_weight

_ANNEALING_STEPS = 12


class TransportResampler(Resampler):
    """Differentiable resampling by optimal transport (Corenflos et al., 2021).

    Each resampled particle is a weighted average of the old ones, so the step is a smooth function
    of the particles and their weights. That suits only continuous states, costs N² operations for
    each series, and biases the likelihood estimate. In a filter, coordinates that move by
    `AngleNormal` are averaged on the circle.

    An average has no single ancestor, so `ancestors` holds one of the old particles, drawn by its
    share in the average. Shapes and `ess_threshold` are those of `Resampler`.

    Args:
        epsilon: the strength ε of the entropic regularisation. The transport cost is the squared
            distance between standardised particles, averaged over the coordinates. Larger values
            shrink the particles more towards their mean.
        iterations: the number of Sinkhorn iterations; 5/ε by default, from 10 to 1,000. Too few
            bias the gradient.
    """

    # The parents' coordinates that are angles. Only a copy from `with_angles` has any.
    _angles: tuple[int, ...] = ()

    def __init__(
        self, epsilon: float = 0.1, ess_threshold: float = 0.5, iterations: int | None = None
    ) -> None:
        super().__init__(ess_threshold, "pathwise")
        self.epsilon = _checks.positive("epsilon", epsilon)
        if iterations is None:
            iterations = min(max(math.ceil(5 / self.epsilon), 10), 1000)
        self.iterations = _checks.integer("iterations", iterations, minimum=1)

    def _num_candidates(self, num_particles: int) -> int:
        return num_particles**2

    def _step(self, particles: Tensor, log_weights: Tensor, propagate: Propagate) -> Resampled:
        if self.ess_threshold == 0 or particles.shape[-1] == 0:
            return without_resampling(particles, log_weights, propagate)
        refuse_to_blend(self, not particles.is_floating_point())
        dtype = torch.float64 if _runtime.products_are_rounded(particles) else particles.dtype
        # Otherwise the average of π - 0.1 and -π + 0.1 would point the opposite way.
        unwrapped = around_the_mean(particles, log_weights, self._angles)
        cloud = unwrapped.movedim(0, -2).to(dtype)
        shares = self._shares(cloud, log_weights.movedim(0, -1).to(dtype))
        parents = (shares @ cloud).movedim(-2, 0).to(particles.dtype).contiguous()
        # The largest share would favour heavy particles, and so bias a smoother that follows it.
        rows = shares.detach().to(particles.dtype).clamp(min=0).reshape(-1, len(particles), 1)
        ancestors = draw_by_weight(rows).view(shares.shape[:-1]).movedim(-1, 0)
        if self._angles:  # Each parent goes back to the turn of the circle that its ancestor is on.
            parents = parents + take((particles - unwrapped).detach(), ancestors)
        parent_weights = equal_log_weights(log_weights)
        if self.ess_threshold < 1:
            triggered = self._triggered(effective_size(exp(log_weights)), len(particles))
            parents = torch.where(triggered.unsqueeze(-1), parents, particles)
            ancestors = torch.where(triggered, ancestors, own_indices(ancestors))
            parent_weights = torch.where(triggered, parent_weights, log_weights)
        return without_resampling(parents, parent_weights, propagate)._replace(ancestors=ancestors)

    def _shares(self, cloud: Tensor, log_weights: Tensor) -> Tensor:
        """The transport plan `[*batch, new, old]`, with rows that sum to 1."""
        size, num_features = cloud.shape[-2:]
        centred = cloud - cloud.mean(-2, keepdim=True)
        variance = centred.square().mean(-2, keepdim=True)
        points = centred * (num_features * variance.masked_fill(variance == 0, 1)).rsqrt()
        norms = points.square().sum(-1, keepdim=True)
        cost = norms + norms.mT - 2 * points @ points.mT
        log_weights = log_weights.unsqueeze(-2)
        rows, columns = self._potentials(cost.detach(), log_weights.detach())

        # With the potentials absorbed the kernel is well scaled, so the remaining iterations can
        # be matrix products. Autograd then stores one N × N matrix for them all.
        log_kernel = (rows + columns - cost) / self.epsilon
        kernel, weights = exp(log_kernel), exp(log_weights).mT
        scaling = torch.ones_like(weights)
        for _ in range(self.iterations):
            row_scaling = (kernel @ (weights * scaling)).clamp(min=1e-12).reciprocal()
            scaling = size / (kernel.mT @ row_scaling).clamp(min=1e-12)
        return _balanced((log_kernel + log_weights + scaling.log().mT).softmax(-1), weights.mT)

    def _potentials(self, cost: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor]:
        """Log-domain Sinkhorn, with ε lowered step by step from the scale of the cloud.

        POT's batched solver is not used, because its test of convergence waits for the device.
        """
        log_size = math.log(cost.shape[-1])
        columns = torch.zeros_like(log_weights)
        ratio = max(16 / self.epsilon, 1)
        for remaining in reversed(range(_ANNEALING_STEPS)):
            epsilon = self.epsilon * ratio ** (remaining / _ANNEALING_STEPS)
            rows = -epsilon * _log_sum((columns - cost) / epsilon + log_weights, -1)
            columns = -epsilon * (_log_sum((rows - cost) / epsilon, -2) - log_size)
        return rows, columns


def with_angles(layer: TransportResampler, angles: tuple[int, ...]) -> TransportResampler:
    """`layer`, or a copy of it that averages these coordinates on the circle."""
    if not angles:
        return layer
    layer = copy.copy(layer)
    layer._angles = angles
    return layer


def refuse_to_blend(layer: nn.Module, discrete: bool) -> None:
    if discrete and isinstance(layer, TransportResampler):
        raise TypeError(
            f"{type(layer).__name__} blends particles, which makes no sense for a discrete "
            "state. Use another resampler."
        )


def _balanced(shares: Tensor, weights: Tensor) -> Tensor:
    """Round to a plan with exact margins (Altschuler, Weed and Rigollet, 2017).

    The cloud's mean is then kept even where Sinkhorn has not converged.
    """
    given = shares.mean(-2, keepdim=True)
    shares = shares * (weights / given.maximum(weights).clamp(min=1e-12))
    owed = (weights - shares.mean(-2, keepdim=True)).clamp(min=0) + 1e-7 * weights
    return shares + (1 - shares.sum(-1, keepdim=True)) * (owed / owed.sum(-1, keepdim=True))


def _log_sum(values: Tensor, axis: int) -> Tensor:
    peak = values.amax(axis, keepdim=True)
    return exp(values - peak).sum(axis, keepdim=True).log() + peak
