"""Threads, resuming, falling back, and living in a process."""

import _thread
import concurrent.futures
import copy
import functools
import math
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import warnings

import numpy as np
import pytest
import torch
from support import (
    CLASSICAL,
    M_LOG_LIKELIHOOD,
    SCHEDULES,
    SR,
    ModelM,
    assert_mean,
    assert_same,
    linear_problem,
    over,
    repeated,
    variant,
)
from torch import distributions as D
from torch import nn
from torch.nn import functional as F

import torchsr
from torchsr import ParticleFilter
from torchsr._compiled.loop import _launch
from torchsr._compiled.run import _filtering
from torchsr.pyro import ParticleHMM

LAYERS = {
    **{name: kind(0.9) for name, kind in CLASSICAL.items()},
    **{name: SR(3, name, ess_threshold=0.7) for name in SCHEDULES},
    **{f"{name}-reweight": SR(2, name, reweight=True) for name in SCHEDULES},
    "none": SR(0),
}


def compiled(*arguments, strict=True, **options):
    pf = ParticleFilter(*arguments, **options)
    pf.compile(strict=strict)
    return pf


@over(LAYERS)
@pytest.mark.parametrize(("size", "batch"), [(9001, 1), (700, 13)])
def test_no_result_depends_on_the_threads(resampler, size, batch, monkeypatch):
    model, y, inputs = linear_problem()
    pf, results = compiled(model, size, resampler), []
    monkeypatch.setattr(_launch, "_WORTH_THREADS", 0)
    for threads in (1, 2, 3, 7):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        results.append(pf(repeated(y, batch), inputs, seed=1, history=True))
    for other in results[1:]:
        assert_same(other, results[0])
        assert torch.equal(other.history.ancestors, results[0].history.ancestors)
        assert torch.equal(other.history.particles, results[0].history.particles)


@over(LAYERS)
def test_large_filters_agree_with_kalman(resampler):
    model, y, inputs = linear_problem()
    exact, result = (
        torchsr.KalmanFilter(model)(y, inputs),
        compiled(model, 5000, resampler)(repeated(y, 40), inputs),
    )
    assert_mean(result.mean, exact.mean)
    assert_mean(result.variance, exact.variance)
    assert_mean(result.log_likelihood, exact.log_likelihood)


@pytest.mark.parametrize("first", ["eager", "compiled"])
def test_each_engine_resumes_the_others_state(first):
    filters = ParticleFilter(ModelM(), 1000), compiled(ModelM(), 1000)
    one, other = filters if first == "eager" else filters[::-1]
    state = other.step(torch.full((60, 1), 2.0), one.step(torch.ones(60, 1)))
    assert_mean(state.log_likelihood, M_LOG_LIKELIHOOD)
    assert_mean(state.mean, 1.4)


def test_expectations_in_pieces_equal_the_historys(monkeypatch):
    model, y, inputs = linear_problem()
    pf = compiled(model, 50, SR(3))
    whole = pf(repeated(y, 3), inputs, seed=0, history=True)
    monkeypatch.setattr(_filtering, "_KEPT_FOR_EXPECT", 1)
    pieces = pf(repeated(y, 3), inputs, seed=0, expect=torch.square)
    assert_same(pieces, whole)
    torch.testing.assert_close(pieces.expectation, whole.history.expectation(torch.square))


def test_integers_keep_digits_that_float32_lacks():
    start = torch.tensor([2**40 + 1])
    model = variant(
        initial=lambda step: {"count": start, "level": D.Normal(0.0, 1.0)},
        transition=lambda x, step: {"count": x["count"] + 1, "level": x["level"]},
        observation=lambda x, step: D.Normal(x["level"], 1.0),
    )
    pf = compiled(model, 5, SR(2))
    result = pf([0.0] * 3, state=pf.step(0.0), history=True)
    assert (result.history.particles["count"][..., 0] == start + torch.arange(1, 4)).all()


def counting():
    calls = []
    return lambda x, step: calls.append(0) or x + len(calls)


BUFFER, WIDE = torch.zeros(1), nn.Sequential(nn.Linear(1, 300), nn.Linear(300, 300))
OBSTACLES = {
    r"operation `mode`, at .*test_running\.py:\d+": lambda x, step: x.mode(-1, True).values,
    r"in Python, to branch, at .*test_running.*torch.where": lambda x, step: x + bool(x.max() > 0),
    r"new tensor from a list, at .*test_running.*torch.stack": lambda x, step: (
        x * torch.tensor([[1, step.inputs[0]], [0, 1]]).sum()
    ),
    r"`VonMises.sample`.*step.sample": lambda x, step: D.VonMises(x, 1.0).sample(),
    "needs `i` as a Python number.*index a tensor": lambda x, step: step.repeat(
        lambda x, i: x + [1, -1][i % 2], x, 300
    ),
    "step.repeat changes something outside it": lambda x, step: step.repeat(
        lambda z, i: z + x.mul_(0.5), x, 300
    ),
    "reads a tensor's values": lambda x, step: torch.from_numpy(np.sin(x.detach().numpy())),
    r"mixes particles.*test_running\.py": lambda x, step: x - x.mean(0),
    "mixes particles or series": lambda x, step: x + x.flip(1),
    "treats some apart": lambda x, step: torch.cat([x[:, :1] * 2, x[:, 1:]], 1),
    "selects by a mask": lambda x, step: x + len(x[x > 0]),
    "a wide network": lambda x, step: WIDE.requires_grad_(False)(x)[..., :1],
    "outlives the step": lambda x, step: x + BUFFER.copy_(step.inputs),
    "different constants": lambda x, step: x + torch.linspace(0, 1, len(x))[:, None, None],
    "another result when it is called again": counting(),
    "the number of particles": lambda x, step: x + 1 / len(x),
    "keeps something on the model": lambda x, step: setattr(step.model, "last", x) or x,
    "tracing it raised": lambda x, step: x + torch.zeros(6, 1, 1),
}


@pytest.mark.parametrize("reason", OBSTACLES)
def test_what_cannot_be_compiled_runs_eagerly_with_one_warning(reason):
    model, y = variant(transition=OBSTACLES[reason]), torch.zeros(2, 3, 1)
    pf = compiled(model, 6, strict=False)
    with pytest.warns(UserWarning, match=f"runs eagerly.*{reason}"):
        result = pf(y, torch.ones(3), seed=0)
    pf(y, torch.ones(3))
    if "called again" not in reason:
        assert_same(result, ParticleFilter(model, 6)(y, torch.ones(3), seed=0))
    with pytest.raises(RuntimeError, match=f"cannot be compiled.*{reason}"):
        compiled(model, 6)(y, torch.ones(3))


WITH_THE_COUNT = {
    "a real constant": lambda x: x + torch.full((len(x), 1), 1 / len(x)),
    "a constant like x": lambda x: x + torch.ones_like(x) / len(x),
    "an integer constant": lambda x: x + torch.full(x.shape, len(x)),
    "one column": lambda x: x + F.pad(torch.ones_like(x) / len(x), (1, 0), value=1.0).sum(-1, True),
    "a real literal": lambda x: F.pad(x, (1, 0), value=1 / len(x)).sum(-1, True),
    "an integer literal": lambda x: x.scatter(-1, torch.zeros_like(x).long(), len(x)),
    "an exponent": lambda x: x.tanh() ** (len(x) - 1),
    "a keyword": lambda x: torch.addmm(x, x, torch.ones(1, 1), alpha=len(x)),
    "a loop": lambda x: functools.reduce(torch.add, [torch.ones(1)] * len(x), x),
}


@pytest.mark.parametrize("name", WITH_THE_COUNT)
def test_the_number_of_dummies_never_stands_for_that_of_the_particles(name):
    model = variant(transition=lambda x, step: WITH_THE_COUNT[name](x))
    with pytest.warns(UserWarning, match="runs eagerly.*the number of particles"):
        result = compiled(model, 20, strict=False)(torch.zeros(3), seed=0)
    assert_same(result, ParticleFilter(model, 20)(torch.zeros(3), seed=0))


def test_a_constant_may_have_an_axis_for_the_particles():
    def transition(x, step):
        edges = torch.tensor([math.nan, -math.inf, 0.3, 1e38]).repeat(len(x), 1)
        rows = torch.cat([x, edges], -1)[torch.arange(len(x)), 3]
        return rows[:, None] + torch.full_like(x, 0.7).sigmoid()

    result = compiled(variant(transition=transition), 20)(torch.zeros(2))
    torch.testing.assert_close(result.mean[1], 0.3 + torch.tensor([0.7]).sigmoid())


def test_noise_from_numpy_is_never_taken_for_a_constant():
    def transition(x, step):
        return x + np.random.normal()

    compiled(variant(transition=lambda x, step: x + 0.5), 6)([0.0, 0.0])
    with pytest.raises(RuntimeError, match="cannot be compiled"):
        compiled(variant(transition=transition), 6)([0.0, 0.0])


def test_other_layers_and_filters_say_so():
    class Mine(torchsr.SystematicResampler):
        pass

    for layer in (Mine(), torchsr.TransportResampler(), torchsr.ResampleMove(2)):
        with pytest.raises(RuntimeError, match=type(layer).__name__):
            compiled(ModelM(), 4, layer)([1.0])
    pf = torchsr.AuxiliaryParticleFilter(ModelM(torch.zeros((), requires_grad=True)), 4)
    pf.compile()
    with pytest.warns(UserWarning, match="looks ahead"):
        pf([1.0, 2.0])


def test_particle_hmm_uses_the_compiled_engine():
    scale = torch.tensor([[1.0], [-1.0]]).expand(50, 2, 1)
    pf = compiled(
        variant(observation=lambda x, step: D.Normal(x, scale)), 500, SR(2, reweight=True)
    )
    log_prob = ParticleHMM(pf, 2).log_prob(torch.tensor([[1.0], [2.0]]))
    assert_mean(log_prob[:, 0], M_LOG_LIKELIHOOD)
    assert (log_prob[:, 1] == -math.inf).all()
    with pytest.raises(RuntimeError, match="cannot be compiled"):
        voting = compiled(variant(transition=lambda x, step: x.mode(-1, True).values), 5)
        ParticleHMM(voting, 2).log_prob(torch.zeros(2, 1))


def test_invalid_parameters_of_torchs_own_samplers_are_errors():
    model = variant(transition=lambda x, step: x + (torch.poisson(-x.abs()) > 1))
    with pytest.raises(RuntimeError, match="step 1: `poisson` got an invalid parameter"):
        compiled(model, 5)([0.0, 0.0])


def test_linearized_proposal_compiles(monkeypatch):
    monkeypatch.setattr(ParticleFilter, "_eager_engine", None)
    model, y, inputs = linear_problem()
    result = compiled(model, 500, proposal=torchsr.proposals.LinearizedProposal())(
        repeated(y, 40), inputs
    )
    assert_mean(result.log_likelihood, torchsr.KalmanFilter(model)(y, inputs).log_likelihood)
    torch.testing.assert_close(result.ess[:, 0], torch.full((40,), 500.0))


def test_copies_stay_compiled_and_have_their_own_model():
    pf = compiled(torchsr.models.StochasticVolatility(), 50)
    for _ in range(3):
        expected = pf([1.0, 2.0], seed=0)
    for other in (copy.deepcopy(pf), pickle.loads(pickle.dumps(pf))):
        assert_same(other([1.0, 2.0], seed=0), expected)
        other.model.mean.fill_(3)
        assert other([1.0, 2.0], seed=0).mean[0] > expected.mean[0] + 1


def test_seeded_calls_from_several_threads_repeat():
    pf, results = compiled(torchsr.models.StochasticVolatility(), 300, SR(2)), {}

    def run(seed):
        results[seed] = pf(torch.ones(40), seed=seed)

    threads = [threading.Thread(target=run, args=(seed,)) for seed in range(6)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    for seed in range(6):
        assert_same(results[seed], pf(torch.ones(40), seed=seed))


@pytest.mark.skipif(sys.platform != "linux", reason="It forks.")
def test_a_forked_process_runs_on_threads_too(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    pf, context = compiled(ModelM(), 20_000), multiprocessing.get_context("fork")
    expected, queue = pf(torch.ones(20), seed=0).log_likelihood.item(), context.SimpleQueue()
    child = context.Process(
        target=lambda: queue.put(pf(torch.ones(20), seed=0).log_likelihood.item())
    )
    with warnings.catch_warnings(action="ignore"):
        child.start()
    child.join(60)
    assert child.exitcode == 0 and queue.get() == expected


@pytest.mark.skipif(sys.platform == "win32", reason="It sends a signal.")
@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_ends_a_run_that_would_take_hours(threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    pf = compiled(ModelM(), 20_000, SR(500))
    pf([1.0, 2.0])
    before, handler = _thread._count(), signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(1.0, os.kill, (os.getpid(), signal.SIGINT))
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            pf(torch.zeros(100_000))
    finally:
        signal.signal(signal.SIGINT, handler)
    for _ in range(3000):
        time.sleep(0.01 * (_thread._count() > before))
    assert _thread._count() <= before and pf([1.0]).log_likelihood.isfinite()


def test_it_needs_no_folder_to_write_to():
    code = (
        "import numba.core.caching as caching, torchsr;"
        "caching.CacheImpl._locator_classes.clear();"
        "pf = torchsr.ParticleFilter(torchsr.models.StochasticVolatility(), 5);"
        "pf.compile(strict=True);"
        "assert pf([1.0, 2.0]).log_likelihood.isfinite()"
    )
    run = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)
    assert run.stderr.count("compiling the time loop") == 1


def test_the_last_observation_may_have_had_another_width():
    def observation(x, step):
        last = 0 if step.previous_y is None else step.previous_y.sum(-1)
        return lambda y: 0 * x[..., 0] + y.sum(-1) + 100 * last

    pf = compiled(variant(observation=observation), 4)
    state = pf.step(torch.tensor([[1.0], [2.0]]))
    result = pf(torch.ones(2, 2, 3), state=state)
    assert result.log_likelihood_increments.tolist() == [[103, 303], [203, 303]]


def test_a_seeded_simulator_repeats_while_another_thread_draws():
    def transition(x, step):
        other = threading.Thread(target=torch.rand, args=(interference,))
        other.start()
        other.join()
        return step.sample(D.Normal(x, 1.0))

    results = []
    for interference in (0, 5):  # noqa: B007
        results.append(compiled(variant(transition=transition), 9)([1.0, 2.0], seed=0))
    assert_same(*results)


def test_threads_that_meet_a_new_model_together_share_its_machine_code():
    from torchsr._compiled.code._machine_code import compiled as machine_code

    pf = compiled(variant(transition=lambda x, step: D.Laplace(x.cos().sinh().atan(), 1.0)), 500)
    compiled(ModelM(), 4)([1.0, 2.0])
    before = machine_code.cache_info().misses
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: pf(torch.ones(50), seed=0), range(8)))
    assert machine_code.cache_info().misses == before + 1
    for result in results:
        assert_same(result, results[0])


def test_a_maintainer_can_print_each_stage(monkeypatch, capfd):
    monkeypatch.setenv("TORCHSR_PRINT", "record,expressions,llvm")
    compiled(variant(transition=lambda x, step: x.atan().cosh().flip(-1)), 4)([0.0, 0.0])
    printed = capfd.readouterr().err
    assert "= cosh(t" in printed and "float = copysign(v" in printed and "@main(" in printed
