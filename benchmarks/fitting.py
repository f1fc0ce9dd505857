"""Does `torchsr.fit` reach known maxima with its defaults, and do its intervals cover?

Each fit is from seeds 0, 1 and 2. outbreak.py and examples/cholera.py credit the data.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import outbreak
import torch
from harness import announced, chosen
from scipy import optimize
from statsmodels.datasets import nile as nile_data

import torchsr

ROOT = Path(__file__).parents[1]
sys.path += [str(ROOT / "examples"), str(ROOT / "tests" / "fitting")]
SIZE = 1000


def fits(make_model, y, args, **options):
    """Each seed's model and fit, with the line that reports it left open."""
    for seed in args.seeds:
        began, pf = time.perf_counter(), torchsr.ParticleFilter(make_model(), SIZE)
        fit = torchsr.fit(pf, y, seed=seed, progress=False, **options)
        seconds = time.perf_counter() - began
        print(
            f"  seed {seed}: {fit.log_likelihood:.2f} ± {fit.log_likelihood_error:.2f} in "
            f"{seconds:.0f} s, with {len(fit.warnings)} warnings",
            end="",
        )
        yield pf.model, fit
        print(flush=True)


def dacca(args):
    """Cholera, from the published box and its middle. pomp's parameters give -3748.6."""
    import cholera

    deaths, inputs = cholera.read_months(args.dacca)
    options = {"inputs": inputs, "search": cholera.BOX}
    list(fits(lambda: cholera.Cholera(cholera.MIDDLE), deaths, args, **options))


def consett(args):
    """Measles, from the course's start and box. The best of its many noisy values is -104.27."""
    box = {"beta": (5, 80), "rho": (0.2, 0.9), "eta": (0, 1)}
    cases = outbreak.read(args.consett)
    *_, (_, fit) = fits(lambda: outbreak.Outbreak(15, 0.5, 0.06), cases, args, search=box)
    began, profile = time.perf_counter(), fit.profile("beta", progress=False)
    products = (profile.values * profile.estimates["eta"])[profile.log_likelihood > profile.cutoff]
    print(
        "  beta's profile gives {:.2f} to {:.2f}".format(*profile.interval),
        f"in {time.perf_counter() - began:.0f} s, along which beta × eta stays within "
        f"{products.min():.2f} to {products.max():.2f}. Its standard error is "
        f"{fit.standard_errors['beta']:.2f}.",
    )


def jumps(args):
    """A rounded count, which has no gradient, and an event simulation, whose gradient misleads."""
    from fit_problems import Cohort, Events

    top = max(Cohort.exact(count / 100) for count in range(30, 55))
    for model, _ in fits(Cohort, Cohort.Y, args):
        print(f"; {top - Cohort.exact(model.fraction.detach()):.3f} below the maximum", end="")
    top = -optimize.minimize(lambda p: -Events.exact(p), [0, -1], method="Nelder-Mead").fun
    for model, _ in fits(Events, Events.Y, args):
        print(f"; {top - Events.exact(model.log_rates.detach()):.3f} below the maximum", end="")


def nile(args):
    """Two variances, from 100,000 and 1,000. The maximum is -641.5856."""
    from fit_problems import Nile, exactly, kalman

    flow, began = nile_data.load_pandas().data["volume"].to_numpy(), time.perf_counter()
    exact = exactly(Nile(), flow)
    print(f"  Kalman: {exact.log_likelihood:.4f} in {time.perf_counter() - began:.0f} s")
    for model, fit in fits(Nile, flow, args):
        errors = fit.standard_errors.items()
        ratios = ", ".join(f"{error / exact.standard_errors[name]:.2f}" for name, error in errors)
        gap = exact.log_likelihood - kalman(model, flow)
        print(f"; {gap:.3f} below the maximum; errors over the exact ones: {ratios}", end="")


def coverage(args):
    """How many of 100 simulated series of 100 steps have the truth within 1.96 standard errors."""
    from fit_problems import Decay, exactly, fitted

    truth, counts = Decay(), {"particles": torch.zeros(2), "Kalman": torch.zeros(2)}
    for seed, y in enumerate(truth.simulate(100, 100, seed=0)[1]):
        found = fitted(Decay(0.0, 2.0), y, SIZE, seed=seed), exactly(Decay(0.0, 2.0), y)
        for count, fit in zip(counts.values(), found, strict=True):
            for place, (name, estimate) in enumerate(fit.estimates.items()):
                distance = abs(estimate - getattr(truth, name))
                count[place] += distance < 1.96 * fit.standard_errors[name]
    for name, (slope, noise) in counts.items():
        print(f"  {name}: the slope {slope:.0f} times, and the noise {noise:.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dacca", metavar="FOLDER", help="the data of examples/cholera.py")
    parser.add_argument("--consett", metavar="FILE", help="Measles_Consett_1948.csv")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    args, sections = chosen(parser, dacca, consett, jumps, nile, coverage)
    warnings.filterwarnings("ignore", "The (standard errors|starts|search)")
    for section in sections:
        if getattr(args, section.__name__, "") is None:
            print(f"{section.__name__}: skipped, since --{section.__name__} gives no data.")
        else:
            announced(section, args)
