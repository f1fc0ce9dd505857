"""Does k="auto" gain on three epidemics, beside a bootstrap filter with as many draws?

The state's error is that of the filtered number of the infectious, from one run of a far larger
filter. Each ± is a standard error, from resampling the runs. outbreak.py, and the
examples cholera.py and measles.py, credit the data.
"""

import argparse

import outbreak
import torch
from auto import Figure, Race, likelihood
from harness import announced, chosen

import torchsr

SIZE, REFERENCE = 500, 50_000


def at_equal_draws(model, y, inputs, runs):
    pf = torchsr.ParticleFilter(model, REFERENCE)
    pf.compile(strict=True)
    reference = pf(y, inputs, seed=0)
    print(f"  N = {REFERENCE:,} gives a log-likelihood of {reference.log_likelihood:.1f}")

    def measure(result):
        squares = (result.mean["I"] - reference.mean["I"]).square().mean((1, 2))
        error = Figure.of(lambda part: part.mean().sqrt(), squares)
        return likelihood()(result) | {"RMSE": (error, ".2f")}

    race = Race(f"{len(y)} counts", model, y[:, None], measure, runs, inputs)
    for reweight, key in ((True, "sd"), (False, "RMSE")):
        ours = race.auto(SIZE, reweight)
        plain = race.bootstrap(ours["draws"])
        print(f"      {key} over the bootstrap's: {ours[key] / plain[key]:.2f}")


def dacca(args):
    """Cholera in Dacca, at pomp's parameters."""
    import cholera

    at_equal_draws(cholera.Cholera(), *cholera.read_months(args.dacca), 2 * args.runs)


def london(args):
    """Measles in London, at the parameters of He, Ionides and King."""
    import measles

    at_equal_draws(measles.Measles(), *measles.read_town(args.london)[1:], args.runs)


def consett(args):
    """Measles in Consett, at the best estimates of King and Ionides's course."""
    at_equal_draws(outbreak.Outbreak(), outbreak.read(args.consett), None, 10 * args.runs)


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dacca", metavar="FOLDER", help="of dacca.csv, covars.csv and covart.csv")
    parser.add_argument("--london", metavar="FOLDER", help="the data of examples/measles.py")
    parser.add_argument("--consett", metavar="FILE", help="Measles_Consett_1948.csv")
    parser.add_argument("--runs", type=int, default=150, help="London's; the others get a multiple")
    args, rows = chosen(parser, dacca, london, consett)
    if args.runs < 2:
        parser.error("it takes at least 2 runs")
    for row in rows:
        if getattr(args, row.__name__) is None:
            print(f"{row.__name__}: skipped, since --{row.__name__} does not give its data.")
        else:
            announced(row, args)


if __name__ == "__main__":
    main()
