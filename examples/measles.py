"""Filter measles in London with a stochastic simulator, a week to a step and a day to a substep.

The model and its parameters are those of He, Ionides and King (2010), J. R. Soc. Interface
7:271-283. The weekly notifications of 1950 to 1963 were digitised by Bryan Grenfell and colleagues,
and come with https://github.com/pypomp/pypomp (Korevaar, Metcalf and Grenfell, 2020).
"""

import time

import torch
from shared import common
from shared.weeks import DAY, read_town
from torch.distributions import Gamma, Poisson

import torchsr
from torchsr.distributions import EulerMultinomial, RoundedNormal

# Rates are a year's. The fractions are those of S, E, I and R, a week before the first count.
LONDON = {"R0": 56.8, "sigma": 28.9, "gamma": 30.4, "mu": 0.02, "iota": 2.9, "alpha": 0.976}
LONDON |= {"sigmaSE": 0.0878, "cohort": 0.557, "amplitude": 0.554, "rho": 0.488, "psi": 0.116}
FRACTIONS = [0.0297, 5.17e-5, 5.14e-5, 0.97]
FOLDER = (
    "a folder that has cases.csv, with the columns time (in years) and cases, and covariates.csv, "
    "with time, pop and birthrate (births a year, four years earlier)"
)


class Measles(torchsr.StateSpaceModel):
    """The susceptible, the exposed and the infectious, and C, the week's cases."""

    def __init__(self):
        super().__init__()
        for name, value in LONDON.items():
            self.register_parameter(name, torch.nn.Parameter(torch.tensor([value])))
        self.register_buffer("fractions", torch.tensor(FRACTIONS) / sum(FRACTIONS))

    def initial(self, step):
        start = (step.inputs[..., :1] * self.fractions).round().split(1, -1)
        return self.transition(dict(zip("SEI", start, strict=False)), step)

    def transition(self, x, step):
        def leaving(count, rate):
            rates = torch.cat(torch.broadcast_tensors(rate, self.mu), -1)
            onward, dead = step.sample(EulerMultinomial(count, rates, DAY)).split(1, -1)
            return onward, count - onward - dead

        def day(x, i):
            population, births, term, entry = step.inputs[..., 4 * i : 4 * i + 4].split(1, -1)
            season = 1 + self.amplitude * (term / 0.7589 - 1)
            beta = self.R0 * season * -torch.expm1(-(self.gamma + self.mu) * DAY) / DAY
            noise = step.sample(Gamma(DAY / self.sigmaSE**2, DAY / self.sigmaSE**2))
            force = beta / population * (x["I"] + self.iota) ** self.alpha * noise
            born = step.sample(Poisson(births * ((1 - self.cohort) * DAY + self.cohort * entry)))
            exposed, S = leaving(x["S"], force)
            infectious, E = leaving(x["E"], self.sigma)
            cases, ill = leaving(x["I"], self.gamma)
            return {"S": S + born, "E": E + exposed, "I": ill + infectious, "C": x["C"] + cases}

        return step.repeat(day, {**x, "C": 0}, 7)

    def observation(self, x, step):
        mean = self.rho * x["C"]
        # `relu` keeps the square root's gradient finite in a week with no cases.
        return RoundedNormal(mean, (mean * (1 - self.rho + self.psi**2 * mean)).relu().sqrt())


@torch.no_grad()
def main():
    parser = common.parser(__file__, __doc__)
    parser.add_argument("folder", nargs="?", help=FOLDER)
    parser.add_argument("--particles", type=int, default=10_000, help="N")
    args = common.parse(parser)
    if args.folder is None:
        parser.error(
            "this script does not download its data. London's weekly cases, and its yearly "
            "population and births, are in pypomp/data/uk_measles of "
            f"https://github.com/pypomp/pypomp. Make two tables of them, and give {FOLDER}."
        )
    times, counts, inputs = read_town(args.folder)

    pf = torchsr.ParticleFilter(Measles(), args.particles)
    pf.compile(strict=True)
    start = time.perf_counter()
    result = pf(counts, inputs)
    print(
        f"log-likelihood {result.log_likelihood:.1f}, of {int(counts.isfinite().sum())} weeks, "
        f"in {time.perf_counter() - start:.1f} s with the compiling"
    )

    cases, susceptible, ess = common.panels(3)
    cases.plot(times, counts, ".", color="gray", markersize=2, label="notified")
    cases.plot(times, pf.model.rho * result.mean["C"][:, 0], linewidth=1, label="filtered mean")
    cases.set(title="Measles cases a week", xlabel="year")
    cases.legend(loc="upper right")
    susceptible.plot(times, result.mean["S"][:, 0] / 1000, linewidth=1)
    susceptible.set(title="The susceptible, who are never seen", xlabel="year", ylabel="thousands")
    torchsr.plot.ess(result, times=times, ax=ess, linewidth=0.5)
    ess.set(title=f"Effective particles, of {args.particles:,}", xlabel="year", yscale="log")
    common.finish(args)


if __name__ == "__main__":
    main()
