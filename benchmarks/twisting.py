"""What `TwistedSMC` gains over the compiled bootstrap filter, and which method to choose.

All is compiled, and runs one series at a time. A twisted time includes fitting the twist and its
trials. Rows that need a file are left out without it; examples/README.md credits the data. The
exchange rates are the European Central Bank's, as eurusd in Gregor Kastner's stochvol: a table with
the column usd_per_eur.
"""

import argparse
import functools
import math
import sys
import time
import warnings
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from growth import Growth
from harness import announced, chosen, race
from pyro.infer import MCMC
from pyro.infer.autoguide import init_to_value
from pyro.ops.stats import effective_sample_size
from torch.distributions import Normal, StudentT

import torchsr
from torchsr import ParticleFilter, TwistedSMC
from torchsr.pyro import PMMH, ParticleHMM

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from economy import new_keynesian
from neuron import Neuron, read_spikes
from shared import tabular
from shared.quarters import read_quarters

# Kastner's (2016) posterior means.
VOLATILITY = -10.137, 0.9935, 0.0656


class Lorenz(torchsr.StateSpaceModel):
    """Lorenz-96 with 8 coordinates, of which every other is observed, by Runge-Kutta steps."""

    def initial(self, step):
        return Normal(torch.full((8,), 2.0), 1.0)

    def transition(self, x, step):
        def slope(x):
            return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + 8

        a = slope(x)
        b = slope(x + 0.025 * a)
        c = slope(x + 0.025 * b)
        return Normal(x + 0.05 / 6 * (a + 2 * b + 2 * c + slope(x + 0.05 * c)), 0.2)

    def observation(self, x, step):
        return Normal(x[..., ::2], 1.0)


class Outliers(torchsr.StateSpaceModel):
    """A random walk, seen sharply but with heavy tails."""

    def initial(self, step):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(x, 1.0)

    def observation(self, x, step):
        return StudentT(4.0, x, 0.1)


def returns(path):
    changes = torch.tensor(tabular.read(path, ["usd_per_eur"]).values).log().diff(dim=0)
    return (changes - changes.mean()).float()


def problems(args):
    """Each one's model and data, the twisted N, and the bootstrap filter's."""
    found = {}
    if args.thalamus:
        spikes = read_spikes(args.thalamus)
        found["neuron, 0.11"] = Neuron(0.11), spikes, 128, 5529
        found["neuron, 0.01"] = Neuron(0.01), spikes, 128, 5529
    if args.eurusd:
        model = torchsr.models.StochasticVolatility(*VOLATILITY)
        found["euro"] = model, returns(args.eurusd), 64, 1000
    if args.economy:
        found["economy"] = new_keynesian(), read_quarters(args.economy), 16, 40_000
    simulated = {"paper": (torchsr.models.RangeBearing(), 25), "Lorenz-96": (Lorenz(), 100)}
    simulated |= {"outliers": (Outliers(), 100), "growth": (Growth(), 100)}
    for name, (model, steps) in simulated.items():
        sizes = (1000, 1000) if name == "growth" else (100, 5000)
        found[name] = model, model.simulate(steps, seed=args.seed)[1], *sizes
    return found


def compiled(method):
    method.compile(strict=True)
    return method


def measured(runs, count):
    """Each one's median seconds, and `count` of its values."""
    values = {name: [] for name in runs}
    noting = {name: (lambda name=name: values[name].append(runs[name]())) for name in runs}
    seconds, _ = race(noting, count - 1)
    return {name: (seconds[name], torch.stack(values[name]).double()) for name in runs}


def likelihoods(methods, y, count):
    def total(method, options):
        return method(y, **options).log_likelihood

    return measured({n: functools.partial(total, *each) for n, each in methods.items()}, count)


def likelihood(args):
    """The log-likelihood's mean (sd), and how many times less variance × time a run takes."""
    for title, (model, y, size, plain_size) in problems(args).items():
        methods = {
            f"bootstrap, N = {plain_size}": (compiled(ParticleFilter(model, plain_size)), {}),
            f"twisted, N = {size}": (compiled(TwistedSMC(model, size)), {}),
            "with history=False": (compiled(TwistedSMC(model, size)), {"history": False}),
        }
        print(f"  {title}")
        report(likelihoods(methods, y, args.runs))


def report(found):
    costs = {name: seconds * values.var() for name, (seconds, values) in found.items()}
    for name, (seconds, values) in found.items():
        gain = next(iter(costs.values())) / costs[name]
        figures = f"{values.mean():11.3f} ({values.std():.3g})"
        print(f"    {name:<28}{figures:<24}{1000 * seconds:8.1f} ms{gain:10.3g}×", flush=True)


def choosing(args):
    """The same for each method, with the N that takes as long as the bootstrap filter does."""
    auto = torchsr.SemiIndependentResampler("auto", reweight=True)
    linearized = torchsr.proposals.LinearizedProposal()
    for title, (model, y, _, plain_size) in problems(args).items():
        makers = {"bootstrap": functools.partial(ParticleFilter, model)}
        makers['k="auto"'] = functools.partial(ParticleFilter, model, resampler=auto)
        if title in ("economy", "paper", "Lorenz-96", "growth"):  # The others' y is no Gaussian.
            makers["linearized"] = functools.partial(ParticleFilter, model, proposal=linearized)
        makers["twisted"] = functools.partial(TwistedSMC, model)
        plain = compiled(ParticleFilter(model, max(plain_size, 5000)))
        methods, budget = {}, None
        for name, make in makers.items():
            method = compiled(make(plain.num_particles))
            for _ in range(4):
                seconds = race({0: functools.partial(method, y, history=False)}, 3)[0][0]
                budget = budget or seconds
                if name != "bootstrap":
                    method.num_particles = max(round(method.num_particles * budget / seconds), 32)
            methods[f"{name}, N = {method.num_particles}"] = method, {"history": False}
        print(f"  {title}")
        report(likelihoods(methods, y, args.runs))


def on_a_grid(model, y):
    """The volatility model's log-likelihood, by quadrature."""
    x = torch.linspace(-14, -6.5, 400, dtype=torch.float64)[:, None]
    width, step = x[1] - x[0], torchsr.Step(0)
    moves = model.transition(x, step).log_prob(x.T).exp() * width
    belief, total = model.initial(step).log_prob(x)[:, 0].exp() * width, 0.0
    for fit in model.observation(x, step).log_prob(y.T).exp().T:
        belief = belief * fit
        total, belief = total + belief.sum().log(), (belief / belief.sum()) @ moves
    return total


def gradient(args):
    """On the euro, by the three raw parameters: the mean ± its standard error, and (sd)."""
    if not args.eurusd:
        return print("  it needs --eurusd")
    model, y = torchsr.models.StochasticVolatility(*VOLATILITY, learn=True), returns(args.eurusd)

    def slope(total):
        return torch.stack(torch.autograd.grad(total, list(model.parameters()))).flatten()

    exact = slope(on_a_grid(model.double(), y.double()))
    print(f"  {'a grid':<22}" + "".join(f"{each:<26.2f}" for each in exact))
    plain, twisted = compiled(ParticleFilter(model.float(), 1000)), compiled(TwistedSMC(model, 64))
    runs = {
        "bootstrap, N = 1000": lambda: slope(plain(y).log_likelihood),
        "twisted, N = 64": lambda: slope(twisted(y, history=False).log_likelihood),
    }
    costs = []
    for name, (seconds, values) in measured(runs, 3 * args.runs).items():
        moments = zip(values.mean(0), values.std(0), strict=True)
        texts = (f"{m:.2f} ± {s / math.sqrt(len(values)):.2f} ({s:.2f})" for m, s in moments)
        print(f"  {name:<22}" + "".join(f"{t:<26}" for t in texts) + f"{1000 * seconds:.1f} ms")
        costs.append(seconds * values.var(0))
    each = ", ".join(f"{gain:.0f}" for gain in costs[0] / costs[1])
    print(f"  {costs[0].sum() / costs[1].sum():.0f} times less variance × time; one by one, {each}")


def chain(args):
    """PMMH on the neuron, whose published posterior is 0.9980 ± 0.0010 and 0.1017 ± 0.0099."""
    if not args.thalamus:
        return print("  it needs --thalamus")
    y, start = read_spikes(args.thalamus), {"a": torch.tensor(0.997), "v": torch.tensor(0.1)}

    def model(kind, size):
        persistence = pyro.sample("a", dist.Uniform(0.0, 1.0))
        method = kind(Neuron(pyro.sample("v", dist.InverseGamma(1.0, 0.1)), persistence), size)
        pyro.sample("y", ParticleHMM(compiled(method), len(y)), obs=y)

    # All chains get this one's tuning, so that they differ in the likelihood alone.
    tuning = PMMH(model, init_strategy=init_to_value(values=start))
    MCMC(tuning, 1, 600, disable_progbar=True).run(TwistedSMC, 32)
    rows = [(TwistedSMC, 32), *((ParticleFilter, size) for size in args.sizes)]
    for kind, size in rows:
        kernel = PMMH(model)
        kernel.load_state_dict(tuning.state_dict())
        mcmc, began = MCMC(kernel, args.iterations, 0, disable_progbar=True), time.process_time()
        mcmc.run(kind, size)
        seconds, samples = time.process_time() - began, mcmc.get_samples().values()
        ess = sum(effective_sample_size(each[None]).item() for each in samples) / 2
        print(
            f"  {kind.__name__:<15}N = {size:<6}sd {kernel.log_likelihood_sd:.2f}, "
            f"{1000 * seconds / args.iterations:5.1f} ms an iteration, ESS {ess:4.0f}, "
            f"{ess / seconds:5.2f} a second; "
            + ", ".join(f"{each.mean():.4f} ± {each.std():.4f}" for each in samples),
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("thalamus", "eurusd", "economy"):
        parser.add_argument(f"--{name}", metavar="FILE")
    parser.add_argument("--runs", type=int, default=200, help="of each method")
    parser.add_argument("--iterations", type=int, default=4000, help="of each chain")
    parser.add_argument("--sizes", type=int, nargs="*", default=[1500, 2000, 3000], help="its N")
    parser.add_argument("--seed", type=int, default=0)
    args, rows = chosen(parser, likelihood, choosing, gradient, chain)
    warnings.filterwarnings("ignore", "The twist failed|The log-likelihood estimate has")
    pyro.set_rng_seed(args.seed)
    for row in rows:
        announced(row, args)


if __name__ == "__main__":
    main()
