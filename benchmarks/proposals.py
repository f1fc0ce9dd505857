"""Where do the ready proposals help, on the paper's model and on the growth model?

Every filter has 100 particles, and runs on the same simulated series of 25 steps. Each ± is a
standard error, from resampling the series; a change is measured in pairs.
"""

import argparse

import torch
from auto import Figure
from growth import Growth
from harness import STEPS, announced, chosen

import torchsr
from torchsr import SemiIndependentResampler as SR
from torchsr.proposals import GaussianProposal, LinearizedProposal

MODELS = {"paper": (torchsr.models.RangeBearing, 4, 2), "growth": (Growth, 1, 1)}


def train(model, proposal, iterations):
    """The recipe of docs/learning.md."""
    pf = torchsr.ParticleFilter(model, 30, SR(5, reweight=True, gradient="pathwise"), proposal)
    optimizer = torch.optim.Adam(proposal.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, iterations)
    for _ in range(iterations):
        optimizer.zero_grad()
        state = None
        for y in model.simulate(10, (16,))[1].split(1, dim=-2):
            result = pf(y, state=state)
            result.log_likelihood.mean().neg().backward()
            state = result.state.detach()
        torch.nn.utils.clip_grad_norm_(proposal.parameters(), 1.0)
        optimizer.step()
        schedule.step()


@torch.no_grad()
def score(name, model, series, resampler=None, proposal=None, prior=None):
    """Print and return a filter's figures, with their changes from those in `prior`."""
    x, y = model.simulate(STEPS, (series,), seed=100)
    result = torchsr.ParticleFilter(model, 100, resampler, proposal)(y, seed=101)
    squares = (result.mean - x).square().sum(-1)
    figures = {
        "RMSE": Figure.of(lambda part: part.mean(0).sqrt().mean(), squares),
        "mean log-likelihood": Figure.of(torch.mean, result.log_likelihood),
        "median": Figure.of(torch.median, result.log_likelihood),
    }
    line = f"    {name:<24}draws {result.draws.double().mean():<6.0f}"
    for key, figure in figures.items():
        if prior is None:
            line += f"   {key} {figure:.2f}"
        else:
            change = Figure(figure.values - prior[key].values)
            line += f"   {key} {figure.value:.2f} ({change:.2f})"
    print(line, flush=True)
    return figures


def linearized(args):
    """LinearizedProposal on the growth model. In brackets, the change from the bootstrap filter."""
    problem = Growth(), args.series
    plain = score("bootstrap", *problem)
    score("LinearizedProposal", *problem, proposal=LinearizedProposal(), prior=plain)
    for k in (5, "auto"):
        score(f"k={k}", *problem, SR(k), prior=plain)


def learned(args):
    """GaussianProposal, trained from each seed. In brackets, the change from the prior."""
    layers = {"systematic": None, "k=5": SR(5)}
    for title, (make, *sizes) in MODELS.items():
        print(f"  the {title} model")
        model = make()
        priors = {
            name: score(f"prior, {name}", model, args.series, layer)
            for name, layer in layers.items()
        }
        for seed in range(args.seeds):
            torch.manual_seed(seed)
            proposal = GaussianProposal(*sizes)
            train(model, proposal, args.iterations)
            for name, layer in layers.items():
                score(f"seed {seed}, {name}", model, args.series, layer, proposal, priors[name])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=1000, help="new series to test on")
    parser.add_argument("--seeds", type=int, default=5, help="trainings of each model")
    parser.add_argument("--iterations", type=int, default=200, help="steps of the optimiser")
    args, rows = chosen(parser, linearized, learned)
    for row in rows:
        announced(row, args)


if __name__ == "__main__":
    main()
