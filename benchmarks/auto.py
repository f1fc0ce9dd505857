"""Does k="auto" meet its targets? Errors, draws and times, beside the bootstrap filter and fixed k.

Draws are the mean for a step, pilots included. Each ± is a standard error, from resampling the
runs. Times are for all of a filter's runs, as one compiled batch. examples/README.md credits the
data, and says where to get it.
"""

import argparse
import math
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from harness import STEPS, announced, chosen

import torchsr
from torchsr import SemiIndependentResampler as SR
from torchsr.proposals import LinearizedProposal

sys.path.append(str(Path(__file__).parents[1] / "examples"))


class Figure(NamedTuple):
    """A statistic of the runs: first of all of them, and then of each resample."""

    values: torch.Tensor

    @classmethod
    def of(cls, statistic, runs):
        # Every figure has the same resamples, so filters that share tracks are compared in pairs.
        picks = np.random.default_rng(0).integers(len(runs), size=(300, len(runs)))
        return cls(torch.stack([statistic(runs), *(statistic(runs[row]) for row in picks)]))

    @property
    def value(self):
        return self.values[0].item()

    def __truediv__(self, other):
        return Figure(self.values / other.values)

    def __format__(self, spec):
        return f"{self.value:{spec}} ± {self.values[1:].double().std():{spec}}"


class Race:
    """Runs filters on one problem. `measure` turns a result into `{name: (Figure, format)}`."""

    def __init__(self, title, model, y, measure, runs, inputs=None):
        self.model, self.measure, self.inputs = model, measure, inputs
        self.y, self.seed = y.expand(runs, -1, -1), 0
        print(f"  {title}, {runs:,} runs")

    def shorten(self, runs):
        self.y = self.y[:runs]
        print(f"  the same, {runs:,} runs")

    def run(self, name, size, resampler=None, proposal=None):
        pf = torchsr.ParticleFilter(self.model, size, resampler, proposal)
        pf.compile(strict=True)
        pf(self.y[:2], self.inputs)  # Keeps compiling out of the times.
        self.seed += 1
        wall, cpu = time.perf_counter(), time.process_time()
        result = pf(self.y, self.inputs, seed=self.seed)
        times = f"{time.perf_counter() - wall:.1f} s, CPU {time.process_time() - cpu:.1f} s"
        draws, figures = result.draws.double().mean().item(), self.measure(result)
        shown = "   ".join(f"{key} {figure:{spec}}" for key, (figure, spec) in figures.items())
        print(f"    {name:<28}N {size:<7,}draws {draws:<8,.0f}{shown}   {times}", flush=True)
        return {"draws": draws} | {key: figure for key, (figure, _) in figures.items()}

    def auto(self, size, reweight):
        return self.run("auto" + ", reweight" * reweight, size, SR("auto", reweight=reweight))

    def bootstrap(self, size):
        return self.run("bootstrap", round(size))

    def fixed(self, size, draws, reweight):
        """Cyclic SR with about these draws, or with as many as k = N allows."""
        k = min(round(draws / size) - 1, size)
        return self.run(f"cyclic k={k}" + ", reweight" * reweight, size, SR(k, "cyclic", reweight))


def target(what, figure, most, spec=".3f"):
    met = getattr(figure, "value", figure) <= most
    print(f"      {'met' if met else 'MISSED'}: {what} is {figure:{spec}}; at most {most:g}")


def likelihood(exact=None):
    def measure(result):
        totals, draws = result.log_likelihood.double(), result.draws.double().mean(-1)
        both = torch.stack([totals, draws], -1)
        cost = Figure.of(lambda runs: runs[:, 0].var() * runs[:, 1].mean(), both)
        return {
            "error" if exact else "mean": (Figure.of(torch.mean, totals - (exact or 0)), ".2f"),
            "sd": (Figure.of(torch.std, totals), ".2f"),
            "variance × draws": (cost, ",.0f"),
        }

    return measure


def position_errors(position, truth):
    return (position[..., :2] - truth[:, :2]).square().sum(-1).mean(-1).sqrt()


def at_equal_size(race, size, key):
    """Both settings against the bootstrap filter. Returns their draws."""
    plain, draws = race.bootstrap(size), []
    for reweight in (False, True):
        ours = race.auto(size, reweight)
        target(f"{key} over the bootstrap's", ours[key] / plain[key], 1.1)
        draws.append(ours["draws"])
    return draws


def filtered_means(title, model, y, reference, runs, spec):
    """A row of weak observations. Returns the most draws that "auto" took, in units of N."""

    def measure(result):
        squares = (result.mean - reference).square().mean((1, 2))
        return {
            "RMSE": (Figure.of(lambda part: part.mean().sqrt(), squares), spec),
            "log-likelihood's sd": (Figure.of(torch.std, result.log_likelihood), ".2f"),
        }

    race = Race(title, model, y, measure, runs)
    most = max(at_equal_size(race, 100, "RMSE")) / 100
    race.run("sequential k=10", 100, SR(10))
    race.fixed(100, 1100, reweight=True)
    race.bootstrap(1100)
    return max(most, max(at_equal_size(race, 1000, "RMSE")) / 1000)


def economy(args):
    """The log-likelihood of a New Keynesian model of the US economy."""
    from economy import PUBLISHED, exact_log_likelihood, new_keynesian, read_quarters

    model, y = new_keynesian(), read_quarters(args.economy)
    measure = likelihood(exact_log_likelihood(model, y, args.economy))
    race = Race(f"{len(y)} quarters", model, y, measure, 3 * args.runs)
    plain, ours, key = race.bootstrap(40_000), race.auto(1000, reweight=True), "variance × draws"
    _, error, sd = PUBLISHED["tempered"]
    target(f"{key} over the bootstrap's", ours[key] / plain[key], 0.2)
    target("the mean error's size", Figure(ours["error"].values.abs()), -error)
    target("the sd", ours["sd"], sd)
    race.shorten(args.runs)
    race.fixed(1000, ours["draws"], reweight=True)
    race.run("LinearizedProposal", 400, proposal=LinearizedProposal())


def laser(args):
    """A robot's position in metres, from laser scans. A track is lost at an RMSE over 0.5 m."""
    from laser import read_problem

    model, ranges, moves, poses = read_problem(args.laser)

    def measure(result):
        errors = position_errors(result.mean["position"], poses)
        median, lost = Figure.of(torch.median, errors), Figure.of(torch.sum, errors > 0.5)
        return {"median RMSE": (median, ".4f"), "lost": (lost, ".0f")}

    race = Race(f"{len(ranges)} scans", model, ranges, measure, args.runs, moves)
    for reweight in (False, True):
        ours = race.auto(60, reweight)
        plain = race.bootstrap(ours["draws"])
        target("median RMSE over the bootstrap's", ours["median RMSE"] / plain["median RMSE"], 1)
        target("the number lost", ours["lost"], plain["lost"].value, ".0f")
        for weighted in () if reweight else (False, True):
            race.fixed(60, ours["draws"], weighted)


def blowflies(args):
    """The log-likelihood of Nicholson's blowflies, under a simulator."""
    from blowflies import LAGS, Blowflies, read_counts

    start, y = read_counts(args.blowflies)[1].tensor_split([LAGS + 1])
    race = Race(f"{len(y)} counts", Blowflies(start), y[:, None], likelihood(), 3 * args.runs)
    ours, key = race.auto(200, reweight=True), "variance × draws"
    target(f"{key} over the bootstrap's", ours[key] / race.bootstrap(ours["draws"])[key], 1.3)
    race.shorten(args.runs)
    race.fixed(200, ours["draws"], reweight=True)


def tracking(args):
    """The paper's model, with a fresh track for each run."""
    for noise, most in ((0.01, 2.70), (0.1, 2.78), (1.0, None)):
        model = torchsr.models.RangeBearing(noise, noise * math.pi / 180)
        x, y = model.simulate(STEPS, (5 * args.runs,), seed=0)

        def measure(result, x=x):
            squares = (result.mean - x).square().sum(-1)
            return {"RMSE": (Figure.of(lambda runs: runs.mean(0).sqrt().mean(), squares), ".3f")}

        race = Race(f"σ = {noise}", model, y, measure, len(y))
        for reweight in (False, True):
            ours = race.auto(100, reweight)
            plain = race.bootstrap(ours["draws"])
            if most:
                target("RMSE", ours["RMSE"], most)
            else:
                target("RMSE over the bootstrap's", ours["RMSE"] / plain["RMSE"], 1.05)
            if not reweight:
                race.fixed(100, ours["draws"], reweight)
        race.run("LinearizedProposal", 100, proposal=LinearizedProposal())


def volatility(args):
    """The S&P 500's filtered log-variance, against that of 200,000 particles."""
    from arch.data import sp500

    returns = 100 * np.log(sp500.load()["Adj Close"]).diff().to_numpy()[-1000:]
    y = torch.tensor(returns, dtype=torch.float32)[:, None]
    model = torchsr.models.StochasticVolatility(mean=-0.2, persistence=0.98, scale=0.18)
    pf = torchsr.ParticleFilter(model, 200_000)
    pf.compile(strict=True)
    reference = pf(y, seed=0).mean
    most = filtered_means(f"the last {len(y):,} days", model, y, reference, args.runs, ".4f")
    target("the most draws, over N,", most, 1.25)


def nile(args):
    """The Nile's filtered level, against the Kalman filter's."""
    from statsmodels.datasets.nile import load_pandas

    y = torch.tensor(load_pandas().data["volume"].to_numpy(), dtype=torch.float32)[:, None]
    model = torchsr.models.LinearGaussian(1, 1469.1, 1, 15099, initial_mean=0, initial_cov=1e7)
    reference = torchsr.KalmanFilter(model)(y).mean
    filtered_means(f"{len(y)} years", model, y, reference, args.runs, ".2f")


def robots(args):
    """Two robots' positions in metres, from landmarks, against motion capture."""
    from robot import Robot, mrclam

    for number in (3, 5):
        log = mrclam.read_log(args.robots, number)

        def measure(result, log=log):
            errors = position_errors(result.mean, log.pose)
            return {"median RMSE": (Figure.of(torch.median, errors), ".4f")}

        model = Robot(log.landmarks, log.pose[0])
        race = Race(f"robot {number}", model, log.sightings, measure, args.runs, log.odometry)
        at_equal_size(race, 100, "median RMSE")


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("economy", "laser", "blowflies"):
        parser.add_argument(f"--{name}", metavar="PATH", help=f"the data of examples/{name}.py")
    parser.add_argument("--robots", metavar="FOLDER", help="the data of examples/robot.py")
    parser.add_argument("--runs", type=int, default=200, help="thin margins get a multiple of it")
    args, rows = chosen(parser, economy, laser, blowflies, tracking, volatility, nile, robots)
    if args.runs < 2:
        parser.error("it takes at least 2 runs")
    for row in rows:
        if getattr(args, row.__name__, "") is None:
            print(f"{row.__name__}: skipped, since --{row.__name__} does not give its data.")
        else:
            announced(row, args)


if __name__ == "__main__":
    main()
