"""From a chain to an answer: paths, logs, resuming, and the samplers that do not apply."""

import io
import pickle
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import HMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from support import ModelM, assert_mean, variant
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from test_pyro_pmmh import Y, assert_chain_mean, model_m, run

from torchsr import KalmanFilter, ParticleFilter
from torchsr.pyro import PMMH, ParticleHMM
from torchsr.tensorboard import TensorBoardLogger


def narrow():
    """A posterior that an untuned walk would hardly ever move in."""
    pyro.sample("y", dist.Normal(pyro.sample("a", dist.HalfNormal(100.0)), 0.01), obs=Y[1, 0])
    pyro.sample("b", dist.Normal(torch.zeros(2), 1.0).to_event(1))


def test_a_posteriors_samples_give_posterior_paths():
    # Under μ ~ N(0, 1), x₀ has the variance 2, and μ the posterior N(0.5, 0.625).
    mu = dist.Normal(0.5, 0.625**0.5).sample((2000, 1))
    paths = ParticleHMM(ParticleFilter(ModelM(mu), 300), 2).smooth(Y)
    exact = KalmanFilter(variant(initial=lambda step: dist.Normal(0.0, 2**0.5))).smooth(Y)
    assert paths.shape == (1, 2000, 2, 1)
    assert_mean(paths[0], exact.mean)
    assert_mean((paths[0] - exact.mean).square(), exact.variance)


def test_paths_of_a_named_simulator_and_after_a_prefix():
    model = variant(
        initial=lambda step: {"x": dist.Normal(0.0, 1.0)},
        transition=lambda x, step: {"x": x["x"] + step.sample(dist.Normal(0.0, 1.0))},
        observation=lambda x, step: dist.Normal(x["x"], 1.0),
    )
    hmm, exact = ParticleHMM(ParticleFilter(model, 3000), 2), KalmanFilter(ModelM()).smooth(Y)
    assert_mean(hmm.smooth(Y, 200)["x"], exact.mean)
    assert_mean(hmm.prefix_condition(Y[:1]).smooth(Y[1:], 200)["x"], exact.mean[1:])


def test_a_chain_carries_on_from_its_kernel_and_from_a_file():
    kernel, file = PMMH(narrow), io.BytesIO()
    run(narrow, 1, 600, kernel=kernel)
    torch.save(kernel.state_dict(), file)
    tuned, other = kernel.proposal_covariance, PMMH(narrow)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for each in (kernel, other):
        samples = run(narrow, 1000, 0, kernel=each).get_samples()
        assert torch.equal(each.proposal_covariance, tuned)
        assert (samples["a"] - 2).abs().max() < 0.05
        assert_chain_mean((samples["a"] - 2).square(), 1e-4)
        assert each.state_dict()["steps"] == 1601
    run(narrow, 1, 1, kernel=kernel)  # With a warm-up it starts afresh.
    assert kernel.state_dict()["steps"] == 2


def test_format_1_chain_opens():
    kernel = PMMH(narrow)
    kernel.load_state_dict(torch.load(Path(__file__).parents[1] / "stored" / "chain-1.pt"))
    samples = run(narrow, 100, 0, kernel=kernel).get_samples()["a"]
    assert (samples - 2).abs().max() < 0.05 and samples.std() > 0


def test_a_saved_chain_must_fit():
    kernel = PMMH(narrow)
    with pytest.raises(RuntimeError, match="No chain has run"):
        kernel.state_dict()
    run(narrow, 1, 1, kernel=kernel)
    saved, other = kernel.state_dict(), PMMH(model_m)
    with pytest.raises(ValueError, match="format 2"):
        other.load_state_dict(saved | {"format": 2})
    with pytest.raises(ValueError, match="not what"):
        other.load_state_dict(saved["params"])
    other.load_state_dict(saved)
    with pytest.raises(ValueError, match=r"saved chain has .*'b': \[2\].*'mu'"):
        run(model_m, 1, 0, Y, 5, kernel=other)


def scalars(folder, tag):
    events = EventAccumulator(str(folder), {"scalars": 0}).Reload().Scalars(tag)
    return [event.step for event in events], [event.value for event in events]


def test_the_logger_follows_a_chain_through_warm_up_and_resuming(tmp_path):
    kernel = PMMH(narrow)
    with TensorBoardLogger(tmp_path) as logger:
        run(narrow, 5, 10, kernel=kernel, hook_fn=logger.log_chain)
        mcmc = run(narrow, 20, 0, kernel=kernel, hook_fn=logger.log_chain)
    samples = mcmc.get_samples()
    steps, values = scalars(tmp_path, "chain/sites/a")
    assert steps == list(range(35))
    np.testing.assert_allclose(values[15:], samples["a"], rtol=1e-6)
    np.testing.assert_allclose(scalars(tmp_path, "chain/sites/b[1]")[1][15:], samples["b"][:, 1])
    last = {name: value[-1] for name, value in samples.items()}
    joint = pyro.poutine.trace(pyro.condition(narrow, last)).get_trace().log_prob_sum()
    density = scalars(tmp_path, "chain/log_density")[1][-1]
    assert density == pytest.approx((joint + last["a"].log()).item(), rel=1e-4)
    rate = mcmc.diagnostics()["acceptance rate"]["chain 0"]
    assert scalars(tmp_path, "chain/acceptance")[1][-1] == pytest.approx(rate)


@pytest.mark.filterwarnings("ignore:num_chains")
def test_each_chain_is_a_run_of_its_own_even_in_another_process(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 2)
    with TensorBoardLogger(tmp_path) as logger:
        hook = pickle.loads(pickle.dumps(logger.log_chain))
        run(narrow, 3, 2, num_chains=2, hook_fn=hook)
        hook.__self__.close()
        with pytest.raises(TypeError, match="not NUTS"):
            logger.log_chain(NUTS(narrow))
    for chain in ("chain 0", "chain 1"):
        assert scalars(tmp_path / chain, "chain/log_density")[0] == list(range(5))


@pytest.mark.parametrize(
    "make", [lambda: NUTS(model_m, max_tree_depth=1), lambda: HMC(model_m, num_steps=1)]
)
def test_hamiltonian_samplers_warn(make):
    with pytest.warns(UserWarning, match="NUTS and HMC give wrong posteriors"):
        run(model_m, 1, 0, Y, 5, kernel=make())


def test_svi_does_not_warn():
    svi = SVI(model_m, AutoNormal(model_m), pyro.optim.Adam({}), Trace_ELBO())
    assert np.isfinite(svi.step(Y, 5))
