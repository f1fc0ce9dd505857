"""A target at nearly constant velocity, seen in polar coordinates."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from torchsr._core._domains import POSITIVE, REAL
from torchsr._scoring._gaussian import TrustedNormal, apply
from torchsr.distributions import AngleNormal
from torchsr.model import Step
from torchsr.models._parameters import ReadyModel, Spec

_MOTION = np.kron(np.eye(2), [[1, 1], [0, 1]])
# The Cholesky factor of [[1/3, 1/2], [1/2, 1]], white acceleration over one step.
_NOISE = np.kron(np.eye(2), [[1 / math.sqrt(3), 0], [math.sqrt(3) / 2, 0.5]])


class RangeBearing(ReadyModel):
    """The tracking model of Lamberti et al. (2018), with the sensor at the origin.

    The state `[..., 4]` is (x, x's velocity, y, y's velocity), and the observation `[..., 2]` is
    (range, bearing). The velocity is a random walk, and the bearing wraps at ±π.

    Args:
        range_std, bearing_std: the sensor's noise, the latter in radians; numbers or `[*batch]`.
        acceleration_std: the standard deviation of the velocity's change in one step.
        initial_mean, initial_std: of the first state, which is Gaussian; `[4]` or `[*batch, 4]`.
        learn: the names of the arguments to make trainable, or True for all.
    """

    def __init__(
        self,
        range_std: Any = 0.1,
        bearing_std: Any = math.pi / 1800,
        *,
        acceleration_std: Any = 10**0.5,
        initial_mean: Any = (100.0, 1.0, 100.0, 1.0),
        initial_std: Any = 1.0,
        learn: bool | str | Collection[str] = False,
    ) -> None:
        super().__init__(
            learn,
            range_std=Spec(range_std, POSITIVE),
            bearing_std=Spec(bearing_std, POSITIVE),
            acceleration_std=Spec(acceleration_std, POSITIVE),
            initial_mean=Spec(initial_mean, REAL),
            initial_std=Spec(initial_std, POSITIVE),
        )
        if self.initial_mean.shape[-1:] != (4,):
            raise ValueError("initial_mean must be (x, x's velocity, y, y's velocity).")
        self._constant("_motion", _MOTION)
        self._constant("_noise", _NOISE)

    def initial(self, step: Step) -> Distribution:
        return Normal(self.initial_mean, self.initial_std)

    def transition(self, x: Tensor, step: Step) -> Distribution:
        factor = self.acceleration_std[..., None, None] * self._noise
        return TrustedNormal(apply(self._motion, x), factor)

    def observation(self, x: Tensor, step: Step) -> Distribution:
        east, _, north, _ = x.unbind(-1)
        # Stacking on the first axis keeps each coordinate contiguous, which is faster.
        polar = torch.stack([east.hypot(north), north.atan2(east)]).movedim(0, -1)
        noise = torch.stack(torch.broadcast_tensors(self.range_std, self.bearing_std), -1)
        return AngleNormal(polar, noise, angles=[1])
