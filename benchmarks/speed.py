"""Time the eager engine and the peers in turn on the paper's model, in float32."""

import argparse
import concurrent.futures
import contextlib
import itertools
import multiprocessing
import tempfile

import numpy as np
import peers
import torch
from harness import STEPS, StockModel, Tracks, race, report
from peers import with_pyro

import torchsr
from torchsr.tensorboard import TensorBoardLogger

SCHEDULES = ("cyclic", "sequential", "parallel")
SR = torchsr.SemiIndependentResampler


def agreement(device, rounds):
    """Mild noise, N = 2,000, 20 series: all bootstrap filters must give the same answer."""
    tracks = Tracks(20, device, noise=(3.0, 0.05))
    runs = {"torchsr": tracks.ours(2000), **tracks.peers(2000)}
    results = {name: [np.asarray(part) for part in run()] for name, run in runs.items()}
    means, totals = results["torchsr"]
    for name, (other_means, other_totals) in results.items():
        gap, error = np.median(other_totals - totals), tracks.rmse(other_means)
        print(f"  {name:<28}RMSE {error:.2f}   median log-likelihood gap {gap:+.2f}")
        if abs(error / tracks.rmse(means) - 1) > 0.05 or abs(gap) > 1:
            raise SystemExit(f"{name} disagrees with torchsr.")


def batch(device, rounds):
    """5,050 draws a step, 100 series: N = 100 with k = 50, against bootstrap filters."""
    tracks = Tracks(100, device)
    runs = {name: tracks.ours(100, SR(50, name)) for name in SCHEDULES}
    report({**runs, "bootstrap": tracks.ours(5050), **tracks.peers(5050)}, rounds, tracks)


def stock(device, rounds):
    """A model of stock distributions, 100 series, against only drawing and scoring 5,050."""
    tracks = Tracks(100, device)
    model = StockModel(tracks.noise).to(device)

    def draw_and_score():
        for x, y in zip(tracks.x.unbind(1), tracks.y.unbind(1), strict=True):
            candidates = model.transition(x.expand(101, -1, -1), None).rsample((50,))
            scores = model.observation(candidates, None).log_prob(y).sum(-1)
        return scores.cpu()

    torch.distributions.Distribution.set_default_validate_args(False)
    runs = {name: tracks.ours(100, SR(50, name), model) for name in SCHEDULES}
    report({"draw and score": draw_and_score, **runs}, rounds)


class LoopOverSupports(torchsr.resampling.Resampler):
    """Algorithm 3 as printed, with each support's k redraws made in one call."""

    def forward(self, particles, log_weights, propagate):
        size, series = len(particles), torch.arange(particles.shape[1], device=particles.device)
        x, weights = (part[0].clone() for part in propagate(particles, 1))
        weights += log_weights
        survivors, total = [], weights.logsumexp(0)
        for _ in range(size):
            if survivors:
                slots = torch.randperm(size, device=x.device)[:50]
                fresh, increments = propagate(particles[slots], 1)
                x[slots], weights[slots] = fresh[0], log_weights[slots] + increments[0]
            survivors.append(x[weights.softmax(0).T.multinomial(1)[:, 0], series])
        unused = torch.zeros_like(total)
        return torchsr.resampling.Resampled(
            torch.stack(survivors), log_weights, log_weights.long(), total, unused, unused
        )


def loop(device, rounds):
    """One series, N = 100, k = 50, against a loop over the supports."""
    tracks = Tracks(1, device)
    runs = {name: tracks.ours(100, SR(50, name)) for name in ("sequential", "parallel", "cyclic")}
    report({**runs, "loop over supports": tracks.ours(100, LoopOverSupports())}, 3 * rounds, tracks)


def bootstrap(device, rounds):
    """The bootstrap filter on one series."""
    for size, steps, repeats in ((100, 100, 6), (5050, STEPS, 6), (100_000, STEPS, 1)):
        print(f" N = {size:,}")
        tracks = Tracks(1, device, steps=steps)
        runs = {"torchsr": tracks.ours(size)}
        report({**runs, **tracks.peers(size)}, repeats * rounds, steps=steps)


def _peak_gigabytes(device, schedule):
    Tracks(1, device, steps=3).ours(100_000, SR(8, schedule))()
    if device != "cpu":
        return torch.cuda.max_memory_allocated() / 1e9
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if "VmHWM" in line) / 1e6


def scaling(device, rounds):
    """k = 8, one series, from N = 10,000 to 100,000."""
    tracks = Tracks(1, device, steps=5)
    for name in SCHEDULES:
        sizes = (10_000, 100_000)
        report({f"{name}, N = {n:,}": tracks.ours(n, SR(8, name)) for n in sizes}, rounds, steps=5)
        with concurrent.futures.ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn")
        ) as pool:
            peak = pool.submit(_peak_gigabytes, device, name).result()
        print(f"  peak memory of a whole process at N = 100,000: {peak:.2f} GB")


def batches(device, rounds):
    """Time a series from 10 series to 1,000, at 5,050 draws."""
    for name in (*SCHEDULES, "bootstrap"):
        setting = (5050, None) if name == "bootstrap" else (100, SR(50, name))
        runs = {count: Tracks(count, device, steps=5).ours(*setting) for count in (10, 100, 1000)}
        times, _ = race(runs, rounds)
        cells = (f"{count}: {time / count / 5 / 5050 * 1e9:.0f}" for count, time in times.items())
        print(f"  {name:<12} ns a draw, by number of series   {'   '.join(cells)}")


def training(device, rounds):
    """Forward and backward, bootstrap with gradient="score", N = 100, 100 series."""
    tracks = Tracks(100, device)
    model = torchsr.models.RangeBearing(learn="acceleration_std")
    pf = torchsr.ParticleFilter(model, 100, torchsr.SystematicResampler(1.0)).to(device)

    def ours(pf):
        pf(tracks.y).log_likelihood.mean().backward()
        return model.raw_acceleration_std.grad.cpu()

    runs = {"torchsr": lambda: ours(pf)}
    try:
        from peers import with_pydpf

        runs["PyDPF"] = with_pydpf.prepare(tracks.y.cpu().numpy(), 100, tracks.noise, device, True)
    except ImportError:
        print("  PyDPF is absent")
    report(runs, 4 * rounds)


def pyro(device, rounds):
    """One Pyro model under torchsr.pyro.SMCFilter and under Pyro's own."""
    tracks = Tracks(1, device)
    for size, validate in itertools.product((100, 5050, 100_000), (True, False)):
        print(f" N = {size:,}, validation {'on' if validate else 'off'}")
        arguments = tracks.y.cpu().numpy(), size, tracks.noise, device
        ours = with_pyro.prepare(*arguments, torchsr.pyro.SMCFilter, validate)
        theirs = with_pyro.prepare(*arguments, validate=validate)
        report({"torchsr.pyro": ours, "Pyro": theirs}, (1 if size > 10_000 else 6) * rounds)


def logging(device, rounds):
    """A run with and without TensorBoard: cyclic, N = 100, k = 50."""
    for count in (1, 100):
        tracks = Tracks(count, device)
        pf = torchsr.ParticleFilter(tracks.model, 100, SR(50, "cyclic")).to(device)
        with tempfile.TemporaryDirectory() as folder, TensorBoardLogger(folder) as logger:
            runs = {f"{count} series": lambda pf=pf, y=tracks.y: pf(y)}
            runs["logged"] = lambda pf=pf, t=tracks: logger.log(pf(t.y), t.x, figure=False)
            runs["logged, with the figure"] = lambda pf=pf, t=tracks: logger.log(pf(t.y), t.x)
            report(runs, 3 * rounds)


def profile(device, rounds):
    """Tensor operations a step, and the costliest, by their share of the time inside torch."""
    one, many = Tracks(1, device), Tracks(100, device)
    runs = {"cyclic, 100 series": many.ours(100, SR(50, "cyclic"))}
    runs |= {f"bootstrap, N = {size:,}": one.ours(size) for size in (100, 5050)}
    runs["bootstrap, N = 100, 100 series"] = many.ours(100)
    with contextlib.suppress(peers.Absent):
        runs["PyDPF, N = 100"] = peers.prepare("PyDPF", one.y.cpu().numpy(), 100, one.noise, device)
    for name, run in runs.items():
        run()
        with torch.profiler.profile() as profiler:
            run()
        count = sum(event.cpu_parent is None for event in profiler.events()) / STEPS
        times = {event.key: event.self_cpu_time_total for event in profiler.key_averages()}
        top = sorted(times, key=times.get, reverse=True)[:3]
        shares = ", ".join(f"{key} {times[key] / sum(times.values()):.0%}" for key in top)
        print(f"  {name:<32}{count:.0f} operations   {shares}")


SECTIONS = (
    agreement,
    batch,
    stock,
    loop,
    bootstrap,
    scaling,
    batches,
    training,
    pyro,
    logging,
    profile,
)

if __name__ == "__main__":
    sections = {section.__name__: section for section in SECTIONS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; all by default")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--rounds", type=int, default=5, help="turns that each contestant takes")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(sections):
        parser.error(f"no such section: {', '.join(unknown)}")
    for name in args.sections or sections:
        print(f"{name}: {sections[name].__doc__}")
        sections[name](args.device, args.rounds)
