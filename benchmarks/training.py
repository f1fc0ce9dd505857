"""Time a step of training on the paper's model: N = 100, 100 series, in float32."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch
from harness import STEPS, Tracks, announced, chosen, options, race, report

import torchsr
from torchsr import SemiIndependentResampler as SR

SIZE, SERIES = 100, 100


class Training:
    """The parts of a step that learns the process noise, or all that `learn` names."""

    def __init__(self, tracks, resampler, compiled=False, learn="acceleration_std"):
        model = torchsr.models.RangeBearing(*tracks.noise, learn=learn)
        self.pf, self.y = torchsr.ParticleFilter(model, SIZE, resampler).to(tracks.device), tracks.y
        # Small steps: the parameters must change, and the work must not.
        self.optimizer = torch.optim.Adam(self.pf.parameters(), 1e-4)
        if compiled:
            self.pf.compile(strict=True)

    @torch.no_grad()
    def filter(self):
        return self.pf(self.y).log_likelihood.cpu()

    def forward(self):
        self.loss = -self.pf(self.y).log_likelihood.mean()
        return self.loss.item()

    def backward(self):
        self.loss.backward()
        return next(self.pf.parameters()).grad.cpu()

    def update(self):
        self.optimizer.step()
        self.optimizer.zero_grad()

    def step(self):
        self.forward()
        self.backward()
        self.update()

    def stored_megabytes(self):
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda nothing: nothing):
            self.pf(self.y)
        storages = (tensor.untyped_storage() for tensor in saved)
        return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values()) / 1e6


def peer(args):
    """Forward, backward and update of a bootstrap filter, against PyDPF's stop-gradient filter."""
    for steps in (STEPS, 4 * STEPS):
        print(f" {steps} steps")
        beside_pydpf(Tracks(SERIES, args.device, steps=steps), args)


def beside_pydpf(tracks, args):
    runs = {
        name: Training(tracks, torchsr.SystematicResampler(1.0), name == "compiled").step
        for name in ("compiled", "eager")
    }
    try:
        from peers import with_pydpf
    except ImportError:
        print("  PyDPF is absent")
    else:
        runs["PyDPF"] = with_pydpf.prepare(
            tracks.y.cpu().numpy(), SIZE, tracks.noise, args.device, train=True
        )
    # Several in a row, as in training: the first after another's turn starts with cold caches.
    turns = {name: lambda run=run: [run() for _ in range(10)] for name, run in runs.items()}
    report(turns, args.rounds, steps=10 * tracks.y.shape[-2])


def backward(args):
    """The compiled backward pass, against the forward pass with and without gradients."""
    tracks = Tracks(SERIES, args.device)
    layers = {
        "bootstrap": torchsr.SystematicResampler(1.0),
        "cyclic, k = 50, reweight": SR(50, "cyclic", reweight=True),
        "cyclic, k = 50, equal weights": SR(50, "cyclic"),
    }
    for name, layer in layers.items():
        training = Training(tracks, layer, compiled=True)
        parts = ("filter", "forward", "backward", "update")
        times, _ = race({part: getattr(training, part) for part in parts}, args.rounds)
        back = times["backward"]
        print(
            f"  {name:<32}{back / STEPS * 1e3:8.3f} ms a step{back / times['forward']:7.2f}× the "
            f"forward pass{back / times['filter']:7.2f}× that without gradients",
            flush=True,
        )


def eager(args):
    """Eager, cyclic with k = 50 and reweight, learning every parameter."""
    tracks = Tracks(SERIES, args.device)
    ours, plain = (
        Training(tracks, layer, learn=True)
        for layer in (SR(50, "cyclic", reweight=True), torchsr.SystematicResampler(1.0))
    )
    report({"forward, no gradients": ours.filter, "forward and backward": ours.step}, args.rounds)
    stored, least = ours.stored_megabytes(), plain.stored_megabytes()
    print(f"  stores {stored:.1f} MB, {stored / least:.2f}× the bootstrap filter's {least:.1f} MB")


# Runs a script, and prints how long its optimiser was at work.
TIMED = """
import os, runpy, sys, time, torch, torchsr
engine, *sys.argv = sys.argv[1:]
if engine == "eager":
    torchsr.ParticleFilter.compile = lambda pf: None
moments, zero_grad, step = [], torch.optim.Adam.zero_grad, torch.optim.Adam.step
torch.optim.Adam.zero_grad = lambda adam: (moments.append(time.perf_counter()), zero_grad(adam))
torch.optim.Adam.step = lambda adam: (step(adam), moments.append(time.perf_counter()))
sys.path.insert(0, os.path.dirname(sys.argv[0]))
runpy.run_path(sys.argv[0], run_name="__main__")
print(moments[-1] - moments[0])
"""


def examples(args):
    """The learning examples: the training loop with its compiling, and the whole script."""
    scripts = {"learn_volatility.py": []}
    if args.robots:
        scripts["learn_robot.py"] = [args.robots.resolve()]
    for script, arguments in scripts.items():
        path, seconds = Path(__file__).resolve().parents[1] / "examples" / script, []
        for engine in ("compiled", "eager"):
            command = [sys.executable, "-c", TIMED, engine, path, *arguments]
            with tempfile.TemporaryDirectory() as folder:
                start = time.perf_counter()
                printed = subprocess.check_output(command, cwd=folder).split()
                seconds.append((float(printed[-1]), time.perf_counter() - start))
        for part, fast, slow in zip(("loop", "script"), *seconds, strict=True):
            print(f"  {script:<22}{part:<8}{fast:6.1f} s, eagerly{slow:6.1f} s{slow / fast:7.1f}×")


if __name__ == "__main__":
    parser = options(__doc__)
    parser.add_argument("--robots", type=Path, help="the folder of the MRCLAM logs")
    args, sections = chosen(parser, peer, backward, eager, examples)
    for section in sections:
        announced(section, args)
