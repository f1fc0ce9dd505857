"""Models for the twisted sampler's tests, and exact answers by quadrature."""

import math

import torch
from support import ModelM
from torch.distributions import Normal, Poisson

import torchsr
from torchsr import Step

NAN = math.nan
COUNTS = torch.tensor([[0.0], [4.0], [NAN], [1.0], [7.0]])


class Counts(ModelM):
    """A nonlinear mean, noise that depends on the state, and an observation that is no Gaussian."""

    def transition(self, x, step):
        return Normal(0.6 * x + x.sin() / 2, 0.3 + 0.3 * x.sigmoid())

    def observation(self, x, step):
        return Poisson(x.exp())


class Growth(torchsr.StateSpaceModel):
    """Two-peaked with `squares` of 1, and plainly observed with 0."""

    def __init__(self, squares=1.0):
        super().__init__()
        self.register_buffer("squares", torch.as_tensor(squares))

    def initial(self, step):
        return Normal(0.0, math.sqrt(5))

    def transition(self, x, step):
        drive = 8 * torch.cos(torch.as_tensor(1.2 * step.t))
        return Normal(x / 2 + self.squares * 25 * x / (1 + x * x) + drive, math.sqrt(10))

    def observation(self, x, step):
        return Normal(self.squares * x * x / 20 + (1 - self.squares) * x, 1.0)


def on_a_grid(model, y, reach=8.0, size=801):
    """For a scalar state: the log-likelihood, and the smoother's means and variances `[T]`."""
    x = torch.linspace(-reach, reach, size, dtype=torch.float64)[:, None]
    width, steps = 2 * reach / (size - 1), [Step(t) for t in range(len(y))]

    def likelihood(t):
        if y[t].isnan().all():
            return torch.ones(size, dtype=torch.float64)
        law = model.observation(x, steps[t])
        return (law(y[t]) if callable(law) else law.log_prob(y[t].double())[:, 0]).exp()

    moves = [model.transition(x, step).log_prob(x.T).exp() * width for step in steps[1:]]
    forward = [model.initial(steps[0]).log_prob(x)[:, 0].exp() * width * likelihood(0)]
    backward = [torch.ones(size, dtype=torch.float64)]
    for t in range(1, len(y)):
        forward.append(forward[-1] @ moves[t - 1] * likelihood(t))
        backward.insert(0, moves[-t] @ (backward[0] * likelihood(len(y) - t)))
    total = forward[-1].sum()
    smoothed = torch.stack(forward) * torch.stack(backward) / total
    mean = smoothed @ x[:, 0]
    return total.log(), mean, smoothed @ x[:, 0] ** 2 - mean**2
