"""Fit the 23 parameters of cholera in Dacca, 1891 to 1940, from starts all over a wide box.

The model is that of King, Ionides, Pascual and Bouma (2008), Nature 454:877-880. The monthly deaths
were provided by Menno J. Bouma, and are in pypomp/data/dacca of https://github.com/pypomp/pypomp.
"""

import math

import matplotlib.pyplot as plt
import torch
from shared import common, downloads
from shared.dacca import DT, SUBSTEPS, read_months
from torch.distributions import Normal, constraints

import torchsr
from torchsr.tensorboard import TensorBoardLogger

DELTA, FLOOR = 0.02, math.log(1e-18)
COMPARTMENTS = "S", "I", "R1", "R2", "R3"
# pomp's estimates, and the box of starts that Tan, Hooker and Ionides (2024) search.
PUBLISHED = {"gamma": 20.8, "eps": 19.1, "deltaI": 0.06, "sd_beta": 3.13, "tau": 0.23}
PUBLISHED |= {"beta_trend": -0.00498, "logbeta": [0.747, 6.38, -3.44, 4.23, 3.33, 4.55]}
PUBLISHED |= {"logomega": [-1.693, -2.543, -2.840, -4.692, -8.478, -4.390]}
PUBLISHED |= {"fractions": [0.6205, 0.3777, 0.000842, 0.000971, 1.16e-7]}
BOX = {"gamma": (10, 40), "eps": (0.2, 30), "deltaI": (0.03, 0.6), "sd_beta": (1, 5)}
BOX |= {"tau": (0.1, 0.5), "beta_trend": (-0.01, 0), "logomega": ([-10] * 6, [0] * 6)}
BOX |= {"logbeta": ([-4, 0, -4, 0, 0, 0], [4, 8, 4, 8, 8, 8]), "fractions": ([0] * 5, [1] * 5)}
MIDDLE = {name: torch.tensor(ends, dtype=torch.float32).mean(0) for name, ends in BOX.items()}


class Cholera(torchsr.StateSpaceModel):
    """The susceptible, the infectious, three stages of immunity, and the month's deaths."""

    def __init__(self, values=PUBLISHED):
        super().__init__()
        for name in ("gamma", "eps", "deltaI", "sd_beta", "tau"):
            setattr(self, name, torchsr.Parameter(values[name], constraints.positive))
        for name in ("beta_trend", "logbeta", "logomega"):
            setattr(self, name, torchsr.Parameter(values[name]))
        fractions = torch.as_tensor(values["fractions"])
        self.fractions = torchsr.Parameter(fractions / fractions.sum(), constraints.simplex)

    def initial(self, step):
        start = step.inputs[..., 1:2] * self.fractions
        return self.transition(dict(zip(COMPARTMENTS, start.split(1, -1), strict=True)), step)

    def transition(self, x, step):
        waning, leaving = 3 * self.eps, self.gamma + self.deltaI + DELTA

        def substep(x, i):
            row = step.inputs[..., 9 * i : 9 * i + 9]
            growth, population, trend, seasons = row.split([1, 1, 1, 6], -1)
            beta = ((seasons * self.logbeta).sum(-1, keepdim=True) + self.beta_trend * trend).exp()
            omega = (seasons * self.logomega).sum(-1, keepdim=True).exp()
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
            has_failed = (torch.cat(list(new.values()), -1).detach() < 0).any(-1, keepdim=True)
            return {
                **{name: value.clamp(min=0) for name, value in new.items()},
                "deaths": x["deaths"] + self.deltaI * DT * x["I"],
                "failed": torch.where(has_failed, 1.0, x["failed"]),
            }

        return step.repeat(substep, {**x, "deaths": 0, "failed": 0}, SUBSTEPS)

    def observation(self, x, step):
        def log_weight(y):
            fit = Normal(x["deaths"], self.tau * x["deaths"] + 1e-6).log_prob(y)
            has_failed = x["failed"].detach() > 0
            return torch.where(has_failed, FLOOR, fit.logaddexp(y.new_tensor(FLOOR)))[..., 0]

        return log_weight


def main():
    parser = common.parser(__file__, __doc__, logs=True)
    common.add_data(parser, "folder", "has dacca.csv, covars.csv and covart.csv, as published")
    parser.add_argument("--particles", type=int, default=1000, help="N")
    parser.add_argument("--seconds", type=float, help="a budget of time")
    args = common.parse(parser)
    deaths, inputs = read_months(args.folder or downloads.fetch("dacca"))

    pf = torchsr.ParticleFilter(Cholera(MIDDLE), args.particles)
    with TensorBoardLogger(args.logdir) as logger:
        fit = torchsr.fit(pf, deaths, inputs, BOX, args.seed, max_time=args.seconds, logger=logger)
    print(fit)

    print(f"\n{'':<14}{'here':>12}{'pomp':>12}")
    print(f"{'log-likelihood':<14}{fit.log_likelihood:>12.1f}{-3748.6:>12}")
    for name, published in PUBLISHED.items():
        pairs = zip(fit.estimates[name].flatten(), torch.tensor(published).flatten(), strict=True)
        for place, (ours, theirs) in enumerate(pairs):
            print(f"{'' if place else name:<14}{ours:>12.3g}{theirs:>12.3g}")
    print("The best published log-likelihood is -3744.17, from 100 starts on a GPU.")

    _, axes = plt.subplots(2, 3, figsize=(14, 7), layout="constrained")
    for ax, name in zip(axes.flat, [None, "gamma", "eps", "deltaI", "sd_beta", "tau"], strict=True):
        torchsr.plot.traces(fit, name, ax=ax)
        ax.axhline(PUBLISHED.get(name, -3748.6), color="black", linestyle="--", linewidth=1)
        if name in ("deltaI", "sd_beta"):
            # Some starts stray far above the box, and would flatten all the others.
            ax.set_ylim(0, 1.2 * max(BOX[name][1], fit.estimates[name].item()))
    plt.suptitle("Each start's way to the maximum. The dashed lines are pomp's")
    common.finish(args)


if __name__ == "__main__":
    main()
