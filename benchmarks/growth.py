"""The growth model, whose observation gives the state's size but not its sign."""

import math

import torch
from torch.distributions import Normal

import torchsr


class Growth(torchsr.StateSpaceModel):
    def initial(self, step):
        return Normal(0.0, math.sqrt(5))

    def transition(self, x, step):
        drive = 8 * torch.cos(torch.as_tensor(1.2 * step.t))
        return Normal(x / 2 + 25 * x / (1 + x * x) + drive, math.sqrt(10))

    def observation(self, x, step):
        return Normal(x * x / 20, 1.0)
