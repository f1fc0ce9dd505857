"""Effective samples a second of PMMH with a compiled filter, against the PMMH of particles.

Both get the same data, priors, unconstrained parameters, starting point and N. A fifth of each
chain is warm-up, which counts in the time; compiling does not. The effective sample size is the
mean over the parameters. particles is slower, so its chain is shorter and its figure rougher.
"""

import argparse
import os
import pickle
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from arch.data import sp500
from pyro.infer import MCMC
from pyro.ops.stats import effective_sample_size
from statsmodels.datasets import nile

import torchsr
from torchsr.pyro import PMMH, ParticleHMM


class Problem(NamedTuple):
    y: np.ndarray
    build: Callable
    centre: list[float]  # The means and standard deviations of independent normal priors.
    spread: list[float]
    num_particles: int
    our_iterations: int
    their_iterations: int


def local_level(theta):
    level, noise = theta.exp()
    return torchsr.models.LinearGaussian(1, level, 1, noise, initial_mean=1000, initial_cov=1e5)


def volatility(theta):
    return torchsr.models.StochasticVolatility(theta[0], theta[1].tanh(), theta[2].exp())


def problems():
    flows = nile.load_pandas().data["volume"].to_numpy()
    returns = 100 * np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))[-1000:]
    return {
        "nile": Problem(flows, local_level, [7.0, 9.0], [1.5, 1.5], 100, 2500, 800),
        "volatility": Problem(
            returns, volatility, [-0.5, 2.0, -1.2], [1.0, 0.5, 0.5], 200, 1250, 250
        ),
    }


def ours(problem, iterations, seed):
    y = torch.tensor(problem.y, dtype=torch.float32)[:, None]
    centre = torch.tensor(problem.centre)
    prior = dist.Normal(centre, torch.tensor(problem.spread)).to_event(1)

    def model():
        pf = torchsr.ParticleFilter(
            problem.build(pyro.sample("theta", prior)), problem.num_particles
        )
        pf.compile()
        pyro.sample("y", ParticleHMM(pf, len(y)), obs=y)

    with torch.no_grad():
        pyro.poutine.trace(model).get_trace().log_prob_sum()  # Compiles.
    pyro.set_rng_seed(seed)
    warmup, start = iterations // 5, {"theta": centre}
    mcmc = MCMC(
        PMMH(model), iterations - warmup, warmup, initial_params=start, disable_progbar=True
    )
    began = time.perf_counter()
    mcmc.run()
    return mcmc.get_samples()["theta"], time.perf_counter() - began


def theirs(python, name, problem, iterations, seed):
    script = Path(__file__).parent / "peers" / "with_particles_pmmh.py"
    task = name, problem.y.tolist(), problem.centre, problem.spread, problem.num_particles
    message = pickle.dumps((*task, iterations, seed))
    done = subprocess.run([python, script], input=message, stdout=subprocess.PIPE, check=True)
    chain, seconds = pickle.loads(done.stdout)
    return torch.tensor(chain)[iterations // 5 :], seconds


def report(name, iterations, chain, seconds):
    ess = effective_sample_size(chain.double()[None]).mean().item()
    means = ", ".join(f"{mean:.2f}" for mean in chain.mean(0))
    print(
        f"  {name:<10}{iterations:6} iterations, {1000 * seconds / iterations:6.1f} ms each, "
        f"ESS {ess:5.0f}, {ess / seconds:6.2f} a second; means {means}"
    )
    return ess / seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--length", type=float, default=1.0, help="multiplies the chains' lengths")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    python = os.environ.get("PARTICLES_PYTHON")
    for name, problem in problems().items():
        print(f"{name}: {len(problem.y)} steps, N = {problem.num_particles}")
        iterations = round(args.length * problem.our_iterations)
        rate = report("torchsr", iterations, *ours(problem, iterations, args.seed))
        if not python:
            print("  particles is absent: it needs PARTICLES_PYTHON")
            continue
        iterations = round(args.length * problem.their_iterations)
        other = report(
            "particles", iterations, *theirs(python, name, problem, iterations, args.seed)
        )
        print(f"  torchsr is {rate / other:.1f} times as fast")


if __name__ == "__main__":
    main()
