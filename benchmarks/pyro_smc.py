"""The time that SMC takes on a plain Pyro function, beside SMCFilter on the same random walk."""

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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--particles", type=int, default=1000)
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


if __name__ == "__main__":
    main()
