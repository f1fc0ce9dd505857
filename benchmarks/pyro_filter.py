"""What does a Pyro model gain from our SMCFilter: as it is, compiled, and in training?"""

import contextlib
import itertools

import pyro.distributions as dist
import torch
from harness import Tracks, announced, chosen, options, race, report
from peers import with_pyro
from pyro import clear_param_store, factor, infer, optim, param, sample, validation_enabled

import torchsr

STEPS = 1000
START = torch.tensor([1.0, 0.0])


class Oscillator:
    """Written as Pyro's examples are: it counts its steps, and names its sites by them."""

    def __init__(self):
        self.motion, self.noise = torch.tensor([[0.8, 0.5], [-0.5, 0.8]]), torch.ones(2)

    def init(self, state):
        self.t = 0
        state["z"] = sample("z_0", dist.Delta(START, event_dim=1))

    def step(self, state, y=None):
        self.t += 1
        law = dist.Normal(state["z"] @ self.motion, self.noise).to_event(1)
        state["z"] = sample(f"z_{self.t}", law)
        return sample(f"y_{self.t}", dist.Normal(state["z"][..., 0], 1.0), obs=y)


class WideGuide:
    def __init__(self, model):
        self.model, self.scale = model, torch.full((2,), 1.2)

    def init(self, state):
        self.t = 0

    def step(self, state, y):
        self.t += 1
        law = self.proposal(state["z"] @ self.model.motion, y)
        sample(f"z_{self.t}", law.to_event(1))

    def proposal(self, expected, y):
        return dist.Normal(expected, self.scale)


class LearnedGuide(WideGuide):
    def proposal(self, expected, y):
        gain = param("gain", torch.zeros(2))
        scale = param("scale", torch.ones(2), constraint=dist.constraints.positive)
        return dist.Normal(expected + gain * (y - expected[..., :1]), scale)


def observations(steps):
    torch.manual_seed(0)
    model, state = Oscillator(), {}
    model.init(state)
    return torch.stack([model.step(state) for _ in range(steps)])


def filtering(kind, size, guide=WideGuide):
    model = Oscillator()
    return kind(model, guide(model), size, 0)


def pyro(args):
    """One Pyro model under torchsr.pyro.SMCFilter and under Pyro's own."""
    tracks = Tracks(1, args.device)
    for size, validate in itertools.product((100, 5050, 100_000), (True, False)):
        print(f" N = {size:,}, validation {'on' if validate else 'off'}")
        arguments = tracks.y.cpu().numpy(), size, tracks.noise, args.device
        ours = with_pyro.prepare(*arguments, torchsr.pyro.SMCFilter, validate)
        theirs = with_pyro.prepare(*arguments, validate=validate)
        report({"torchsr.pyro": ours, "Pyro": theirs}, (1 if size > 10_000 else 6) * args.rounds)


def compiled(args):
    """`init` and 1,000 steps with a guide: Pyro's loop of `step` against a compiled `run`."""
    ys = observations(STEPS)
    for size, validate in itertools.product((100, 1000, 10_000), (True, False)):
        with validation_enabled(validate):
            theirs, ours = whole_runs(size, ys, args.rounds)
        setting = f"N = {size:,}, validation {'on' if validate else 'off'}"
        print(f"  {setting:<28}{comparison('Pyro', theirs, ours)}", flush=True)


def whole_runs(size, ys, rounds):
    """The seconds that Pyro's filter takes, and ours."""
    theirs, ours = filtering(infer.SMCFilter, size), filtering(torchsr.pyro.SMCFilter, size)
    ours.compile(strict=True)

    def loop():
        theirs.init()
        for y in ys:
            # With many particles, Pyro's float32 resampler now and then runs off the end.
            with contextlib.suppress(IndexError):
                theirs.step(y)

    def run():
        ours.init()
        ours.run(ys)

    return seconds_of(loop, run, max(10_000 // size, 3), rounds)


def seconds_of(slow, quick, repeats, rounds):
    """For one call of each. The quick one is too short to be timed alone, so it is repeated."""

    def repeatedly():
        for _ in range(repeats):
            quick()

    times, _ = race({"slow": slow, "quick": repeatedly}, rounds)
    return times["slow"], times["quick"] / repeats


def training(args):
    """One step of SVI on a guide's parameters, with 100 particles: eager against compiled."""
    for steps in (100, STEPS):
        clear_param_store()
        ys = observations(steps)
        slow, quick = seconds_of(svi_step(ys, False), svi_step(ys, True), 20, args.rounds)
        print(f"  {f'{steps:,} steps':<28}{comparison('eager', slow, quick)}", flush=True)


def svi_step(ys, is_compiled):
    smc = filtering(torchsr.pyro.SMCFilter, 100, LearnedGuide)

    def objective():
        smc.init()
        factor("likelihood", smc.run(ys).log_likelihood)

    svi = infer.SVI(objective, lambda: None, optim.Adam({"lr": 0.01}), infer.Trace_ELBO())
    if is_compiled:
        smc.compile(strict=True)
        for _ in range(4):  # The first calls after a parameter has changed are traced.
            svi.step()
    return svi.step


def comparison(name, slow, quick):
    return f"{name} {slow * 1e3:8.1f} ms   compiled {quick * 1e3:7.2f} ms{slow / quick:8.0f}×"


if __name__ == "__main__":
    arguments, sections = chosen(options(__doc__), pyro, compiled, training)
    for section in sections:
        announced(section, arguments)
