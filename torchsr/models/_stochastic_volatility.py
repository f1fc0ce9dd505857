"""Returns whose variance follows a hidden autoregression."""

from collections.abc import Collection
from typing import Any

from torch import Tensor
from torch.distributions import Distribution, Normal

from torchsr._core._domains import CORRELATION, POSITIVE, REAL
from torchsr.model import Step
from torchsr.models._parameters import ReadyModel, Spec


class StochasticVolatility(ReadyModel):
    """x_t = μ + φ (x_(t-1) - μ) + N(0, σ²), and y_t ~ N(0, exp(x_t)).

    The log-variance x starts in its stationary law. Each argument is a number, `[D]` for D
    independent assets, or `[*batch, D]`; states and observations are `[..., D]`.

    Args:
        mean, persistence, scale: μ, φ in (-1, 1), and σ.
        learn: the names of the arguments to learn, or True for all.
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
