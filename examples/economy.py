"""Estimate the likelihood of a small New Keynesian model of the US economy, with k="auto".

The data, the model and its parameters are those of "Tempered Particle Filtering", by Ed Herbst and
Frank Schorfheide. The data is us.txt in include/tempered_pf/nkmp of
https://github.com/eph/tempered_pf. The published errors are from Herbst's lecture notes.
"""

import itertools
import math
import warnings

import numpy as np
import torch
from shared import common, downloads
from shared.quarters import COLUMNS, read_quarters

import torchsr

# The model's solution. The states are the interest rate, government spending, technology growth,
# output, inflation and last quarter's output. The first three each take a shock.
MOTION = [
    [0.37884154023913, 0, 0.70393446843014, 0, 0, 0],
    [0, 0.98, 0, 0, 0, 0],
    [0, 0, 0.93, 0, 0, 0],
    [-0.54055866507608, 0.98, 0.71576392215986, 0, 0, 0],
    [-0.85239640847714, 0, 1.4398540913296, 0, 0, 0],
    [0, 0, 0, 1, 0, 0],
]
RESPONSE = [
    [0.46770560523349, 0, 0.75691878325822],
    [0, 1, 0],
    [0, 0, 1],
    [-0.66735637663713, 1, 0.76963862597834],
    [-1.0523412450335, 0, 1.5482302057307],
    [0, 0, 0],
]
SHOCK_STD = [0.19, 0.65, 0.24]
MEASUREMENT = [[0, 0, 1, 1, 0, -1], [0, 0, 0, 0, 4, 0], [4, 0, 0, 0, 0, 0]]
MEASUREMENT_STD = [0.1159846, 0.2941664, 0.4475874]
AVERAGES = [0.51, 3.16, 5.54]

# The exact log-likelihood of 1983 to 2002, and on those years each filter's N, mean error and sd.
PUBLISHED_EXACT = -306.207
PUBLISHED = {
    "bootstrap": (40_000, -1.39, 2.03),
    "tempered": (4_000, -0.9, 1.4),
    "conditionally optimal": (400, -0.10, 0.37),
}


def new_keynesian():
    """The model, started from its stationary law. Three shocks move six states."""
    motion, shocks = np.array(MOTION), np.array(RESPONSE) * SHOCK_STD
    noise = shocks @ shocks.T
    stationary = np.linalg.solve(np.eye(36) - np.kron(motion, motion), noise.ravel()).reshape(6, 6)
    matrices = motion, noise, MEASUREMENT, np.diag(MEASUREMENT_STD) ** 2, np.zeros(6), stationary
    tensors = (torch.tensor(matrix, dtype=torch.float32) for matrix in matrices)
    return torchsr.models.LinearGaussian(*tensors, observation_offset=AVERAGES)


def exact_log_likelihood(model, y, path):
    """With a warning if the columns look swapped, which a file without a header cannot show."""
    orders = list(itertools.permutations(range(3)))
    totals = torchsr.KalmanFilter(model)(torch.stack([y[:, o] for o in orders])).log_likelihood
    if totals.max() > totals[0] + 20:
        warnings.warn(
            f"{path} fits far better with its columns in another order. Are they "
            f"{', '.join(COLUMNS)}?",
            stacklevel=1,
        )
    return totals[0].item()


def main():
    parser = common.parser(__file__, __doc__)
    layout = (
        "a row for each quarter, with output_growth (per cent a quarter), inflation and "
        "interest_rate (per cent a year): in that order, or under a header with those names"
    )
    common.add_data(parser, "file", layout)
    parser.add_argument("--runs", type=int, default=200, help="of each filter")
    parser.add_argument("--particles", type=int, default=1000, help="N; the bootstrap's is 40 N")
    parser.add_argument("--start", type=float, default=1983, help="the year of the first row")
    args = common.parse(parser)
    if args.runs < 2 or args.particles < 1:
        parser.error("it takes at least 2 runs and 1 particle")
    path = args.file or downloads.fetch("economy")
    model, y, size = new_keynesian(), read_quarters(path), args.particles
    exact = exact_log_likelihood(model, y, path)

    auto = torchsr.SemiIndependentResampler(k="auto", reweight=True)
    proposal = torchsr.proposals.LinearizedProposal()
    filters = {
        'SR, k="auto"': torchsr.ParticleFilter(model, size, auto),
        "bootstrap": torchsr.ParticleFilter(model, 40 * size),
        "LinearizedProposal": torchsr.ParticleFilter(model, math.ceil(0.4 * size), None, proposal),
    }
    print(f"{len(y)} quarters, whose exact log-likelihood is {exact:.3f}. Over {args.runs} runs:")
    print(f"{'':<34}{'N':>7}{'error':>9}{'sd':>7}{'draws a step':>14}{'variance × draws':>18}")
    errors, draws = {}, {}
    for name, pf in filters.items():
        pf.compile()
        result = pf(y.expand(args.runs, -1, -1))
        error = errors[name] = result.log_likelihood - exact
        draws[name] = result.draws.double().mean(0)
        show(name, pf.num_particles, error.mean(), error.std(), draws[name].mean())
    if abs(exact - PUBLISHED_EXACT) < 0.1:
        for name, figures in PUBLISHED.items():
            show(f"published: {name}", *figures)
    else:
        print("The published errors are left out, since they are for other data.")

    plot(args.start + np.arange(len(y)) / 4, y, draws, errors)
    common.finish(args)


def show(name, size, mean, sd, draws=None):
    cost = "" if draws is None else f"{draws:>14,.0f}{sd**2 * draws:>18,.0f}"
    print(f"{name:<34}{size:>7,}{mean:>9.2f}{sd:>7.2f}{cost}", flush=True)


def plot(years, y, draws, errors):
    data, cost, spread = common.panels(3)
    for ax in (data, cost):
        ax.locator_params("x", integer=True, nbins=6)
    for column, name, color in zip(y.T, COLUMNS, ("black", "C4", "gray"), strict=True):
        data.plot(years, column, color=color, label=name.replace("_", " "))
    data.set(title="The data", xlabel="year", ylabel="per cent")
    data.legend()
    bins = np.histogram_bin_edges(torch.cat(list(errors.values())), 40)
    for name in draws:
        cost.step(years, draws[name], where="mid")
        spread.hist(errors[name], bins, histtype="step", linewidth=1.5, label=name)
    cost.set(title="Draws by quarter", xlabel="year", ylabel="mean draws", yscale="log")
    spread.set(title="Error of the log-likelihood", xlabel="estimate − exact", ylabel="runs")
    spread.legend(loc="upper left")


if __name__ == "__main__":
    main()
