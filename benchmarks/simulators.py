"""Two published epidemic models, beside pypomp: N = 1,000, in float32, on one core."""

import os
import sys
import time
from pathlib import Path

import peers
import torch
from harness import announced, chosen, options, race

import torchsr

sys.path.append(str(Path(__file__).parent.parent / "examples"))
SIZE = 1000


def compiled(model):
    pf = torchsr.ParticleFilter(model, SIZE, torchsr.SystematicResampler(1.0))
    pf.compile(strict=True)
    return pf


def runs(pf, data):
    """Functions that give the log-likelihood: without its gradient, and with it."""

    def with_gradient():
        log_likelihood = pf(*data).log_likelihood
        log_likelihood.backward()
        return log_likelihood.item()

    return torch.no_grad()(lambda: pf(*data).log_likelihood.item()), with_gradient


def beside_pypomp(work, ours, rounds):
    contestants = {"torchsr": ours}
    try:
        contestants["pypomp"] = peers.worker("PYPOMP_PYTHON", "with_pypomp.py", (work, SIZE))
    except peers.Absent as reason:
        print(f"  pypomp is absent: {reason}")
    times, found = race(contestants, rounds)
    for name, seconds in times.items():
        ratio = seconds / times["torchsr"]
        print(
            f"  {work:<18}{name:<9}{seconds:8.3f} s{ratio:7.2f}×   log-likelihood {found[name]:.1f}"
        )


def london(args):
    """Measles: 730 weeks of 7 days, with a gamma, a Poisson and six binomial draws a day."""
    import measles

    data = measles.read_town(args.london)[1:]
    plain, with_gradient = runs(compiled(measles.Measles()), data)
    # The time loop, which all models share, is fetched from Numba's cache beforehand.
    for run in runs(compiled(torchsr.models.StochasticVolatility(learn=True)), [torch.zeros(2)]):
        run()
    for name, run in (("kernel", plain), ("gradient's", with_gradient)):
        start = time.perf_counter()
        run()
        first = time.perf_counter() - start
        usual = race({name: run}, 1)[0][name]
        print(
            f"  waiting for the {name:<11}{first - usual:6.1f} s; a call then takes {usual:.2f} s"
        )
    beside_pypomp("London", plain, args.rounds)


def dacca(args):
    """Cholera: 600 months of 20 Euler steps, with a normal draw in each."""
    import cholera

    plain, with_gradient = runs(compiled(cholera.Cholera()), cholera.read_months(args.dacca))
    beside_pypomp("Dacca", plain, args.rounds)
    beside_pypomp("Dacca's gradient", with_gradient, args.rounds)


if __name__ == "__main__":
    parser = options(__doc__, rounds=7, device=False)
    parser.add_argument("--london", help="the folder that examples/measles.py takes")
    parser.add_argument("--dacca", help="the folder of dacca.csv, covars.csv and covart.csv")
    args, sections = chosen(parser, london, dacca)
    torch.set_num_threads(1)
    if hasattr(os, "sched_setaffinity"):  # pypomp's process inherits it.
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    for section in sections:
        if getattr(args, section.__name__):
            announced(section, args)
        else:
            print(f"{section.__name__} needs --{section.__name__} FOLDER")
