"""Measles in Consett in 1948, with the model of King and Ionides's course, at its best estimates.

The weekly notifications are in sbied/chapter2 of https://github.com/pypomp/tutorials.
"""

import math

import numpy as np
import torch
from torch.distributions import Binomial, NegativeBinomial, constraints

import torchsr

WEEKS, DAYS, POPULATION = 42, 7, 38_000
# Rates are a week's.
RECOVERY, SIZE = 2.0, 10.0


def read(path):
    """The cases `[42]`."""
    cases = np.genfromtxt(path, delimiter=",", names=True)["cases"]
    return torch.tensor(cases[:WEEKS], dtype=torch.float32)


class Outbreak(torchsr.StateSpaceModel):
    """The susceptible and the infectious, and H, the week's recoveries."""

    def __init__(self, beta=3.63, rho=0.0557, eta=0.613):
        super().__init__()
        self.beta = torchsr.Parameter(beta, constraints.positive)
        self.rho = torchsr.Parameter(rho, constraints.unit_interval)
        self.eta = torchsr.Parameter(eta, constraints.unit_interval)

    def initial(self, step):
        return self.transition({"S": (self.eta * POPULATION).round()[None], "I": 1}, step)

    def transition(self, x, step):
        def day(x, i):
            force = self.beta * x["I"] / POPULATION
            ill = step.sample(Binomial(x["S"], -torch.expm1(-force / DAYS)))
            well = step.sample(Binomial(x["I"], -math.expm1(-RECOVERY / DAYS)))
            return {"S": x["S"] - ill, "I": x["I"] + ill - well, "H": x["H"] + well}

        return step.repeat(day, {**x, "H": 0}, DAYS)

    def observation(self, x, step):
        mean = self.rho * x["H"]
        return NegativeBinomial(SIZE, probs=mean / (mean + SIZE))
