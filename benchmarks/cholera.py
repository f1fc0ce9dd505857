"""Cholera in Dacca, with the model of King, Ionides, Pascual and Bouma (2008) at pomp's parameters.

The monthly deaths were provided by Menno J. Bouma, and are in pypomp/data/dacca of
https://github.com/pypomp/pypomp.
"""

import math
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.distributions import Normal

import torchsr

SUBSTEPS, DT, DELTA, FLOOR = 20, 1 / 240, 0.02, math.log(1e-18)
COMPARTMENTS = "S", "I", "R1", "R2", "R3"
PARAMETERS = {
    **{"gamma": [20.8], "eps": [19.1], "deltaI": [0.06], "sd_beta": [3.13], "tau": [0.23]},
    "logbeta": [-0.00498, 0.747, 6.38, -3.44, 4.23, 3.33, 4.55],  # The trend's, then the seasons'.
    "logomega": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]).tolist(),
    "fractions": [0.621, 0.378, 0.000843, 0.000972, 1.16e-7],
}


def read(folder):
    """The deaths `[600]`, and inputs `[600, 20 × 9]`: the covariates as each substep starts."""
    deaths, covariates, times = (
        np.genfromtxt(Path(folder, f"{name}.csv"), delimiter=",", skip_header=1)[:, 1:]
        for name in ("dacca", "covars", "covart")
    )
    starts = 1891 + DT * np.arange(SUBSTEPS * len(deaths))
    # The population's growth, the population, the trend and the six seasons.
    columns = [np.interp(starts, times[:, 0], covariates[:, i]) for i in (1, 2, 0, *range(3, 9))]
    inputs = torch.tensor(np.stack(columns, -1), dtype=torch.float32).view(len(deaths), -1)
    return torch.tensor(deaths[:, 1], dtype=torch.float32), inputs


class Cholera(torchsr.StateSpaceModel):
    def __init__(self):
        super().__init__()
        for name, value in PARAMETERS.items():
            self.register_parameter(name, nn.Parameter(torch.tensor(value)))

    def initial(self, step):
        start = step.inputs[..., 1:2] * (self.fractions / self.fractions.sum())
        return self.transition(dict(zip(COMPARTMENTS, start.split(1, -1), strict=True)), step)

    def transition(self, x, step):
        waning, leaving = 3 * self.eps, self.gamma + self.deltaI + DELTA

        def substep(x, i):
            row = step.inputs[..., 9 * i : 9 * i + 9]
            growth, population = row[..., :1], row[..., 1:2]
            beta = (row[..., 2:] * self.logbeta).sum(-1, keepdim=True).exp()
            omega = (row[..., 3:] * self.logomega).sum(-1, keepdim=True).exp()
            beta = step.sample(Normal(beta, self.sd_beta / math.sqrt(DT)))
            infections = (omega + beta * x["I"] * (1 / population)) * x["S"]
            changes = {
                "S": growth + DELTA * population - infections - DELTA * x["S"] + waning * x["R3"],
                "I": infections - leaving * x["I"],
                "R1": self.gamma * x["I"] - (waning + DELTA) * x["R1"],
                "R2": waning * x["R1"] - (waning + DELTA) * x["R2"],
                "R3": waning * x["R2"] - (waning + DELTA) * x["R3"],
            }
            new = {name: x[name] + change * DT for name, change in changes.items()}
            has_failed = (torch.cat(list(new.values()), -1) < 0).any(-1, keepdim=True)
            return {
                **{name: value.clamp(min=0) for name, value in new.items()},
                "deaths": x["deaths"] + self.deltaI * DT * x["I"],
                "failed": torch.where(has_failed, 1.0, x["failed"]),
            }

        return step.repeat(substep, {**x, "deaths": 0, "failed": 0}, SUBSTEPS)

    def observation(self, x, step):
        def log_weight(y):
            fit = Normal(x["deaths"], self.tau * x["deaths"] + 1e-6).log_prob(y)
            return torch.where(x["failed"] > 0, FLOOR, fit.logaddexp(y.new_tensor(FLOOR)))[..., 0]

        return log_weight
