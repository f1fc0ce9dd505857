"""Small problems for `fit`, each with a likelihood that can be worked out."""

import torch
from torch.distributions import Bernoulli, Binomial, Exponential, Normal, Poisson, constraints

import torchsr
from torchsr import Parameter


def fitted(model, y, size=500, resampler=None, **options):
    pf = torchsr.ParticleFilter(model, size, resampler)
    return torchsr.fit(pf, y, **{"seed": 0, "progress": False, **options})


def exactly(model, y, **options):
    return torchsr.fit(torchsr.KalmanFilter(model), y, progress=False, **options)


@torch.no_grad()
def kalman(model, y, **options):
    return torchsr.KalmanFilter(model)(y, **options).log_likelihood.sum().item()


class Decay(torchsr.StateSpaceModel):
    def __init__(self, slope=0.7, noise=0.7):
        super().__init__()
        self.slope = Parameter(slope, constraints.interval(-1.0, 1.0))
        self.noise = Parameter(noise, constraints.positive)

    def initial(self, step):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(self.slope * x, 1.0)

    def observation(self, x, step):
        return Normal(x, self.noise)


class Nile(torchsr.StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.level = Parameter(1e5, constraints.positive)
        self.noise = Parameter(1e3, constraints.positive)

    def initial(self, step):
        return Normal(0.0, 1e7**0.5)

    def transition(self, x, step):
        return Normal(x, self.level.sqrt())

    def observation(self, x, step):
        return Normal(x, self.noise.sqrt())


def forwards(start, table, y):
    """The log-likelihood of counts of a chain on 0, 1, 2, ..., each Poisson about the state."""
    mass, states = start.double(), torch.arange(len(table)) + 0.1
    for t, seen in enumerate(y):
        mass = (mass @ table.double() if t else mass) * Poisson(states).log_prob(seen).exp()
    return mass.sum().log().item()


class Cohort(torchsr.StateSpaceModel):
    """Its one parameter is rounded to a count, and so has no gradient."""

    Y = torch.tensor([41.0, 30, 22, 13])

    def __init__(self):
        super().__init__()
        self.fraction = torch.nn.Parameter(torch.tensor(0.25))

    def initial(self, step):
        return (100 * self.fraction).round()[None]

    def transition(self, n, step):
        return Binomial(n, 0.7)

    def observation(self, n, step):
        return Poisson(n + 0.1)

    @classmethod
    def exact(cls, fraction):
        n = torch.arange(101.0)
        table = Binomial(n[:, None], 0.7).log_prob(n.minimum(n[:, None])).exp().tril()
        return forwards(n == round(100 * float(fraction)), table, cls.Y)


class Events(torchsr.StateSpaceModel):
    """An epidemic among 15, event by event. Its gradient misses the events' times."""

    Y = torch.tensor([1.0, 3, 8, 12, 9, 13, 10, 8])

    def __init__(self):
        super().__init__()
        self.log_rates = torch.nn.Parameter(torch.tensor([0.8, 0.3]).log())

    @staticmethod
    def rates(n, beta, gamma):
        return (beta * n + 0.1) * (15 - n) / 15, gamma * n

    def initial(self, step):
        return torch.ones(1)

    def transition(self, n, step):
        def event(x, i):
            up, down = self.rates(x["n"], *self.log_rates.exp())
            clock = x["clock"] + step.sample(Exponential(up + down))
            change = 2 * step.sample(Bernoulli(up / (up + down))) - 1
            return {"n": torch.where(clock < 1, x["n"] + change, x["n"]), "clock": clock}

        return step.repeat(event, {"n": n, "clock": 0.0}, 500, lambda x: x["clock"] >= 1)["n"]

    def observation(self, n, step):
        return Poisson(n + 0.1)

    @classmethod
    def exact(cls, log_rates):
        n = torch.arange(16.0)
        up, down = cls.rates(n, *torch.as_tensor(log_rates).float().exp())
        table = torch.matrix_exp(up[:-1].diag(1) + down[1:].diag(-1) - (up + down).diag())
        return forwards(n == 1, table, cls.Y)
