"""Filter Nicholson's blowflies with a simulator, whose transition has no density.

The counts are population I of Nicholson (1957), as tabulated by Brillinger and colleagues (1980).
They are the first 200 of set 4 in data/blowflies.csv of https://github.com/kingaa/pomp. The model
is Wood's (2010), at Ionides's (2011) estimates.
"""

import math

import numpy as np
import torch
from shared import common, downloads
from shared.nicholson import DAYS, LAGS, read_counts
from torch.distributions import Binomial, Gamma, NegativeBinomial, Poisson

import torchsr


class Blowflies(torchsr.StateSpaceModel):
    """`start` `[8]` holds the counts of days 0 to 14, so the first state is that of day 16."""

    def __init__(self, start):
        super().__init__()
        self.register_buffer("start", start)
        # The gamma noises have mean 1, so each one's shape and rate are equal.
        self.register_buffer("shapes", DAYS / torch.tensor([1.442, 0.76033]) ** 2)

    def initial(self, step):
        return self.transition({"adults": self.start[-1:], "earlier": self.start[:-1]}, step)

    def transition(self, x, step):
        adults, parents = x["adults"], x["earlier"][..., :1]
        noise = step.sample(Gamma(self.shapes, self.shapes))
        eggs = 2.7319 * DAYS * parents * torch.exp(-parents / 800.31)
        births = step.sample(Poisson(eggs * noise[..., :1]))
        survivors = step.sample(Binomial(adults, torch.exp(-0.17377 * DAYS * noise[..., 1:])))
        earlier = torch.cat([x["earlier"][..., 1:], adults], -1)
        return {"adults": births + survivors, "earlier": earlier}

    def observation(self, x, step):
        size = 0.010846**-2
        return NegativeBinomial(size, logits=x["adults"].log() - math.log(size))


def main():
    parser = common.parser(__file__, __doc__)
    layout = "pomp's blowflies.csv, or a table with the columns day and y, a row every two days"
    common.add_data(parser, "file", layout)
    parser.add_argument("--particles", type=int, default=20_000, help="N")
    args = common.parse(parser)
    days, counts = read_counts(args.file or downloads.fetch("blowflies"))

    start, y = counts[: LAGS + 1], counts[LAGS + 1 :]
    pf = torchsr.ParticleFilter(Blowflies(start), args.particles)
    pf.compile()
    result = pf(y)
    print(f"log-likelihood {result.log_likelihood:.1f}, of {int(y.isfinite().sum())} counts")

    ahead = pf.forecast(result.state, 30)
    low, median, high = ahead.observation_quantile([0.1, 0.5, 0.9])[..., 0]
    later = days[-1] + DAYS * np.arange(1, 31)
    left, right = common.panels(2)
    left.plot(days, counts, ".", color="gray", markersize=3, label="counted")
    torchsr.plot.estimate(result, times=days[LAGS + 1 :], ax=left, label="filtered", linewidth=1)
    left.plot(later, median, color="C1", label="forecast: median, 80% band")
    left.fill_between(later, low, high, color="C1", alpha=0.2, linewidth=0)
    left.set(title="Nicholson's blowflies", xlabel="day", ylabel="adults")
    left.set_ylim(0, 1.3 * left.get_ylim()[1])
    left.legend(loc="upper left")
    torchsr.plot.ess(result, times=days[LAGS + 1 :], ax=right, linewidth=1)
    right.set(title=f"Effective particles, of {args.particles:,}", xlabel="day", yscale="log")
    common.finish(args)


if __name__ == "__main__":
    main()
