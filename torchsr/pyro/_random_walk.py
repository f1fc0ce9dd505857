"""A Gaussian random walk that learns its covariance from a chain's warm-up."""

import math

import torch
from torch import Tensor

from torchsr._core import _seeds

# Below the usual 0.234, which a noisy likelihood may not allow at any step size.
_TARGET = 0.15


class RandomWalk:
    """Adaptive Metropolis (Haario, Saksman and Tamminen, 2001), in windows.

    Within a window only the step's length changes, towards a target acceptance rate. At its end
    the covariance becomes that of the later half of the chain so far, which forgets the way in.

    Args:
        start, spread: `[D]`, the first point and a guess at the posterior's standard deviations.
        num_steps: how often `learn` will be called.

    Attributes:
        factor: `[D, D]`, a square root of the proposal's covariance.
    """

    def __init__(self, start: Tensor, spread: Tensor, num_steps: int) -> None:
        self._ideal = 2.38 / math.sqrt(len(start))
        self.factor = (self._ideal * spread).diag()
        self._chain, self._num_steps, self._in_window = [start], num_steps, 0

    def propose(self, point: Tensor) -> Tensor:
        return point.addmv(self.factor, _seeds.normal(point.shape, point.dtype, point.device))

    def centre(self) -> Tensor:
        return self._recent().mean(0)

    def learn(self, point: Tensor, chance: float) -> None:
        """Take in the chain's new point, and the probability with which the move was accepted."""
        self._chain.append(point)
        self._in_window += 1
        self.factor = self.factor * math.exp((chance - _TARGET) / math.sqrt(self._in_window))
        steps = len(self._chain) - 1
        if steps == self._num_steps or self._in_window >= max(20, steps // 20):
            self._end_window()

    def _recent(self) -> Tensor:
        return torch.stack(self._chain[len(self._chain) // 2 :])

    def _end_window(self) -> None:
        recent, self._in_window = self._recent(), 0
        moves = int(recent.diff(dim=0).any(1).sum())
        # A few moves span few directions, so the present proposal keeps a share.
        share = moves / (moves + 2 * len(self.factor) + 2)
        deviations = (recent - recent.mean(0)) * (self._ideal * math.sqrt(share / len(recent)))
        roots = torch.cat([deviations, math.sqrt(1 - share) * self.factor.T])
        # QR in place of Cholesky, which would fail on a very thin ridge.
        self.factor = torch.linalg.qr(roots, mode="r").R.T
