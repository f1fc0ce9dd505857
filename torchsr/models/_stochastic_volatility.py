"""Returns whose variance follows a hidden autoregression."""

from collections.abc import Collection
from typing import Any

from torch import Tensor
from torch.distributions import Distribution, Normal

from torchsr._core._domains import CORRELATION, POSITIVE, REAL
from torchsr.model import Step
from torchsr.models._parameters import ReadyModel, Spec


class StochasticVolatility(ReadyModel):
    """The stochastic volatility model: returns whose log-variance is an AR(1) process.

    The log-variance is x_t = μ + φ (x_(t-1) - μ) + N(0, σ²), and starts in its stationary
    distribution. The return is y_t ~ N(0, exp(x_t)).

    Each argument is a number, `[D]` for D independent assets, or `[*batch, D]`. States and
    observations are `[..., D]`.

    Args:
        mean, persistence, scale: μ, φ in (-1, 1), and σ.
        learn: the names of the arguments to make trainable, or True for all.
    """

    def __init__(
        self,
        mean: Any = 0.0,
        persistence: Any = 0.95,
        scale: Any = 0.2,
        *,
        learn: bool | str | Collection[str] = False,
    ) -> None:
        super().__init__(
            learn,
            mean=Spec(mean, REAL),
            persistence=Spec(persistence, CORRELATION),
            scale=Spec(scale, POSITIVE),
        )

    def initial(self, step: Step) -> Distribution:
        return Normal(self.mean, self.scale / (1 - self.persistence**2).sqrt())

    def transition(self, x: Tensor, step: Step) -> Distribution:
        return Normal(self.mean + self.persistence * (x - self.mean), self.scale)

    def observation(self, x: Tensor, step: Step) -> Distribution:
        # The bound keeps a stray particle from overflowing. A plain 0.0 would be copied to the
        # device at every step.
        return Normal(x.new_zeros(()), (x / 2).clamp(-40, 40).exp())
