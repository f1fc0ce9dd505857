"""Estimate a neuron's firing rate and its likelihood, with a twist that has read all the spikes.

The data are from a rat's thalamus (Temereanca and colleagues, 2008): for each millisecond, in how
many of 50 trials the neuron fired. They are particles/datasets/thaldata.csv in
https://github.com/nchopin/particles. The model and the published figures are those of "Controlled
Sequential Monte Carlo", by Heng, Bishop, Deligiannidis and Doucet (2020).
"""

import time

import numpy as np
import torch
from shared import common, downloads
from shared.spikes import TRIALS, read_spikes
from torch.distributions import Binomial, Normal

import torchsr

# By the state's variance: controlled SMC's mean and sd on these data, with 128 particles.
PUBLISHED = {0.11: (-3103.91, 0.218), 0.01: (-3698.93, 0.057)}
BOOTSTRAP_PARTICLES = 5529


class Neuron(torchsr.StateSpaceModel):
    """The state is the log-odds of a spike."""

    def __init__(self, variance, persistence=0.99):
        super().__init__()
        self.scale, self.persistence = variance**0.5, persistence

    def initial(self, step):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(self.persistence * x, self.scale)

    def observation(self, x, step):
        return Binomial(TRIALS, logits=x)


def main():
    parser = common.parser(__file__, __doc__)
    common.add_data(parser, "file", "the counts, on one line or in a column named spikes")
    parser.add_argument("--runs", type=int, default=100, help="of each method")
    parser.add_argument("--particles", type=int, default=128, help="N of the twisted runs")
    args = common.parse(parser)
    if args.runs < 2 or args.particles < 1:
        parser.error("it takes at least 2 runs and 1 particle")
    y, totals = read_spikes(args.file or downloads.fetch("thalamus")), {}

    print(f"{len(y):,} steps. The log-likelihood over {args.runs} runs:")
    print(f"{'σ²':<6}{'':<24}{'N':>6}{'mean':>11}{'sd':>8}{'ms a run':>10}")
    for variance, published in PUBLISHED.items():
        methods = {
            "twisted": torchsr.TwistedSMC(Neuron(variance), args.particles),
            "bootstrap": torchsr.ParticleFilter(Neuron(variance), BOOTSTRAP_PARTICLES),
        }
        for name, method in methods.items():
            method.compile()
            method(y)  # The first call compiles.
            began = time.perf_counter()
            runs = torch.stack([method(y).log_likelihood for _ in range(args.runs)])
            took = f"{1000 * (time.perf_counter() - began) / args.runs:.0f}"
            show(variance, name, method.num_particles, runs.mean(), runs.std(), took)
            totals[variance, name] = runs
        if abs(totals[variance, "twisted"].mean() - published[0]) < 2:  # Or the data are others.
            show(variance, "published: controlled", 128, *published)

    smc = torchsr.TwistedSMC(Neuron(0.11), args.particles)
    smc.compile()
    plot(y, smc(y), {name: totals[0.11, name] for name in methods})
    common.finish(args)


def show(variance, name, size, mean, sd, took=""):
    print(f"{variance:<6}{name:<24}{size:>6,}{mean:>11.2f}{sd:>8.3f}{took:>10}", flush=True)


def plot(y, result, totals):
    whole, detail, spread = common.panels(3)
    mean, sd = result.mean[:, 0], result.variance[:, 0].sqrt()
    low, rate, high = (TRIALS * (mean + z * sd).sigmoid() for z in (-2, 0, 2))
    for ax in (whole, detail):
        ax.plot(y, ".", color="gray", markersize=2, label="counts")
        ax.plot(rate, linewidth=1, label="smoothed rate ± 2 sd")
        ax.fill_between(range(len(y)), low, high, alpha=0.3, linewidth=0)
        ax.set(xlabel="millisecond", ylabel=f"spikes in {TRIALS} trials")
    whole.set_title("The rate, given all the counts")
    detail.set(title="Round its peak", xlim=rate.argmax().item() + np.array([-40, 120]))
    detail.legend(loc="upper right")
    bins = np.histogram_bin_edges(torch.cat(list(totals.values())).double(), 30)
    for name, runs in totals.items():
        spread.hist(runs, bins, histtype="step", linewidth=1.5, label=name)
    spread.set(title="The estimates at σ² = 0.11", xlabel="log-likelihood", ylabel="runs")
    spread.locator_params("x", nbins=5)
    spread.legend(loc="upper left")


if __name__ == "__main__":
    main()
