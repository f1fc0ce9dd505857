"""Measles in Consett in 1948, with the model of King and Ionides's course, at its best estimates.

The weekly notifications are in sbied/chapter2 of https://github.com/pypomp/tutorials.
"""

import math

import numpy as np
import torch
from torch.distributions import Binomial, NegativeBinomial

import torchsr

WEEKS, DAYS, POPULATION = 42, 7, 38_000
# Rates are a week's.
CONTACT, RECOVERY, REPORTED, SUSCEPTIBLE, SIZE = 3.63, 2.0, 0.0557, 0.613, 10.0


def read(path):
    """The cases `[42]`."""
    cases = np.genfromtxt(path, delimiter=",", names=True)["cases"]
    return torch.tensor(cases[:WEEKS], dtype=torch.float32)


class Outbreak(torchsr.StateSpaceModel):
    """The susceptible and the infectious, and H, the week's recoveries."""

    def initial(self, step):
        return self.transition({"S": round(SUSCEPTIBLE * POPULATION), "I": 1}, step)

    def transition(self, x, step):
        def day(x, i):
            force = CONTACT * x["I"] / POPULATION
            ill = step.sample(Binomial(x["S"], -torch.expm1(-force / DAYS)))
            well = step.sample(Binomial(x["I"], -math.expm1(-RECOVERY / DAYS)))
            return {"S": x["S"] - ill, "I": x["I"] + ill - well, "H": x["H"] + well}

        return step.repeat(day, {**x, "H": 0}, DAYS)

    def observation(self, x, step):
        mean = REPORTED * x["H"]
        return NegativeBinomial(SIZE, probs=mean / (mean + SIZE))
