"""Smoothing, simulating, predicting and looking ahead, on 1,000 steps of volatility with N = 1,000.

Set PARTICLES_PYTHON to a Python that has `particles`.
"""

import functools

import peers
import torch
from harness import announced, chosen, options, race

import torchsr
from torchsr.models import StochasticVolatility

STEPS = SIZE = 1000
EAGER, COMPILED = StochasticVolatility(), StochasticVolatility()
COMPILED.compile(strict=True)
_, Y = EAGER.simulate(STEPS, seed=0)


def compiled(kind=torchsr.ParticleFilter):
    pf = kind(StochasticVolatility(), SIZE)
    pf.compile(strict=True)
    return pf


def compare(title, runs, rounds):
    """Each run's milliseconds, and the second's time over the first's."""
    times, _ = race(runs, rounds)
    figures = ", ".join(f"{name} {1e3 * seconds:.1f} ms" for name, seconds in times.items())
    first, second = times.values()
    print(f"  {title}: {figures}; {second / first:.2f}×", flush=True)


def on_both(title, work, rounds):
    runs = {"compiled": functools.partial(work, COMPILED), "eager": functools.partial(work, EAGER)}
    compare(title, runs, rounds)


def smoothing(args):
    """1,000 paths."""
    result = compiled()(Y, history=True, seed=0)

    def smoother(method, moves=1):
        return lambda model: torchsr.smooth(model, result, SIZE, method, num_moves=moves)

    for method in ("ancestors", "metropolis", "exact"):
        on_both(method, smoother(method), args.rounds)
    for moves in (1, 2):
        try:
            message = Y[:, 0].tolist(), SIZE, SIZE, moves
            peer = peers.worker("PARTICLES_PYTHON", "with_particles_smoothing.py", message)
        except peers.Absent as reason:
            return print(f"  particles is absent: {reason}")
        ours = functools.partial(smoother("metropolis", moves), COMPILED)
        compare(f"num_moves={moves}", {"compiled": ours, "particles": peer}, args.rounds)
        print(f"    the paths' means: {ours().mean():.3f} and {peer():.3f}")


def simulating(args):
    """1,000 steps."""
    on_both("one series", lambda model: model.simulate(STEPS), args.rounds)
    on_both("ten in a row", lambda model: [model.simulate(STEPS) for _ in range(10)], 3)
    on_both("1,000 series", lambda model: model.simulate(STEPS, 1000), args.rounds)
    fast, slow = compiled(), torchsr.ParticleFilter(EAGER, SIZE)
    state = fast(Y).state
    runs = {"compiled": fast, "eager": slow}
    runs = {name: functools.partial(pf.forecast, state, STEPS) for name, pf in runs.items()}
    compare("forecast", runs, args.rounds)


def filtering(args):
    """Beside the compiled bootstrap filter, which keeps no history."""
    pf, auxiliary = compiled(), compiled(torchsr.AuxiliaryParticleFilter)
    result, plain = pf(Y, history=True), functools.partial(pf, Y)
    compare("predict", {"filter": plain, "predict": lambda: pf.predict(result)}, 5 * args.rounds)
    compare("look-ahead", {"filter": plain, "auxiliary": lambda: auxiliary(Y)}, 5 * args.rounds)


if __name__ == "__main__":
    args, sections = chosen(options(__doc__, 7, device=False), smoothing, simulating, filtering)
    with torch.no_grad():
        for section in sections:
            announced(section, args)
