"""SMC on a plain Pyro function: its time beside SMCFilter's, and its error on a plate of series."""

import argparse

import pyro
import pyro.distributions as dist
import torch
from harness import race

import torchsr
from torchsr.pyro import SMC, SMCFilter


def walk(y):
    x = 0.0
    for t, y_t in enumerate(y):
        x = pyro.sample(f"x{t}", dist.Normal(x, 1.0))
        pyro.sample(f"y{t}", dist.Normal(x, 1.0), obs=y_t)


def guide(y):
    x = 0.0
    for t, y_t in enumerate(y):
        x = pyro.sample(f"x{t}", dist.Normal((x + y_t) / 2, 0.5**0.5))


class Walk:
    def step(self, state, y):
        state["x"] = pyro.sample("x", dist.Normal(state.get("x", 0.0), 1.0))
        pyro.sample("y", dist.Normal(state["x"], 1.0), obs=y)

    init = step


def step_by_step(y, num_particles):
    smc = SMCFilter(Walk(), None, num_particles, 0)
    smc.init(y[0])
    for y_t in y[1:]:
        smc.step(y_t)
    return smc


def walks(y):
    with pyro.plate("series", y.shape[1]):
        walk(y)


def compare_on_a_plate(model, num_series, num_particles, num_steps=10, repeats=20):
    y = model.simulate(num_steps, (num_series,), seed=0)[1]
    exact = torchsr.KalmanFilter(model)(y).log_likelihood.sum()
    smc = SMC(walks, num_particles, max_plate_nesting=1)
    pf = torchsr.ParticleFilter(model, num_particles)
    runs = {
        "SMC": lambda: smc.run(y[..., 0].T).log_likelihood,
        "ParticleFilter": lambda: pf(y).log_likelihood.sum(),
    }
    seconds, _ = race(runs, rounds=3)
    print(f"{num_series} series of {num_steps} steps; the exact log-likelihood is {exact:.2f}")
    for name, run in runs.items():
        found = torch.stack([run() for _ in range(repeats)])
        print(f"  {name:<18}{seconds[name]:6.2f} s{found.mean():10.2f}, sd {found.std():.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--particles", type=int, default=1000)
    parser.add_argument("--series", type=int, default=100)
    args = parser.parse_args()
    torch.manual_seed(0)
    model = torchsr.models.LinearGaussian(1, 1, 1, 1, 0, 1)
    y = model.simulate(args.steps, seed=0)[1][:, 0]
    runs = {
        "SMC": lambda: SMC(walk, args.particles).run(y),
        "SMC with a guide": lambda: SMC(walk, args.particles, guide).run(y),
        "SMCFilter": lambda: step_by_step(y, args.particles),
    }
    seconds, results = race(runs, rounds=3)
    exact = torchsr.KalmanFilter(model)(y).log_likelihood
    print(f"{args.steps} steps, N = {args.particles}; the exact log-likelihood is {exact:.2f}")
    for name, smc in results.items():
        print(f"  {name:<18}{seconds[name]:6.2f} s{smc.log_likelihood:10.2f}")
    compare_on_a_plate(model, args.series, args.particles)


if __name__ == "__main__":
    main()
