"""Bias, spread, time and memory of each gradient estimator, beside the Kalman filter's gradient."""

import argparse
import functools

import torch
from harness import race

import torchsr
from torchsr import SemiIndependentResampler as SR

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--runs", type=int, default=400, help="independent estimates, 50 a batch")
parser.add_argument("--rounds", type=int, default=3, help="turns that each estimator takes")
args = parser.parse_args()
BATCH = 50

torch.manual_seed(0)
y = torchsr.models.LinearGaussian(0.9, 1, 1, 0.25, 0, 1).simulate(25, seed=0)[1].to(args.device)


def gradient(make_filter):
    """For each copy of `y`, the log-likelihood's derivative in the transition's coefficient."""
    coefficient = torch.full((BATCH, 1, 1), 0.6, device=args.device, requires_grad=True)
    module = make_filter(torchsr.models.LinearGaussian(coefficient, 1, 1, 0.25, 0, 1))
    total = module(y.expand(BATCH, -1, -1)).log_likelihood.sum()
    return torch.autograd.grad(total, coefficient)[0].flatten().cpu()


def stored_megabytes(make_filter):
    sizes = {}

    def note(tensor):
        sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        gradient(make_filter)
    return sum(sizes.values()) / 1e6


def using(resampler, size=100, **options):
    return lambda model: torchsr.ParticleFilter(model, size, resampler, **options)


ESTIMATORS = {
    "systematic, score": using(torchsr.SystematicResampler()),
    "systematic, score, N = 1,100": using(torchsr.SystematicResampler(), 1100),
    "systematic, 0.97": using(torchsr.SystematicResampler(gradient=0.97)),
    "systematic, 0.5": using(torchsr.SystematicResampler(gradient=0.5)),
    "systematic, pathwise": using(torchsr.SystematicResampler(gradient="pathwise")),
    "SR, score": using(SR(10, "cyclic")),
    "SR, score, `reweight`": using(SR(10, "cyclic", reweight=True)),
    "SR, score, `reweight`, `checkpoint`": using(SR(10, "cyclic", reweight=True), checkpoint=True),
    "SR, pathwise": using(SR(10, "cyclic", gradient="pathwise")),
    "soft, α = 0.5": using(torchsr.SoftResampler(0.5)),
    "transport, ε = 0.1": using(torchsr.TransportResampler(0.1)),
}
exact = gradient(torchsr.KalmanFilter)[0]
runs = {name: functools.partial(gradient, make) for name, make in ESTIMATORS.items()}
times, _ = race(runs, args.rounds)
print(f"The exact gradient is {exact:.2f}.\n")
print("| estimator | mean | bias | standard deviation | time | stored MB |\n|" + " --- |" * 6)
for name, make in ESTIMATORS.items():
    draws = torch.cat([gradient(make) for _ in range(max(args.runs // BATCH, 1))])
    print(
        f"| {name} | {draws.mean():.2f} | {draws.mean() - exact:+.2f} ± "
        f"{draws.std() / len(draws) ** 0.5:.2f} | {draws.std():.2f} | "
        f"{times[name] / times['systematic, score']:.1f}× | {stored_megabytes(make):.0f} |"
    )
