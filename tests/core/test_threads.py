"""Seeds and settings hold for the calling thread alone."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from support import SR, ModelM, variant
from torch import distributions as D
from torch.utils._pytree import tree_leaves

import torchsr
from torchsr import ParticleFilter
from torchsr._core import _seeds

Y = torch.tensor([1.0, 2.0, 0.0, 1.0])
SEEDS = range(3)


class OwnResampler(torch.nn.Module):
    def forward(self, particles, log_weights, propagate):
        parents = torch.multinomial(log_weights.exp(), len(particles), replacement=True)
        never = torchsr.SystematicResampler(0.0)
        return never(particles[parents], torch.zeros_like(log_weights), propagate)


def filtering(resampler=None, **methods):
    pf = ParticleFilter(variant(**methods), 20, resampler or SR(3, "cyclic"))
    return lambda seed: pf(Y, seed=seed)


def moving(transition):
    return filtering(transition=transition)


def forecasting(seed):
    pf = ParticleFilter(variant(observation=lambda x, step: D.Poisson(x.exp())), 20)
    return pf.forecast(pf(Y, seed=0).state, 3, seed=seed)


def smoothing(seed):
    result = ParticleFilter(ModelM(), 20)(Y, seed=0, history=True)
    return [torchsr.smooth(ModelM(), result, 9, how, seed=seed) for how in ("exact", "metropolis")]


def training(move):
    def gradient(seed):
        scale = torch.ones(1, requires_grad=True)
        model = variant(transition=lambda x, step: move(x * scale))
        filters = [ParticleFilter(model, 20, SR(3, "cyclic"), checkpoint=c) for c in (False, True)]
        found = [torch.autograd.grad(pf(Y, seed=seed).log_likelihood, scale) for pf in filters]
        torch.testing.assert_close(*found)
        return found

    return gradient


def network(layer, training, mode=contextlib.nullcontext):
    def transition(x, step):
        out = layer(x.reshape(1, -1, 1).expand(-1, -1, 2))
        return D.Normal((out[0] if isinstance(out, tuple) else out)[..., :1].view(x.shape), 1.0)

    def run(seed):
        with mode():
            return moving(transition)(seed)

    layer.train(training)
    return run


def attention():
    return torch.nn.TransformerEncoderLayer(2, 1, 4, dropout=0.5, batch_first=True)


RUNS = {
    "gaussian": filtering(SR(3)),
    "transport": filtering(torchsr.TransportResampler(1.0, 1.0)),
    "student": moving(lambda x, step: D.StudentT(4.0, x)),
    "counts": moving(lambda x, step: x + step.sample(D.Poisson(x.sigmoid())) - 0.5),
    "randn": moving(lambda x, step: x + torch.randn(x.shape)),
    "randn_like": moving(lambda x, step: x + torch.randn_like(x) + torch.randint_like(x, 2)),
    "one-randn": moving(lambda x, step: x + torch.randn(1)),
    "dropout": moving(lambda x, step: D.Normal(torch.nn.functional.dropout(x), 1.0)),
    "fused-dropout": moving(lambda x, step: D.Normal(torch.native_dropout(x, 0.5, True)[0], 1.0)),
    "attention": network(attention(), True),
    "attention-off": network(attention(), False),
    "attention-inference": network(attention(), True, torch.inference_mode),
    "lstm": network(torch.nn.LSTM(2, 2, 2, dropout=0.5), True),
    "gru-inference": network(torch.nn.GRU(2, 2, 2, dropout=0.5), True, torch.inference_mode),
    "noisy-observation": filtering(observation=lambda x, step: D.Normal(x + torch.rand(1), 1.0)),
    "own-resampler": filtering(OwnResampler()),
    "expect": lambda seed: ParticleFilter(ModelM(), 9)(Y, seed=seed, expect=torch.rand_like),
    "simulate": lambda seed: variant(transition=lambda x, _: D.Laplace(x, 1)).simulate(
        4, seed=seed
    ),
    "forecast": forecasting,
    "smooth": smoothing,
    "checkpoint": training(lambda x: D.Laplace(x, 1.0)),
    "checkpoint-randn": training(lambda x: x + torch.randn_like(x)),
}


def same(first, second):
    pairs = zip(tree_leaves(first), tree_leaves(second), strict=True)
    return all(torch.equal(*pair) for pair in pairs)


def alone(run, seed, monkeypatch):
    """As in a process with one thread, which the test runner's may not be."""
    with monkeypatch.context() as patch:
        patch.setattr(threading, "active_count", lambda: 1)
        return run(seed)


@contextlib.contextmanager
def meanwhile(action):
    """Repeat `action` in another thread, and collect what it returns."""
    stop, results = threading.Event(), []

    def repeat():
        while not results or not stop.wait(1e-4):
            results.append(action())

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(repeat)
        try:
            yield results
        finally:
            stop.set()
        future.result()


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_seeded_runs_in_threads_equal_the_serial_ones(run, monkeypatch):
    before = torch.get_rng_state()
    serial = [alone(run, seed, monkeypatch) for seed in SEEDS]
    assert not same(serial[0], serial[1])
    assert torch.equal(before, torch.get_rng_state())
    with meanwhile(lambda: torch.rand(1)) as drawn, ThreadPoolExecutor(3) as pool:
        assert same(list(pool.map(run, SEEDS)), serial)
    # The other thread's stream went on as if it had been alone.
    torch.set_rng_state(before)
    assert same(drawn, [torch.rand(1) for _ in drawn])


def settings():
    try:
        D.Normal(0.0, -1.0)
    except ValueError:
        return torch.zeros(1).dtype, D.Normal(0.0, 1.0).loc.dtype, "validated"
    return torch.zeros(1).dtype, D.Normal(0.0, 1.0).loc.dtype, "unvalidated"


def test_other_threads_keep_their_dtype_and_validation():
    seen = []

    def look(*_):
        with ThreadPoolExecutor(1) as pool:
            seen.append((settings(), pool.submit(settings).result()))
        return D.Normal(0.0, 1.0)

    outside = settings()
    ParticleFilter(variant(initial=look), 4).double()([1.0], seed=0)
    assert seen == [((torch.float64, torch.float64, "unvalidated"), outside)]
    assert settings() == outside == (torch.float32, torch.float32, "validated")


def test_different_seeds_give_different_draws():
    def first_draws(seed, t=0):
        with _seeds.RandomStream(seed, torch.device("cpu")) as stream:
            stream.begin_step(t)
            return tuple(_seeds.uniform((2,), torch.float64, torch.device("cpu")).tolist())

    # The last ones agree in their low 32 or 64 bits, which is all that `manual_seed` keeps.
    seeds = [*range(-500, 500), 53272, 58328, 2**32, 2**32 + 1, 2**64, 2**100]
    draws = {first_draws(seed, t) for seed in seeds for t in (0, 1)}
    assert len(draws) == 2 * len(seeds)
