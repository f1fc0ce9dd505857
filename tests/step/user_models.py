"""Models as users write them, with their exact answers."""

import itertools
import math

import torch
from support import assert_mean
from torch.distributions import (
    Bernoulli,
    Binomial,
    Categorical,
    MultivariateNormal,
    Normal,
    Poisson,
)

import torchsr


def assert_unbiased(result, log_likelihood, *moments):
    """Over a batch of runs on one series: the likelihood, and each (estimate, exact) mean.

    An estimate is unbiased once it is weighted by its run's likelihood.
    """
    ratio = (result.log_likelihood.double() - log_likelihood).exp()
    assert_mean(ratio, 1.0)
    for estimate, exact in moments:
        assert_mean(ratio.unsqueeze(-1) * estimate, exact)


class Switching(torchsr.StateSpaceModel):
    """A level whose noise is set by a Markov regime, with a count of the stormy steps.

    `theta` `[*batch, 3]` holds the chance of a storm after a calm and after a storm, and its noise.
    """

    THETA = (0.2, 0.7, 1.5)
    Y = (0.2, 1.9, math.nan, -0.4)

    def __init__(self, theta=None):
        super().__init__()
        self.register_buffer("theta", torch.tensor(self.THETA) if theta is None else theta)

    def initial(self, step):
        regime = Categorical(torch.tensor([0.6, 0.4]))
        return {"regime": regime, "level": Normal(0.0, 1.0), "storms": torch.tensor([0])}

    def transition(self, x, step):
        chance = torch.where(x["regime"] == 0, self.theta[..., :1], self.theta[..., 1:2])
        regime = step.sample(Categorical(torch.stack([1 - chance, chance], -1)))
        level = Normal(0.8 * x["level"], torch.where(regime == 0, 0.3, self.theta[..., 2:]))
        return {"storms": x["storms"] + regime, "level": level, "regime": regime}

    def observation(self, x, step):
        return Normal(x["level"], 0.7)

    def enumerated(self, y):
        """The log-likelihood and the last state's means, summed over every path of regimes."""
        y, theta, t = torch.tensor(y).double(), self.theta.double(), torch.arange(len(y))
        seen, decay = ~y.isnan(), (0.8 ** (t[:, None] - t).double()).tril()
        weights, states = [], []
        for path in itertools.product((0, 1), repeat=len(y)):
            regimes = torch.tensor(path)
            chances = torch.cat([torch.tensor([0.4]), theta[regimes[:-1]]])
            noises = torch.cat([torch.ones(1), torch.where(regimes[1:] == 0, 0.3, theta[2])])
            levels = (decay * noises**2) @ decay.T
            data = (levels + 0.49 * torch.eye(len(y)))[seen][:, seen]
            fit = MultivariateNormal(0 * y[seen], data).log_prob(y[seen])
            weights.append(Bernoulli(chances).log_prob(regimes.double()).sum() + fit)
            level = levels[-1, seen] @ torch.linalg.solve(data, y[seen])
            states.append([path[-1], level.item(), sum(path[1:])])
        weights = torch.stack(weights)
        means = weights.softmax(0) @ torch.tensor(states).double()
        return weights.logsumexp(0), dict(zip(("regime", "level", "storms"), means, strict=True))


class Epidemic(torchsr.StateSpaceModel):
    """A chain-binomial epidemic among 8 people, few enough to sum over."""

    Y = (1.0, 1.0, 3.0, 2.0)

    def __init__(self, beta):
        super().__init__()
        self.register_buffer("beta", beta)

    def initial(self, step):
        return {"S": torch.tensor([6.0]), "I": torch.tensor([2.0])}

    def transition(self, x, step):
        ill = step.sample(Binomial(x["S"], -torch.expm1(-self.beta * x["I"] / 8)))
        well = step.sample(Binomial(x["I"], 0.3))
        return {"S": x["S"] - ill, "I": x["I"] + ill - well}

    def observation(self, x, step):
        return Poisson(0.5 * x["I"] + 0.1)

    @classmethod
    def exact_log_likelihood(cls, beta):
        def binomial(n, p):
            return [(k, math.comb(n, k) * p**k * (1 - p) ** (n - k)) for k in range(n + 1)]

        paths = {(6, 2): 1.0}
        for t, y in enumerate(cls.Y):
            before, paths = paths, {} if t else paths
            for (s, i), weight in before.items() if t else ():
                moves = binomial(s, -math.expm1(-beta * i / 8)), binomial(i, 0.3)
                for (ill, p), (well, q) in itertools.product(*moves):
                    state = s - ill, i + ill - well
                    paths[state] = paths.get(state, 0) + weight * p * q
            for s, i in paths:
                rate = 0.5 * i + 0.1
                paths[s, i] *= rate**y * math.exp(-rate) / math.factorial(int(y))
        return math.log(sum(paths.values()))
